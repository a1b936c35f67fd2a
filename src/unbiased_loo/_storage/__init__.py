"""Results in their stored form, which docs/formats.md states. Every release reads all before it."""

"""The classes that the public calls return, and their text."""

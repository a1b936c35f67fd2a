"""One file for each public call: read, compute, present."""

"""A file for each public call: its docstring, its argument checks, and a few steps."""

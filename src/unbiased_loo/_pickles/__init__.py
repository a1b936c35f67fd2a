"""Pickle the public classes through their stored forms, so that private modules can move."""

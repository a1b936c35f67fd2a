"""Quadratic forms, noise moments and intervals."""

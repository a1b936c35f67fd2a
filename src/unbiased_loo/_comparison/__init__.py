"""Pair two results and subtract them, or hold a fit against a model."""

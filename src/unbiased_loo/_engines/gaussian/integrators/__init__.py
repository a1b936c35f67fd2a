"""Integrals over the hyperparameters."""

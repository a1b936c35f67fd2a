"""The engine for models that are Gaussian given their hyperparameters."""

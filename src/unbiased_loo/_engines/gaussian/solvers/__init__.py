"""The evidence and each fold's predictive, given the hyperparameters."""

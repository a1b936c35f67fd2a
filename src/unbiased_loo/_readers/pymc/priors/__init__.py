"""Write each of a model's free variables in terms of the coefficients u and hyperparameters θ."""

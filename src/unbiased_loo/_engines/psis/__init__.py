"""The engine for any fit: Pareto smoothed importance sampling of its pointwise log-likelihood."""

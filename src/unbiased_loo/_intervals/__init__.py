"""The interval for the true elpd, from the terms and an `Influence` alone."""

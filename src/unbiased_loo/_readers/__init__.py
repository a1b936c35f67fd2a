"""Turn what the user passes into observations and a model that the maths can take."""

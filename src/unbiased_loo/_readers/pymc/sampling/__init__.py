"""Sample a copy of a PyMC model, in which one fold's likelihood has a power."""

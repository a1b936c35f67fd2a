"""Sample a copy of a PyMC model, in which each observation's likelihood has a power."""

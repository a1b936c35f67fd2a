"""Read a PyMC or Bambi model. Only this package knows PyTensor. Start at `read.read_graph`."""

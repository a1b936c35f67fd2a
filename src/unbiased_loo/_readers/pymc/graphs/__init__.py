"""Evaluate PyTensor graphs, to numbers or to affine forms, without compiling them."""

"""Arrays that are affine in the coefficients, and their algebra. Nothing here knows PyTensor."""

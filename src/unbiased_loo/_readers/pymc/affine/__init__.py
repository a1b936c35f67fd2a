"""Arrays that are affine in the coefficients, and their algebra. Nothing here knows PyTensor.

Read `forms` first, for what such an array is; then `tape`, for its dependence on the
hyperparameters; then `algebra`, for products.
"""

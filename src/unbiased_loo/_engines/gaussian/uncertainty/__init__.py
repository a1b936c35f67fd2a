"""The unbiased variance, the bias and the fixed-design interval, as in docs/method.md."""

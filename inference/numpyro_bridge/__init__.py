"""NumPyro's algorithms as schemes of ours, and our samplers as NumPyro kernels."""

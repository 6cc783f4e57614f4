"""The Gibbs samplers of topic models, and their Numba kernels."""

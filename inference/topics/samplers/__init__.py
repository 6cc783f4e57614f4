"""LDA's Gibbs samplers, and their Numba kernels."""

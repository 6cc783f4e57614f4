"""The Gibbs, collapsed and split-merge samplers for mixtures, and their Numba kernels."""

"""Some families' posteriors in Numba, for collapsed sweeps on a CPU. Start at `protocol`.

The JAX methods define the families, and tests hold these to the same draws.
"""

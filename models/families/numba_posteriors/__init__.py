"""Some families' posteriors in Numba, for the samplers on a CPU. Start at `layout`.

The JAX methods define the families, and tests hold these to them.
"""

"""The scope in which the library computes. It leaves JAX's global settings alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax


@contextmanager
def precision(dtype: str) -> Iterator[None]:
    """Compute in `dtype`. The scope is per thread, so each worker enters it again."""
    # Accelerators would otherwise round the factors of matrix products to half precision.
    with jax.enable_x64(dtype == "float64"), jax.default_matmul_precision("highest"):
        yield

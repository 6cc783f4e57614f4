"""Factorising a stack of matrices without a deadlock.

On a CPU, jaxlib spreads a large batch of LAPACK calls over XLA's thread pool and blocks a thread
of that pool until they finish. As many such batches at once as there are cores wait for each
other for ever. Small batches and single matrices are never spread, so large batches go one by one.
"""

import math
import mmap
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

_HUGE_BYTES = 2**22
_SMALL_BATCH = 5000  # matrices × size³


def _is_small(stack: Array) -> bool:
    return len(stack) * stack.shape[-1] ** 3 <= _SMALL_BATCH


def each(function: Callable, stack: Array) -> Any:
    """Apply a function of one matrix to each in a stack."""
    return jax.vmap(function)(stack) if _is_small(stack) else lax.map(function, stack)


def whiten(matrices: Array) -> dict[str, Array]:
    """For each matrix M, a whitener W with WᵀW = M⁻¹, and log det M."""

    def one(matrix: Array) -> dict[str, Array]:
        root = jnp.linalg.cholesky(matrix)
        whitener = solve_triangular(root, jnp.eye(len(root)), lower=True)
        return {"whiteners": whitener, "log_dets": 2 * jnp.log(jnp.diagonal(root)).sum()}

    return each(one, matrices)


def outer(weights: Array, vectors: Array) -> Array:
    """w v vᵀ for each weight and vector."""
    return weights[:, None, None] * vectors[:, :, None] * vectors[:, None, :]


def diagonals_of(matrices: Any) -> Any:
    """The diagonals as single columns, which is how diagonal matrices are held. Those stay."""
    return matrices if matrices.shape[-1] == 1 else matrices.diagonal(0, -2, -1)[..., None]


def from_diagonals(columns: Any) -> Any:
    """The inverse of `diagonals_of`. Whole matrices stay."""
    size = columns.shape[-2]
    if columns.shape[-1] == size:
        return columns
    if isinstance(columns, Array):
        return jnp.where(jnp.eye(size, dtype=bool), columns, 0)
    matrices = _untouched_zeros((*columns.shape[:-1], size), columns.dtype)
    matrices[..., np.arange(size), np.arange(size)] = columns[..., 0]
    return matrices


def _untouched_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that take memory only in the pages that are written to.

    On Linux NumPy asks for huge pages, and a diagonal would then touch them all.
    """
    num_bytes = math.prod(shape) * dtype.itemsize
    if num_bytes < _HUGE_BYTES or not hasattr(mmap, "MADV_NOHUGEPAGE"):
        return np.zeros(shape, dtype)
    pages = mmap.mmap(-1, num_bytes, access=mmap.ACCESS_COPY)
    with suppress(OSError):  # from a kernel that has no huge pages
        pages.madvise(mmap.MADV_NOHUGEPAGE)
    return np.frombuffer(pages, dtype).reshape(shape)


def stacked(kind: type, first: Array, scale_tril: Array) -> dist.Distribution:
    """A NumPyro distribution with a Cholesky factor for each component."""
    if _is_small(scale_tril):
        return _build(kind, first, scale_tril)
    return _OneByOne(kind, first, scale_tril)


def _build(kind: type, first: Array, scale_tril: Array) -> dist.Distribution:
    return kind(first, scale_tril=scale_tril, validate_args=False)


class _OneByOne(dist.Distribution):
    pytree_data_fields = ("first", "scale_tril")
    pytree_aux_fields = ("kind",)

    def __init__(self, kind: type, first: Array, scale_tril: Array) -> None:
        self.kind = kind
        self.first = first
        self.scale_tril = scale_tril
        super().__init__(self._whole.batch_shape, self._whole.event_shape, validate_args=False)

    @property
    def _whole(self) -> dist.Distribution:
        return _build(self.kind, self.first, self.scale_tril)

    @property
    def support(self) -> dist.constraints.Constraint:
        return self._whole.support

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._whole.sample(key, sample_shape)

    def log_prob(self, value: Array) -> Array:
        parts = (self.first, self.scale_tril, jnp.moveaxis(value, -1 - self.event_dim, 0))
        terms = lax.map(lambda part: _build(self.kind, *part[:2]).log_prob(part[2]), parts)
        return jnp.moveaxis(terms, 0, -1)

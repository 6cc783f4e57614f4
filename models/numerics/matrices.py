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
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from scipy.linalg import lapack

from .backend import is_on_host, xp
from .batching import mapped

_HUGE_BYTES = 2**22
_LARGE_TRIANGLE = 12  # from which a call for each beats a general inverse of the whole stack
_SMALL_BATCH = 5000  # matrices × size³


def _is_small(stack: Array) -> bool:
    return len(stack) * stack.shape[-1] ** 3 <= _SMALL_BATCH


def each(function: Callable, stack: Array) -> Any:
    """Apply a function of one matrix to each in a stack. NumPy's functions take the whole stack."""
    if is_on_host():
        return function(stack)
    return jax.vmap(function)(stack) if _is_small(stack) else mapped(function, stack)


def cholesky(matrices: Array) -> Array:
    """The lower factors of a stack. That of a matrix which is not positive definite is NaN."""
    return each(_or_nan(xp.linalg.cholesky), matrices)


def inverses(matrices: Array) -> Array:
    return each(_or_nan(xp.linalg.inv), matrices)


def _or_nan(function: Callable) -> Callable:
    """NumPy raises an error for the whole stack, where JAX gives NaN for the one matrix."""

    def attempt(matrices: Any) -> Any:
        try:
            return function(matrices)
        except np.linalg.LinAlgError:
            if matrices.ndim == 2:
                return np.full_like(matrices, np.nan)
            return np.stack([attempt(matrix) for matrix in matrices])

    return attempt


def triangular_inverses(triangles: Array, lower: bool) -> Array:
    if is_on_host() and triangles.shape[-1] >= _LARGE_TRIANGLE:
        flat = triangles.reshape(-1, *triangles.shape[-2:])
        solved = (lapack.dtrtri(one.T, lower=not lower) for one in flat)
        each_one = [one.T * np.nan if failed else one.T for one, failed in solved]
        return xp.reshape(xp.asarray(each_one), triangles.shape)
    if is_on_host():  # an upper triangle is eliminated without exchanging rows, and stays one
        return inverses(triangles.mT).mT if lower else inverses(triangles)
    identity = xp.eye(triangles.shape[-1])
    return each(lambda one: solve_triangular(one, identity, lower=lower), triangles)


def whiten(matrices: Array) -> dict[str, Array]:
    """For each matrix M, a whitener W with WᵀW = M⁻¹, and log det M."""
    roots = cholesky(matrices)
    return {"whiteners": triangular_inverses(roots, lower=True), "log_dets": log_dets_of(roots)}


def whiten_sum(whiteners: Array, diagonal: Array) -> tuple[Array, Array]:
    """Turn the whiteners of M into those of M + diag(diagonal), and say how much log det grows.

    A small growth keeps its digits, which a difference of two log determinants would lose.
    """
    added = whiteners * diagonal @ whiteners.mT
    roots = cholesky(xp.eye(len(diagonal)) + added)
    excess = added.diagonal(0, -2, -1) - (xp.tril(roots, -1) ** 2).sum(axis=-1)  # of pivots over 1
    return triangular_inverses(roots, lower=True) @ whiteners, xp.log1p(excess).sum(axis=-1)


def log_dets_of(roots: Array) -> Array:
    """The log determinants of the matrices that have these triangular factors."""
    return 2 * xp.log(roots.diagonal(0, -2, -1)).sum(axis=-1)


def each_times(matrices: Array, owners: Array, vectors: Array) -> Array:
    """For each vector, its owner's matrix times it. No array is N by D by D."""
    if is_on_host():
        batches = np.array_split(np.arange(len(owners)), 1 + vectors.size * len(vectors.T) // 2**20)
        return xp.concatenate([xp.matvec(matrices[owners[at]], vectors[at]) for at in batches])

    def in_batches(owners: Array, vectors: Array) -> Array:
        return lax.map(lambda row: matrices[row[0]] @ row[1], (owners, vectors), batch_size=256)

    def all_at_once(owners: Array, vectors: Array) -> Array:
        return (matrices @ vectors.T)[owners, :, xp.arange(len(owners))]

    return lax.platform_dependent(owners, vectors, cpu=in_batches, default=all_at_once)


def outer(weights: Array, vectors: Array) -> Array:
    """The weighted outer product w v vᵀ of each weight w and vector v."""
    return weights[:, None, None] * vectors[:, :, None] * vectors[:, None, :]


def diagonals_of(matrices: Any) -> Any:
    """Hold diagonal matrices as single columns. Those that are held so already stay as they are."""
    return matrices if matrices.shape[-1] == 1 else matrices.diagonal(0, -2, -1)[..., None]


def from_diagonals(columns: Any) -> Any:
    """Make whole matrices of the columns from `diagonals_of`. Whole matrices stay as they are."""
    size = columns.shape[-2]
    if columns.shape[-1] == size:
        return columns
    if isinstance(columns, Array):
        return xp.where(xp.eye(size, dtype=bool), columns, 0)
    matrices = _untouched_zeros((*columns.shape[:-1], size), columns.dtype)
    matrices[..., np.arange(size), np.arange(size)] = columns[..., 0]
    return matrices


def _untouched_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeros that take memory only in the pages that are written to.

    On Linux NumPy asks for huge pages, which a diagonal would all touch: 860 MB for 6,000 columns.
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
        parts = (self.first, self.scale_tril, xp.moveaxis(value, -1 - self.event_dim, 0))
        terms = mapped(lambda part: _build(self.kind, *part[:2]).log_prob(part[2]), parts)
        return xp.moveaxis(terms, 0, -1)

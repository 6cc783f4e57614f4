"""What the Gaussian families share: moments, diagonal densities and changes of units."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from ..data.table import Table
from .columns import Units

LOG_2PI = math.log(2 * math.pi)


class GaussianVariables:
    """Mixin for the families whose variables are means and full covariance matrices."""

    dims: ClassVar[dict[str, tuple[str, ...]]] = {
        "means": ("component", "feature"),
        "covariances": ("component", "feature", "other_feature"),
    }

    def convert(self, variables: dict[str, Any], units: Units) -> dict[str, Any]:
        return {
            "means": units.apply(variables["means"]),
            "covariances": variables["covariances"] / (units.scale[:, None] * units.scale),
        }


def variance_floor() -> float:
    """The least variance that maximum likelihood may give a standardised column.

    Moments are sums of raw products, so a variance v carries a relative error of eps / v.
    """
    return float(jnp.finfo(jnp.result_type(float)).eps) ** (2 / 3)


def powers(rows: Array) -> Array:
    """1, x and x² for each row: 1 + 2D by N."""
    return jnp.concatenate([jnp.ones_like(rows.T[:1]), rows.T, rows.T**2])


def split_powers(stats: Array) -> tuple[Array, Array, Array]:
    """Counts (K by 1), sums and sums of squares (K by D) from sums of `powers`."""
    sums, squares = jnp.split(stats[:, 1:], 2, axis=1)
    return stats[:, :1], sums, squares


def products(rows: Array) -> Array:
    """The distinct products of pairs from (1, x), for each row: (D + 1)(D + 2) / 2 by N.

    Densities and statistics are both one matrix product with these. That takes half the
    arithmetic of whitening the rows for each component, and no K by D by N array.
    """
    padded = jnp.concatenate([jnp.ones_like(rows.T[:1]), rows.T])
    if len(padded) <= 5:  # slices beat a gather while there are few of them
        return jnp.concatenate([padded[i] * padded[i:] for i in range(len(padded))])
    first, second = np.triu_indices(len(padded))
    return padded[first] * padded[second]


def unpack_products(stats: Array) -> Array:
    """Sums of `products` as symmetric matrices: K by D + 1 by D + 1."""
    size = math.isqrt(2 * stats.shape[1])
    upper, position = np.triu_indices(size), np.zeros((size, size), dtype=int)
    position[upper] = position.T[upper] = np.arange(stats.shape[1])
    return stats[:, position]


def mean_posterior(mean: Array, variance: Array, noise: Array, stats: Array) -> tuple[Array, Array]:
    """Update N(mean, variance) on sums of `powers` of rows whose variance is `noise`."""
    size, sums, _ = split_powers(stats)
    updated = 1 / (1 / variance + size / noise)
    return updated * (mean / variance + sums / noise), updated


def diagonal_log_density(means: Array, variances: Array, rows: Array) -> Array:
    """log N(row | mean, diag(variance)), K by N, as one matrix product."""
    precisions = jnp.broadcast_to(1 / variances, means.shape)
    constant = (LOG_2PI - jnp.log(precisions) + precisions * means**2).sum(1, keepdims=True)
    natural = jnp.concatenate([-constant / 2, precisions * means, -precisions / 2], axis=1)
    return natural @ powers(rows)


def diagonal_draw(rng_key: Array, means: Array, variances: Array) -> Array:
    """A draw from N(means, variances), element by element."""
    return means + jnp.sqrt(variances) * jax.random.normal(rng_key, means.shape)


def constant_columns(table: Table) -> list[tuple[str, str]]:
    """A warning for each column that never varies."""
    constant = np.all(table.values == table.values[0], axis=0)
    return [
        (f"Column {name!r} is constant, so it says nothing about the clusters.", "Leave it out.")
        for name in np.array(table.columns, dtype=object)[constant]
    ]


def dependent_columns(table: Table) -> list[tuple[str, str]]:
    """A warning if the rows do not span the columns, so that no covariance can be estimated."""
    num_rows, size = table.values.shape
    if num_rows <= size:
        cause = f"{num_rows} rows cannot determine a covariance matrix for {size} columns."
        return [(cause, "Use fewer columns, or a diagonal or spherical covariance.")]
    correlation = np.atleast_2d(np.corrcoef(table.values, rowvar=False))
    triangle, order = scipy.linalg.qr(correlation, mode="r", pivoting=True)
    return [
        (f"Column {table.columns[position]!r} is a linear function of the others.", "Leave it out.")
        for position in order[np.abs(np.diagonal(triangle)) < 1e-11]
    ]

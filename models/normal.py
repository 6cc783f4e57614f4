"""What the Gaussian families share: moments, diagonal densities and changes of units."""

import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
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


def diagonal_log_density(means: Array, variances: Array, rows: Array) -> Array:
    """log N(row | mean, diag(variance)), K by N, as one matrix product."""
    precisions = jnp.broadcast_to(1 / variances, means.shape)
    constant = (LOG_2PI - jnp.log(precisions) + precisions * means**2).sum(1, keepdims=True)
    natural = jnp.concatenate([-constant / 2, precisions * means, -precisions / 2], axis=1)
    return natural @ powers(rows)


def diagonal_draw(rng_key: Array, means: Array, variances: Array) -> Array:
    """A draw from N(means, variances), element by element."""
    return means + jnp.sqrt(variances) * jax.random.normal(rng_key, means.shape)


def constant_columns(table: Table) -> list[str]:
    """A warning for each column that never varies."""
    constant = np.all(table.values == table.values[0], axis=0)
    return [
        f"Column {name!r} is constant, so it says nothing about the clusters. Leave it out."
        for name in np.array(table.columns, dtype=object)[constant]
    ]

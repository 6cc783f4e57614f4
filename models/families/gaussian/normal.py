"""What the Gaussian families share: moments, diagonal densities and changes of units."""

import math
from functools import cache
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from ...core.columns import Units
from ...core.immutable import with_parts
from ...numerics.backend import is_on_host, random, xp
from ..family import Family
from ..missing import MarksMissing, with_presence

LOG_2PI = math.log(2 * math.pi)
_MOST_FLOOR = 2e-6
_Model = TypeVar("_Model")


class Measured(NamedTuple):
    """What a row's density depends on, of the cells that are there. Each broadcasts to K by N."""

    num_cells: Any
    log_dets: Array
    distances: Array  # squared, with what rounding adds on average

    @property
    def log_peaks(self) -> Array:
        """The log density at a distance of 0."""
        return -(self.num_cells * LOG_2PI + self.log_dets) / 2


class GaussianVariables:
    """Mixin for the families whose variables are means and full covariance matrices."""

    dims: ClassVar[dict[str, tuple[str, ...]]] = {
        "means": ("component", "feature"),
        "covariances": ("component", "feature", "other_feature"),
    }

    def convert(self, variables: dict[str, Any], units: Units) -> dict[str, Any]:
        return {
            "means": units.apply(variables["means"]),
            "covariances": covariances_in(variables["covariances"], units),
        }


def covariances_in(covariances: Any, units: Units) -> Any:
    """Of whole matrices, or of diagonal ones that are held as a column."""
    scale = units.scale[:, None]
    return covariances / (scale * (scale if covariances.shape[-1] == 1 else units.scale))


def variance_floor() -> float:
    """The least variance that maximum likelihood may give a standardised column.

    Moments are sums of raw products, so a variance v carries a relative error of eps / v.
    """
    return float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps) ** (2 / 3)


class Rounded(MarksMissing, Family):
    """For the families whose cells may be rounded. They have the field `rounding`, 1 by D.

    A row then scores the mean of its log density over errors of that variance. That is conjugate:
    it adds the variance to each cell's square, and so no component is estimated as narrower.
    """

    @property
    def cell_variances(self) -> Array | None:
        """The floor keeps constant and collinear columns from an infinite likelihood.

        Every variance gains it, so in float32 it is held lower than that of maximum likelihood.
        """
        rounding = vars(self).get("rounding")
        return None if rounding is None else rounding + min(variance_floor(), _MOST_FLOOR)

    def rounding_in(self, units: Units) -> Any:
        rounding = vars(self)["rounding"]
        return None if rounding is None else rounding / units.scale[: rounding.shape[1]] ** 2


def unrounded(model: _Model) -> _Model:
    """Make a model score exact values, so that its scores are densities."""

    def exact(family: Rounded) -> Rounded:
        return family.replace(rounding=None) if "rounding" in vars(family) else family

    return with_parts(model, Rounded, exact)


class SeparateColumns(Rounded):
    """Gaussian columns that are independent within a component, so that a missing cell drops out.

    Statistics are sums of `powers`. They hold one count, or with missing cells one for each column.
    """

    def encode(self, x: Array) -> Array:
        return xp.concatenate(with_presence(x), axis=1) if self.max_missing else x

    def cells(self, rows: Array) -> tuple[Array, Array]:
        """Which cells are there (1 or D by N), and their values (D by N)."""
        present, x = xp.split(rows.T, 2) if self.max_missing else (xp.ones_like(rows.T[:1]), rows.T)
        return present, x

    def powers(self, rows: Array) -> Array:
        """1, x and x² for each row."""
        present, x = self.cells(rows)
        squares = x**2
        if (errors := self.cell_variances) is not None:
            squares = squares + (present * errors.T if self.max_missing else errors.T)
        return xp.concatenate([present, x, squares])

    def statistics(self, rows: Array, responsibilities: Array) -> Array:
        return shared_sums(responsibilities, self.powers(rows))

    def log_density(
        self, means: Array, variances: Array, rows: Array, penalty: Array | float = 0
    ) -> Array:
        """log N(row | mean, diag(variance)) less half a `penalty` a cell, as one matrix product."""
        return self.natural(means, variances, penalty) @ self.powers(rows)

    def natural(self, means: Array, variances: Array, penalty: Array | float) -> Array:
        """The factors of the `powers` in that density."""
        precisions = xp.broadcast_to(1 / variances, means.shape)
        constant = LOG_2PI - xp.log(precisions) + precisions * means**2 + penalty
        constant = constant if self.max_missing else constant.sum(axis=1, keepdims=True)
        return xp.concatenate([-constant / 2, precisions * means, -precisions / 2], axis=1)


def split_powers(stats: Array, size: int) -> tuple[Array, Array, Array]:
    """Counts (K by 1 or D), sums and sums of squares (K by D) of `size` columns."""
    return stats[:, : -2 * size], stats[:, -2 * size : -size], stats[:, -size:]


def products(rows: Array) -> Array:
    """The distinct products of pairs from (1, x), for each row: (D + 1)(D + 2) / 2 by N.

    Densities and statistics are both one matrix product with these. That takes half the
    arithmetic of whitening the rows for each component, and no K by D by N array.
    """
    padded = xp.concatenate([xp.ones_like(rows.T[:1]), rows.T])
    if len(padded) <= 5:  # slices beat a gather while there are few of them
        return xp.concatenate([padded[i] * padded[i:] for i in range(len(padded))])
    first, second = pairs_of(len(padded))
    return padded[first] * padded[second]


def shared_sums(responsibilities: Array, terms: Array) -> Array:
    """Each component's sums of the terms. Both have the rows on their last axis."""
    if is_on_host() or len(responsibilities) * len(terms) > 32:
        return responsibilities @ terms.T
    return xp.stack([terms @ own for own in responsibilities])  # a third of the time, when so thin


def packed_products(moments: Any) -> Any:
    """The inverse of `unpack_products`, over the last two axes."""
    return moments[(..., *pairs_of(moments.shape[-1]))]


def unpack_products(stats: Array) -> Array:
    """Sums of `products` as symmetric matrices: K by D + 1 by D + 1."""
    return stats[:, _places_of_pairs(math.isqrt(2 * stats.shape[1]))]


@cache
def pairs_of(size: int) -> tuple[np.ndarray, ...]:
    """The rows and the columns of an upper triangle.

    JAX remembers how it converted an array, so one of int64 could not serve both precisions.
    """
    return tuple(np.array(np.triu_indices(size), np.int32))


@cache
def _places_of_pairs(size: int) -> np.ndarray:
    places = np.zeros((size, size), dtype=np.int32)
    places[pairs_of(size)] = places.T[pairs_of(size)] = np.arange(size * (size + 1) // 2)
    return places


def mean_posterior(mean: Array, variance: Array, noise: Array, stats: Array) -> tuple[Array, Array]:
    """Update N(mean, variance) on sums of `powers` of rows whose variance is `noise`."""
    size, sums, _ = split_powers(stats, mean.shape[1])
    updated = 1 / (1 / variance + size / noise)
    return updated * (mean / variance + sums / noise), updated


def diagonal_draw(rng_key: Array, means: Array, variances: Array) -> Array:
    """A draw from N(means, variances), element by element."""
    return means + xp.sqrt(variances) * random.normal(rng_key, means.shape)

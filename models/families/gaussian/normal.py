"""What the Gaussian families share: moments, diagonal densities and changes of units."""

import math
from functools import cache
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array

from ...core.columns import Units
from ...core.immutable import with_parts
from ...core.prior import Params, site
from ...numerics.backend import is_on_host, of_each_cell, random, special, xp
from ..family import Family
from ..hierarchical.learnable import Hyperparameters, Learnable
from ..missing import MarksMissing, ratio, with_presence

LOG_2PI = math.log(2 * math.pi)
_MOST_FLOOR = 2e-6
_Model = TypeVar("_Model")


class Measured(NamedTuple):
    """A row's density depends on these, of the cells that are there. Each broadcasts to K by N."""

    num_cells: Any
    log_dets: Array
    distances: Array  # squared, with what rounding adds on average

    @property
    def log_peaks(self) -> Array:
        """Return the log density at a distance of 0."""
        return -(self.num_cells * LOG_2PI + self.log_dets) / 2


def covariances_in(covariances: Any, units: Units) -> Any:
    """Convert whole matrices, or diagonal ones that are held as a column."""
    scale = units.scale[:, None]
    return covariances / (scale * (scale if covariances.shape[-1] == 1 else units.scale))


def variance_floor() -> float:
    """Return the least variance that maximum likelihood may give a standardised column.

    Moments are sums of raw products, so a variance v carries a relative error of eps / v.
    """
    return float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps) ** (2 / 3)


class Rounded(MarksMissing, Family):
    """The cells of such a family may be rounded, if it has the field `rounding`, 1 by D.

    A row then scores the mean of its log density over errors of that variance. That is conjugate:
    it adds the variance to each cell's square, and so no component is estimated as narrower.
    """

    is_tied: ClassVar[Any] = False  # whether all components have the same variances

    def _tie(self, terms: Array) -> Array:
        """Sum the components' terms, if they share their variances."""
        return terms.sum(axis=0, keepdims=True) if self.is_tied else terms

    def untied(self) -> Self:
        """Return the family in which each component has variances of its own."""
        return self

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


def untied(model: _Model) -> _Model:
    """Let a model take any number of components as independent, as those of many draws are."""
    return with_parts(model, Rounded, lambda family: family.untied())


class ConjugateGaussian(Rounded, Learnable):
    """Σ has the prior of `dof` and `scatter`, and μ | Σ ~ N(centre, Σ / count).

    In a scale mixture each row's precision has a factor of its own, by which the statistics are
    weighted. The methods that take `sizes` are then also told the rows that those stand for.
    """

    centre: Array  # K, D
    count: Array
    dof: Array
    scatter: Array

    dims: ClassVar[dict[str, tuple[str, ...]]] = {
        "means": ("component", "feature"),
        "covariances": ("component", "feature", "other_feature"),
    }
    linked = Hyperparameters("scatter", "dof", "count")
    shape_per_dof = 0.5

    @property
    def _size(self) -> int:
        return self.centre.shape[1]

    def in_units(self, units: Units) -> Self:
        return self.replace(
            centre=units.apply(self.centre),
            scatter=self.convert_scale(self.scatter, units),
            rounding=self.rounding_in(units),
        )

    def convert(self, variables: dict[str, Any], units: Units) -> dict[str, Any]:
        return {
            "means": units.apply(variables["means"]),
            "covariances": covariances_in(variables["covariances"], units),
        }

    def log_marginal(self: Any, stats: Array) -> Array:
        return self.component_marginals(stats).sum()


class SeparateColumns(Rounded):
    """The columns are independent within a component, so that a missing cell drops out.

    Statistics are sums of `powers`. They hold one count, or with missing cells one for each column.
    """

    def encode(self, x: Array) -> Array:
        return xp.concatenate(with_presence(x), axis=1) if self.max_missing else x

    def cells(self, rows: Array) -> list[Array]:
        """Return which cells are there (1 or D by N), and their values (D by N)."""
        return xp.split(rows.T, 2) if self.max_missing else [xp.ones_like(rows.T[:1]), rows.T]

    def powers(self, rows: Array) -> Array:
        """Return 1, x and x² for each row."""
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
        """Return log N(row | mean, diag(variance)) less half a `penalty` a cell, in one product."""
        return self.natural(means, variances, penalty) @ self.powers(rows)

    def natural(self, means: Array, variances: Array, penalty: Array | float) -> Array:
        """Return the factors of the `powers` in that density."""
        precisions = xp.broadcast_to(1 / variances, means.shape)
        constant = LOG_2PI - xp.log(precisions) + precisions * means**2 + penalty
        constant = constant if self.max_missing else constant.sum(axis=1, keepdims=True)
        return xp.concatenate([-constant / 2, precisions * means, -precisions / 2], axis=1)

    def _expected_natural(self) -> Array:
        raise NotImplementedError

    def expected_log_likelihood(self, rows: Array) -> Array:
        return self._expected_natural() @ self.powers(rows)


class SeparateVariances(SeparateColumns, Learnable):
    """The parameters are ``means`` and ``variances``, which have inverse-Gamma priors."""

    variance_site: ClassVar[tuple[str, str]]
    """These are the name of the variances' site if they are tied, and that of its dimension."""

    @property
    def _size(self) -> int:
        raise NotImplementedError

    def _pool(self, terms: Array) -> Array:
        """Sum the terms of the columns that share a variance."""
        return terms

    def _variances(self, shape: Array, rate: Array) -> Array:
        shared, dim = self.variance_site
        if self.is_tied:
            return site(shared, dist.InverseGamma(shape[0], rate[0]), dim)[None]
        return site("variances", dist.InverseGamma(shape, rate), "component", dim)

    def site_values(self, params: Params) -> dict[str, Array]:
        if not self.is_tied:
            return params
        return {"means": params["means"], self.variance_site[0]: params["variances"][0]}

    def log_likelihood(self, params: Params, rows: Array) -> Array:
        return self.log_density(params["means"], params["variances"], rows)

    def simulate(self, rng_key: Array, params: Params, labels: Array, given: Array) -> Array:
        variances = params["variances"] if self.is_tied else params["variances"][labels]
        return diagonal_draw(rng_key, params["means"][labels], variances)

    def estimate(self, stats: Array) -> Params:
        size, sums, squares = split_powers(stats, self._size)
        means = ratio(sums, size, 0)
        scatter, cells = (self._tie(self._pool(one)) for one in (squares - sums * means, size))
        return {"means": means, "variances": xp.maximum(ratio(scatter, cells, 1), variance_floor())}

    def degenerate(self, params: Params) -> Array:
        return params["variances"].min(axis=1) < 2 * variance_floor()

    @property
    def _jensen_gap(self) -> Array:
        """Return what the mean log variance has over minus the log of the mean precision."""
        shapes = self.gamma_shapes()
        return xp.log(shapes) - of_each_cell(special.digamma, shapes)


def split_powers(stats: Array, size: int) -> tuple[Array, Array, Array]:
    """Return the counts (K by 1 or D), sums and sums of squares (K by D) of `size` columns."""
    return stats[:, : -2 * size], stats[:, -2 * size : -size], stats[:, -size:]


def products(rows: Array) -> Array:
    """Return the distinct products of pairs from (1, x), for each row: (D + 1)(D + 2) / 2 by N.

    Densities and statistics are both one matrix product with these. That takes half the
    arithmetic of whitening the rows for each component, and no K by D by N array.
    """
    padded = xp.concatenate([xp.ones_like(rows.T[:1]), rows.T])
    if is_on_host():
        terms: Any = np.empty((len(padded) * (len(padded) + 1) // 2, len(rows)))
        done = 0
        for place, line in enumerate(padded):
            np.multiply(line, padded[place:], out=terms[done : done + len(padded) - place])
            done += len(padded) - place
        return terms
    if len(padded) <= 5:  # slices beat a gather while there are few of them
        return xp.concatenate([padded[i] * padded[i:] for i in range(len(padded))])
    first, second = pairs_of(len(padded))
    return padded[first] * padded[second]


def quadratic_forms(affine: Any) -> Any:
    """Return the factors of the `products` in |A (1, x)|², for each matrix A of a stack."""
    first, second = pairs_of(affine.shape[-1])
    return packed_products(affine.mT @ affine) * (1 + (first != second))


def shared_sums(responsibilities: Array, terms: Array) -> Array:
    """Return each component's sums of the terms. Both have the rows on their last axis."""
    if is_on_host() or len(responsibilities) * len(terms) > 32:
        return responsibilities @ terms.T
    return xp.stack(
        [terms @ line for line in responsibilities]
    )  # a third of the time, when so thin


def packed_products(moments: Any) -> Any:
    """Undo `unpack_products`, over the last two axes."""
    return moments[(..., *pairs_of(moments.shape[-1]))]


def unpack_products(stats: Any) -> Array:
    """Arrange sums of `products` as symmetric matrices, each D + 1 by D + 1."""
    return stats[..., _places_of_pairs(math.isqrt(2 * stats.shape[-1]))]


@cache
def pairs_of(size: int) -> tuple[np.ndarray, ...]:
    """Return the rows and the columns of an upper triangle.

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
    """Draw from N(means, variances), element by element."""
    return means + xp.sqrt(variances) * random.normal(rng_key, means.shape)

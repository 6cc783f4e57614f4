"""Gaussian components with covariance matrices, under the normal-inverse-Wishart prior."""

import math
from typing import Any, Self

import numpy as np
import numpyro.distributions as dist
from jax import Array

from ...core.columns import Units
from ...core.immutable import static
from ...core.prior import Params, host_ready, site
from ...numerics.backend import control, random, special, xp
from ...numerics.dirichlet import log_rising
from ...numerics.draws import bartlett
from ...numerics.matrices import (
    cholesky,
    each,
    each_times,
    inverses,
    log_dets_of,
    outer,
    stacked,
    triangular_inverses,
    whiten,
    whiten_sum,
)
from ..family import attached
from ..hierarchical.learnable import Hyperparameters
from ..missing import ratio
from . import missing_values
from .critics import MatrixCritic
from .normal import (
    LOG_2PI,
    ConjugateGaussian,
    Measured,
    covariances_in,
    packed_products,
    products,
    quadratic_forms,
    shared_sums,
    unpack_products,
    variance_floor,
)


class WishartFamily(ConjugateGaussian):
    """Σ ~ InverseWishart(dof, scatter) and μ | Σ ~ N(centre, Σ / count).

    There are G covariance matrices: K, or 1 when tied. Each is carried as a whitener W, any
    matrix with WᵀW = Σ⁻¹, and log det Σ, so that a pass over the rows factorises nothing.
    So is the scatter, once `condition` has worked that out. `count` is a vector of K, `dof` of G.
    """

    whiteners: Any = None  # G, D, D
    log_dets: Any = None  # G
    rounding: Any = None  # 1, D
    is_completed: bool = static(False)  # whether the rows hold draws in their missing cells

    critic = attached(MatrixCritic)

    def _factorised(self) -> Self:
        return self if self.whiteners is not None else self.replace(**whiten(self.scatter))

    def with_hyperparameters(self, values: Hyperparameters) -> Self:
        prior = super().with_hyperparameters(values._replace(scale=None))
        if values.scale is None:
            return prior
        dof = prior.dof[:, None, None]
        scale = whiten(values.scale)  # one factorisation serves all the components
        return prior.replace(
            scatter=dof * values.scale,
            whiteners=scale["whiteners"] / xp.sqrt(dof),
            log_dets=scale["log_dets"] + self._size * xp.log(prior.dof),
        )

    def gamma_shapes(self) -> Array:
        return self.dof[:, None, None] / 2

    def precisions(self, params: Params) -> Array:
        return params["whiteners"].mT @ params["whiteners"]

    def expected_precisions(self) -> Array:
        return self.precisions(self._effective())

    def convert_scale(self, scale: Any, units: Units) -> Any:
        return covariances_in(scale, units)

    def sites(self) -> Params:
        dims = self.dims["covariances"]
        roots = cholesky(self.scatter)
        if self.is_tied:
            prior = dist.InverseWishart(self.dof[0], scale_tril=roots[0], validate_args=False)
            covariances = site("covariance", prior, *dims[1:])[None]
        else:
            covariances = site("covariances", stacked(dist.InverseWishart, self.dof, roots), *dims)
        scales = cholesky(covariances) / xp.sqrt(self.count)[:, None, None]
        prior = stacked(dist.MultivariateNormal, self.centre, scales)
        return {"means": site("means", prior, *self.dims["means"]), **whiten(covariances)}

    def num_parameters(self) -> int:
        return self.centre.size + len(self.dof) * self._size * (self._size + 1) // 2

    def site_values(self, params: Params) -> dict[str, Array]:
        variables = self.variables(params)
        if self.is_tied:
            variables["covariance"] = variables.pop("covariances")[0]
        return variables

    def variables(self, params: Params) -> dict[str, Array]:
        roots = inverses(params["whiteners"])
        return self._public(params["means"], roots @ roots.mT)

    def _public(self, means: Array, covariances: Array) -> dict[str, Array]:
        covariances = (covariances + covariances.mT) / 2
        shape = (*means.shape, self._size)
        return {"means": means, "covariances": xp.broadcast_to(covariances, shape)}

    def parameters(self, variables: dict[str, Array]) -> Params:
        covariances = variables["covariances"][:1] if self.is_tied else variables["covariances"]
        return {"means": variables["means"], **whiten(covariances)}

    def with_missing(self, missing: np.ndarray) -> Self:
        """Round up the most missing cells in a row, so that similar data share compiled code."""
        most = int(missing.sum(axis=1).max())
        return self.replace(max_missing=most and min(2 ** (most - 1).bit_length(), self._size))

    def encode(self, x: Array) -> Array:
        return missing_values.encode(x, self.max_missing) if self.max_missing else x

    @property
    def _has_gaps(self) -> bool:
        return bool(self.max_missing) and not self.is_completed

    def _measured(self, params: Params, rows: Array) -> tuple[Array | int, Array, Array]:
        """Return the number, log determinant and squared distance of the cells that are there."""
        log_dets = params["log_dets"][:, None]
        if not self._has_gaps:
            return self._size, log_dets, _squared_distances(params, rows[:, : self._size])
        distances, more = missing_values.measured(params, rows)
        return self._present(rows).sum(axis=0), log_dets + more, distances

    def measured(self, params: Params, rows: Array) -> Measured:
        size, log_dets, distances = self._measured(params, rows)
        distances = xp.maximum(distances, 0)  # far from the origin, rounding can take one below
        return Measured(size, log_dets, distances + self._rounding_cost(params, rows))

    def log_likelihood(self, params: Params, rows: Array) -> Array:
        if self.max_missing or len(rows) <= self._size:
            measured = self.measured(params, rows)
            return measured.log_peaks - measured.distances / 2
        cost = self._rounding_cost(params, rows)
        # The first of the products is 1, so the constants too go into the one matrix product.
        forms = _quadratic_forms(params)
        first = forms[:, :1] + self._size * LOG_2PI + params["log_dets"][:, None] + cost
        return -xp.hstack([first, forms[:, 1:]]) / 2 @ products(rows[:, : self._size])

    def _present(self, rows: Array) -> Array:
        """Mark the cells that are there: D by N, or D by 1 if all are."""
        if self.max_missing:
            return missing_values.split(rows, self._size)[1]
        return xp.ones((self._size, 1))

    def _rounding_cost(self, params: Params, rows: Array) -> Array | float:
        """Return what the errors of rounding add to a squared distance, on average.

        A row with missing cells is charged as if those were known, which is a little too much.
        """
        if (errors := self.cell_variances) is None:
            return 0.0
        return ((params["whiteners"] ** 2).sum(axis=1) * errors) @ self._present(rows)

    def _with_rounding(self, stats: Array, rows: Array, responsibilities: Array) -> Array:
        if (errors := self.cell_variances) is None:
            return stats
        cells = responsibilities @ self._present(rows).T if self.max_missing else stats[:, :1]
        column = packed_products(np.diag(np.arange(self._size + 1)))  # 0 off the diagonal
        return stats + xp.pad(cells * errors, ((0, 0), (1, 0)))[:, column]

    def simulate(self, rng_key: Array, params: Params, labels: Array, given: Array) -> Array:
        roots = inverses(params["whiteners"])
        noise = random.normal(rng_key, (len(labels), self._size))
        owners = xp.zeros_like(labels) if self.is_tied else labels
        return params["means"][labels] + each_times(roots, owners, noise)

    def impute(
        self, rng_key: Array, params: Params, labels: Array, x: Array, given: Array
    ) -> Array:
        return self.completed_rows(rng_key, params, labels, self.encode(x))[:, : self._size]

    def expected_cells(self, params: Params, labels: Array, x: Array) -> Array:
        """Return the mean of each missing cell, given its row's label and other cells."""
        return self.completed_rows(None, params, labels, self.encode(x))[:, : self._size]

    def completed_rows(
        self, rng_key: Array | None, params: Params, labels: Array, rows: Array
    ) -> Array:
        if not self.max_missing:
            return rows
        completed = missing_values.completed(params, rows, rng_key)
        cells = completed[labels, :, xp.arange(len(rows))]
        is_present = self._present(rows).T  # these stay as they are to the last bit
        seen, places = xp.split(rows, [self._size], axis=1)
        return xp.hstack([xp.where(is_present, seen, cells), places])

    def for_completed_rows(self) -> Self:
        return self.replace(is_completed=bool(self.max_missing))

    def lacks_cells(self, rows: Array) -> Array | None:
        return ~self._present(rows).all(axis=0) if self.max_missing else None

    def statistics(self, rows: Array, responsibilities: Array) -> Array:
        """With missing cells this serves only starts: a component's own column fills each."""
        if not self._has_gaps:
            stats = shared_sums(responsibilities, products(rows[:, : self._size]))
            return self._with_rounding(stats, rows, responsibilities)
        x, present, _ = missing_values.split(rows, self._size)
        size = responsibilities @ present.T
        means = ratio(responsibilities @ x.T, size, 0)
        variances = (1 + responsibilities @ x.T**2 - size * means**2) / (1 + size)
        whiteners = xp.eye(self._size) / xp.sqrt(variances)[:, None]
        return self.statistics_at({"means": means, "whiteners": whiteners}, rows, responsibilities)

    def statistics_at(
        self,
        params: Params,
        rows: Array,
        responsibilities: Array,
        rng_key: Array | None = None,
        scales: Array | None = None,
    ) -> Array:
        weights = responsibilities if scales is None else responsibilities * scales
        if not self._has_gaps:
            return self.statistics(rows, weights)
        stats = missing_values.statistics(params, rows, responsibilities, scales, rng_key)
        return self._with_rounding(stats, rows, weights)

    def sizes(self, rows: Array, responsibilities: Array) -> Array:
        """Count each component's rows: K by 1."""
        return responsibilities.sum(axis=1, keepdims=True)

    def unweighted(self, stats: Array, sizes: Array) -> Array:
        """Return the statistics of plain rows that have the same means and scatter."""
        means = unpack_products(stats)[:, 0] / stats[:, :1]
        return stats + packed_products(outer(sizes[:, 0] - stats[:, 0], means))

    def expected_statistics(self, rows: Array, responsibilities: Array) -> Array:
        if not self._has_gaps:
            return self.statistics(rows, responsibilities)
        return self.statistics_at(self._effective(), rows, responsibilities)

    def _moments(self, stats: Array) -> tuple[Array, Array, Array]:
        """Return counts, sums and sums of outer products."""
        moments = unpack_products(stats)
        return stats[:, 0], moments[:, 0, 1:], moments[:, 1:, 1:]

    def _located(self, stats: Array) -> tuple[Array, Array]:
        """Return the posterior's centre and count."""
        size, sums, _ = self._moments(stats)
        count = self.count + size
        return (self.count[:, None] * self.centre + sums) / count[:, None], count

    def condition(self, stats: Array, sizes: Array | None = None) -> Self:
        return self._conditioned(stats, sizes)._factorised()

    def _conditioned(self, stats: Array, sizes: Array | None) -> Self:
        size, _, squares = self._moments(stats)
        centre, count = self._located(stats)
        gained = squares + outer(self.count, self.centre) - outer(count, centre)
        scatter = self.scatter + self._tie(gained)
        dof = self.dof + self._tie(size if sizes is None else sizes[:, 0])
        return self.replace(
            centre=centre, count=count, dof=dof, scatter=scatter, whiteners=None, log_dets=None
        )

    def _bartlett_dofs(self) -> Array:
        return self.dof[:, None] - xp.arange(self._size)

    def draw(self, rng_key: Array) -> Params:
        self = self._factorised()
        gamma_key, normal_key = random.split(rng_key)
        noise = random.normal(normal_key, (len(self.count), self._size + 1, self._size))
        triangles, chi_squared = bartlett(gamma_key, self.dof, noise[: len(self.dof), 1:])
        # The whitener W of a scatter S has the inverse S Wᵀ, which spares a factorisation.
        solved = triangular_inverses(triangles, lower=False)
        return {
            "means": self._means(self.scatter @ self.whiteners.mT @ solved, noise[:, 0]),
            "whiteners": triangles @ self.whiteners,
            "log_dets": self.log_dets - xp.log(chi_squared).sum(axis=1),
        }

    def _means(self, roots: Array, noise: Array) -> Array:
        return self.centre + xp.matvec(roots, noise) / xp.sqrt(self.count)[:, None]

    def mode(self) -> Params:
        power = self.dof + self._size + 1 + self._tie(xp.ones_like(self.count))
        return {"means": self.centre, **whiten(self.scatter / power[:, None, None])}

    def mean(self) -> dict[str, Array]:
        excess = xp.maximum(self.dof - self._size - 1, 0)
        return self._public(self.centre, self.scatter / excess[:, None, None])

    def estimate(self, stats: Array) -> Params:
        size, sums, squares = self._moments(stats)
        means = sums / size[:, None]
        covariances = self._tie(squares - outer(size, means)) / self._tie(size)[:, None, None]

        def raise_to_floor(covariances: Array) -> Array:
            # The exact maximum under the constraint, so the likelihood still never falls.
            values, vectors = each(xp.linalg.eigh, xp.nan_to_num(covariances))
            values = values + 0 * covariances.sum(axis=2)  # which puts any NaN back
            return vectors * xp.maximum(values, variance_floor())[:, None] @ vectors.mT

        clear = cholesky(covariances - variance_floor() * xp.eye(self._size))
        covariances = control.cond(xp.isnan(clear).any(), raise_to_floor, lambda c: c, covariances)
        return {"means": means, **whiten(covariances)}

    def degenerate(self, params: Params) -> Array:
        return (params["whiteners"] ** 2).sum(axis=(1, 2)) > 0.5 / variance_floor()

    def typical(self) -> Params:
        """Return the mean of each mean and precision, with the mean log determinant."""
        self = self._factorised()
        gaps = (special.digamma(self._bartlett_dofs() / 2) + math.log(2)).sum(axis=1)
        return {
            "means": self.centre,
            "whiteners": self.whiteners * xp.sqrt(self.dof)[:, None, None],
            "log_dets": self.log_dets - gaps,
        }

    def _effective(self) -> Params:
        """Return the parameters whose log likelihood is the expected one, for every row."""
        params = self.typical()
        return params | {"log_dets": params["log_dets"] + self._size / self.count}

    def expected_measured(self, rows: Array) -> Measured:
        typical = self.measured(self.typical(), rows)
        return typical._replace(distances=typical.distances + (self._size / self.count)[:, None])

    def expected_log_likelihood(self, rows: Array) -> Array:
        return self.log_likelihood(self._effective(), rows)

    def expected_log_density(self, stats: Array, sizes: Array | None = None) -> Array:
        params = self.typical()
        squares = (_quadratic_forms(params) * stats).sum(axis=1)
        peaks = (self._size * LOG_2PI + params["log_dets"]) * _counted(stats, sizes)
        return -(peaks + squares + self._size / self.count * stats[:, 0]).sum() / 2

    def log_predictive(self, rows: Array) -> Array:
        """Completed rows come one at a time, and their draws have no error of rounding."""
        self = self._factorised()
        params = {"means": self.centre, "whiteners": self.whiteners, "log_dets": self.log_dets}
        cost: Any = 0.0
        if (errors := self.cell_variances) is not None:  # the scatter grows by those first
            errors = errors[0] * self._present(rows)[:, 0] if self.is_completed else errors[0]
            whiteners, growth = whiten_sum(self.whiteners, errors)
            params |= {"whiteners": whiteners, "log_dets": self.log_dets + growth}
            cost = (self.dof * growth)[:, None] / 2
        size, log_dets, distances = self._measured(params, rows)
        widening = 1 + 1 / self.count[:, None]
        half = (self.dof[:, None] + 1 - self._size) / 2
        constant = log_rising(half, size / 2) - (log_dets + size * xp.log(math.pi * widening)) / 2
        return constant - cost - (half + size / 2) * xp.log1p(distances / widening)

    def _log_normalisers(self) -> Array:
        """Components that are tied share their covariance's term evenly."""
        log_dets = log_dets_of(cholesky(self.scatter)) if self.log_dets is None else self.log_dets
        wishart = special.gammaln(self._bartlett_dofs() / 2).sum(axis=1) - self.dof * log_dets / 2
        num_sharing = len(self.count) if self.is_tied else 1
        return wishart / num_sharing - self._size / 2 * xp.log(self.count)

    def component_marginals(self, stats: Array, sizes: Array | None = None) -> Array:
        constant = _counted(stats, sizes) * self._size / 2 * math.log(math.pi)
        posterior = self._conditioned(stats, sizes)
        return posterior._log_normalisers() - self._log_normalisers() - constant


@host_ready
class NormalInverseWishart(WishartFamily):
    """Each component has a covariance matrix of its own."""

    def update(self, row: Array, weights: Array) -> Self:
        """A rank-one change of the scatter is a rank-one change of its whitener."""
        if self.rounding is not None:  # whose errors are of full rank
            return self.condition(self.statistics(row[None], weights[:, None]))
        self = self._factorised()
        count = self.count + weights
        offsets = row[: self._size] - self.centre
        gain = weights * self.count / count
        whitened = xp.matvec(self.whiteners, offsets)
        root = xp.sqrt(1 + gain * (whitened**2).sum(axis=1))
        return self.replace(
            centre=self.centre + (weights / count)[:, None] * offsets,
            count=count,
            dof=self.dof + weights,
            scatter=self.scatter + outer(gain, offsets),
            whiteners=self.whiteners - outer(gain / (root * (root + 1)), whitened) @ self.whiteners,
            log_dets=self.log_dets + 2 * xp.log(root),
        )


def _counted(stats: Array, sizes: Array | None) -> Array:
    return (stats if sizes is None else sizes)[:, 0]


def _squared_distances(params: Params, rows: Array) -> Array:
    """Return |W (row - mean)|² for each component and row."""
    if len(rows) <= rows.shape[1]:
        return ((params["whiteners"] @ (rows.T - params["means"][:, :, None])) ** 2).sum(axis=1)
    return _quadratic_forms(params) @ products(rows)


def _quadratic_forms(params: Params) -> Array:
    """Return the factors of the `products` in each component's squared distance."""
    means = params["means"]
    whiteners = xp.broadcast_to(params["whiteners"], (*means.shape, means.shape[1]))
    return quadratic_forms(xp.concatenate([-whiteners @ means[:, :, None], whiteners], axis=2))

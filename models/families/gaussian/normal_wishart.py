"""Gaussian components with covariance matrices, under the normal-inverse-Wishart prior."""

import math
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import digamma, gammaln

from ...core.columns import Units
from ...core.prior import Params, Variables, site
from ...numerics.draws import bartlett
from ...numerics.matrices import diagonals_of, each, outer, stacked, whiten
from ..family import ratio, share_of
from ..hierarchical.learnable import Hyperparameters, Learnable
from . import missing_values
from .normal import (
    LOG_2PI,
    GaussianVariables,
    Rounded,
    covariances_in,
    packed_products,
    products,
    shared_sums,
    unpack_products,
    variance_floor,
)


class WishartFamily(GaussianVariables, Rounded, Learnable):
    """Σ ~ InverseWishart(dof, scatter) and μ | Σ ~ N(centre, Σ / count).

    There are G covariance matrices: K, or 1 when tied. Each is carried as a whitener W, any
    matrix with WᵀW = Σ⁻¹, and log det Σ, so that a pass over the rows factorises nothing.
    The scatter has its whitener too, once `condition` has worked it out.
    """

    centre: Array  # K, D
    count: Array  # K
    dof: Array  # G
    scatter: Array  # G, D, D
    whiteners: Any = None  # G, D, D
    log_dets: Any = None  # G
    rounding: Any = None  # 1, D

    tied: ClassVar[bool] = False
    shape_per_dof: ClassVar[float] = 0.5

    @property
    def _size(self) -> int:
        return self.centre.shape[1]

    def _pool(self, terms: Array) -> Array:
        """From a term for each component to one for each covariance matrix."""
        return terms.sum(axis=0, keepdims=True) if self.tied else terms

    def _factorised(self) -> Self:
        return self if self.whiteners is not None else self.replace(**whiten(self.scatter))

    def in_units(self, units: Units) -> Self:
        return self.replace(
            centre=units.apply(self.centre),
            scatter=covariances_in(self.scatter, units),
            rounding=self.rounding_in(units),
        )

    def with_hyperparameters(self, values: Hyperparameters) -> Self:
        prior = self.with_numbers(dof=values.dof, count=values.count)
        if values.scale is None:
            return prior
        dof = prior.dof[:, None, None]
        scale = whiten(values.scale)  # one factorisation serves all the components
        return prior.replace(
            scatter=dof * values.scale,
            whiteners=scale["whiteners"] * lax.rsqrt(dof),
            log_dets=scale["log_dets"] + self._size * jnp.log(prior.dof),
        )

    @property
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
        roots = each(jnp.linalg.cholesky, self.scatter)
        if self.tied:
            prior = dist.InverseWishart(self.dof[0], scale_tril=roots[0], validate_args=False)
            covariances = site("covariance", prior, *dims[1:])[None]
        else:
            covariances = site("covariances", stacked(dist.InverseWishart, self.dof, roots), *dims)
        scales = each(jnp.linalg.cholesky, covariances) / jnp.sqrt(self.count)[:, None, None]
        prior = stacked(dist.MultivariateNormal, self.centre, scales)
        return {"means": site("means", prior, *self.dims["means"]), **whiten(covariances)}

    def site_values(self, params: Params) -> dict[str, Array]:
        variables = self.variables(params)
        if self.tied:
            variables["covariance"] = variables.pop("covariances")[0]
        return variables

    def variables(self, params: Params) -> dict[str, Array]:
        roots = each(jnp.linalg.inv, params["whiteners"])
        return self._public(params["means"], roots @ roots.mT)

    def _public(self, means: Array, covariances: Array) -> dict[str, Array]:
        covariances = (covariances + covariances.mT) / 2
        shape = (*means.shape, self._size)
        return {"means": means, "covariances": jnp.broadcast_to(covariances, shape)}

    def parameters(self, variables: dict[str, Array]) -> Params:
        return {"means": variables["means"], **whiten(variables["covariances"][: len(self.dof)])}

    def with_missing(self, missing: np.ndarray) -> Self:
        """The most missing cells in a row, rounded up so that similar data share compiled code."""
        most = int(missing.sum(axis=1).max())
        return self.replace(max_missing=most and min(2 ** (most - 1).bit_length(), self._size))

    def encode(self, x: Array) -> Array:
        return missing_values.encode(x, self.max_missing) if self.max_missing else x

    def _measured(self, params: Params, rows: Array) -> tuple[Array | int, Array, Array]:
        """Of the cells that are there: their number, log determinant and squared distance."""
        means = params["means"]
        whiteners = params["whiteners"]
        log_dets = params["log_dets"][:, None]
        if not self.max_missing:
            return self._size, log_dets, _squared_distances(means, whiteners, rows)
        distances, more = missing_values.by_component(lambda one: one[:2], means, whiteners, rows)
        return self._present(rows).sum(axis=0), log_dets + more, distances

    def log_likelihood(self, params: Params, rows: Array) -> Array:
        size, log_dets, distances = self._measured(params, rows)
        return -(size * LOG_2PI + log_dets + distances + self._rounding_cost(params, rows)) / 2

    def _present(self, rows: Array) -> Array:
        """Which cells are there: D by N, or D by 1 if all are."""
        if self.max_missing:
            return missing_values.split(rows, self._size)[1]
        return jnp.ones((self._size, 1))

    def _rounding_cost(self, params: Params, rows: Array) -> Array | float:
        """What the errors of rounding add to a squared distance, on average."""
        if (errors := self.cell_variances) is None:
            return 0.0
        return ((params["whiteners"] ** 2).sum(axis=1) * errors) @ self._present(rows)

    def _with_rounding(self, stats: Array, rows: Array, responsibilities: Array) -> Array:
        if (errors := self.cell_variances) is None:
            return stats
        cells = responsibilities @ self._present(rows).T if self.max_missing else stats[:, :1]
        diagonal = np.flatnonzero(packed_products(np.eye(self._size + 1)))[1:]
        return stats.at[:, diagonal].add(cells * errors)

    def simulate(self, rng_key: Array, params: Params, labels: Array, given: Array) -> Array:
        roots = each(jnp.linalg.inv, params["whiteners"])
        noise = jax.random.normal(rng_key, (len(labels), self._size))
        owners = jnp.zeros_like(labels) if self.tied else labels
        # In batches, so that the gathered matrices never fill N by D by D.
        offsets = lax.map(lambda row: roots[row[0]] @ row[1], (owners, noise), batch_size=256)
        return params["means"][labels] + offsets

    def impute(
        self, rng_key: Array, params: Params, labels: Array, x: Array, given: Array
    ) -> Array:
        if not self.max_missing:
            return x
        own = (params["means"], params["whiteners"], self.encode(x))
        completed = missing_values.by_component(lambda one: one.completed(rng_key), *own)
        return completed[labels, jnp.arange(len(x))]

    def statistics(self, rows: Array, responsibilities: Array) -> Array:
        """With missing cells this serves only starts: a component's own column fills each."""
        if not self.max_missing:
            stats = shared_sums(responsibilities, products(rows))
            return self._with_rounding(stats, rows, responsibilities)
        x, present, _ = missing_values.split(rows, self._size)
        size = responsibilities @ present.T
        means = ratio(responsibilities @ x.T, size, 0)
        variances = (1 + responsibilities @ x.T**2 - size * means**2) / (1 + size)
        whiteners = jnp.eye(self._size) * lax.rsqrt(variances)[:, None]
        return self.statistics_at({"means": means, "whiteners": whiteners}, rows, responsibilities)

    def statistics_at(
        self, params: Params, rows: Array, responsibilities: Array, rng_key: Array | None = None
    ) -> Array:
        if not self.max_missing:
            return self.statistics(rows, responsibilities)
        # The components may share their noise, since a drawn row belongs to only one.
        summed = partial(missing_values.Conditional.statistics, rng_key=rng_key)
        own = (params["means"], params["whiteners"], rows, responsibilities)
        stats = missing_values.by_component(summed, *own)
        return self._with_rounding(stats, rows, responsibilities)

    def expected_statistics(self, rows: Array, responsibilities: Array) -> Array:
        return self.statistics_at(self._effective(), rows, responsibilities)

    def _moments(self, stats: Array) -> tuple[Array, Array, Array]:
        """Counts, sums and sums of outer products."""
        moments = unpack_products(stats)
        return stats[:, 0], moments[:, 0, 1:], moments[:, 1:, 1:]

    def _located(self, stats: Array) -> tuple[Array, Array]:
        """The posterior's centre and count."""
        size, sums, _ = self._moments(stats)
        count = self.count + size
        return (self.count[:, None] * self.centre + sums) / count[:, None], count

    def condition(self, stats: Array) -> Self:
        size, _, squares = self._moments(stats)
        centre, count = self._located(stats)
        gained = squares + outer(self.count, self.centre) - outer(count, centre)
        scatter = self.scatter + self._pool(gained)
        dof = self.dof + self._pool(size)
        return self.replace(centre=centre, count=count, dof=dof, scatter=scatter, **whiten(scatter))

    def _bartlett_dofs(self) -> Array:
        return self.dof[:, None] - jnp.arange(self._size)

    def draw(self, rng_key: Array) -> Params:
        self = self._factorised()
        gamma_key, normal_key = jax.random.split(rng_key)
        noise = jax.random.normal(normal_key, (len(self.count), self._size + 1, self._size))
        triangles, chi_squared = bartlett(gamma_key, self.dof, noise[: len(self.dof), 1:])
        # The whitener W of a scatter S has the inverse S Wᵀ, which spares a factorisation.
        solved = each(lambda one: solve_triangular(one, jnp.eye(self._size)), triangles)
        return {
            "means": self._means(self.scatter @ self.whiteners.mT @ solved, noise[:, 0]),
            "whiteners": triangles @ self.whiteners,
            "log_dets": self.log_dets - jnp.log(chi_squared).sum(axis=1),
        }

    def _means(self, roots: Array, noise: Array) -> Array:
        return self.centre + jnp.matvec(roots, noise) / jnp.sqrt(self.count)[:, None]

    def mode(self) -> Params:
        power = self.dof + self._size + 1 + self._pool(jnp.ones_like(self.count))
        return {"means": self.centre, **whiten(self.scatter / power[:, None, None])}

    def mean(self) -> dict[str, Array]:
        excess = jnp.maximum(self.dof - self._size - 1, 0)
        return self._public(self.centre, self.scatter / excess[:, None, None])

    def estimate(self, stats: Array) -> Params:
        size, sums, squares = self._moments(stats)
        means = sums / size[:, None]
        covariances = self._pool(squares - outer(size, means)) / self._pool(size)[:, None, None]

        def raise_to_floor(covariances: Array) -> Array:
            # The exact maximum under the constraint, so the likelihood still never falls.
            values, vectors = each(jnp.linalg.eigh, covariances)
            return vectors * jnp.maximum(values, variance_floor())[:, None] @ vectors.mT

        clear = each(jnp.linalg.cholesky, covariances - variance_floor() * jnp.eye(self._size))
        covariances = lax.cond(jnp.isnan(clear).any(), raise_to_floor, lambda c: c, covariances)
        return {"means": means, **whiten(covariances)}

    def degenerate(self, params: Params) -> Array:
        return (params["whiteners"] ** 2).sum(axis=(1, 2)) > 0.5 / variance_floor()

    def _effective(self) -> Params:
        """The parameters whose log likelihood is the expected one, as a function of the row."""
        self = self._factorised()
        log_dets = self.log_dets - (digamma(self._bartlett_dofs() / 2) + math.log(2)).sum(axis=1)
        return {
            "means": self.centre,
            "whiteners": self.whiteners * jnp.sqrt(self.dof)[:, None, None],
            "log_dets": log_dets + self._size / self.count,
        }

    def expected_log_likelihood(self, rows: Array) -> Array:
        return self.log_likelihood(self._effective(), rows)

    def log_predictive(self, rows: Array) -> Array:
        self = self._factorised()
        params = {"means": self.centre, "whiteners": self.whiteners, "log_dets": self.log_dets}
        cost: Any = 0.0
        if (errors := self.cell_variances) is not None:  # the scatter grows by those first
            params |= whiten(self.scatter + jnp.diag(errors[0]))
            cost = (self.dof * (params["log_dets"] - self.log_dets))[:, None] / 2
        size, log_dets, distances = self._measured(params, rows)
        widening = 1 + 1 / self.count[:, None]
        half = (self.dof[:, None] + 1 - self._size) / 2
        power = half + size / 2
        constant = (
            gammaln(power) - gammaln(half) - (log_dets + size * jnp.log(math.pi * widening)) / 2
        )
        return constant - cost - power * jnp.log1p(distances / widening)

    def _log_normaliser(self) -> Array:
        dofs = self._bartlett_dofs()
        wishart = gammaln(dofs / 2).sum() - (self.dof * self._factorised().log_dets).sum() / 2
        return wishart - self._size / 2 * jnp.log(self.count).sum()

    def log_marginal(self, stats: Array) -> Array:
        constant = stats[:, 0].sum() * self._size / 2 * math.log(math.pi)
        return self.condition(stats)._log_normaliser() - self._log_normaliser() - constant

    def residuals(self, params: Variables, values: np.ndarray) -> np.ndarray:
        """Each cell's, given those before it in its row."""
        found = values - params["means"]
        patterns, kinds = np.unique(~np.isnan(found), axis=0, return_inverse=True)
        for kind, present in enumerate(patterns):
            cells = np.ix_(kinds.ravel() == kind, present)
            root = np.linalg.cholesky(params["covariances"][np.ix_(present, present)])
            found[cells] = np.linalg.solve(root, found[cells].T).T
        return found

    def prior_shares(self, params: Variables, sizes: np.ndarray) -> np.ndarray:
        own = slice(len(sizes))
        rows = self.dof[own] - self._size - 1 + (sizes.sum() if self.tied else sizes)
        spread = (diagonals_of(self.scatter[own]) / diagonals_of(params["covariances"])).max((1, 2))
        return np.maximum(share_of(self.count, sizes), spread / np.maximum(rows, spread))


class NormalInverseWishart(WishartFamily):
    """A covariance matrix for each component."""

    def update(self, row: Array, weights: Array) -> Self:
        """A rank-one change of the scatter is a rank-one change of its whitener."""
        if self.rounding is not None:  # whose errors are of full rank
            return super().update(row, weights)
        self = self._factorised()
        count = self.count + weights
        offsets = row - self.centre
        gain = weights * self.count / count
        whitened = jnp.matvec(self.whiteners, offsets)
        root = jnp.sqrt(1 + gain * (whitened**2).sum(axis=1))
        return self.replace(
            centre=self.centre + (weights / count)[:, None] * offsets,
            count=count,
            dof=self.dof + weights,
            scatter=self.scatter + outer(gain, offsets),
            whiteners=self.whiteners - outer(gain / (root * (root + 1)), whitened) @ self.whiteners,
            log_dets=self.log_dets + 2 * jnp.log(root),
        )

    def for_numba(self) -> tuple:
        from ..numba_posteriors.gaussian import GaussianPosterior

        errors = np.zeros(self._size) if self.rounding is None else self.cell_variances
        return GaussianPosterior.of(self.centre, self.count, self.dof, self.scatter, errors)


def _squared_distances(means: Array, whiteners: Array, rows: Array) -> Array:
    """|W (row - mean)|² for each component and row."""
    size = means.shape[1]
    if len(rows) <= size:
        return ((whiteners @ (rows.T - means[:, :, None])) ** 2).sum(axis=1)
    whiteners = jnp.broadcast_to(whiteners, (*means.shape, size))
    affine = jnp.concatenate([-whiteners @ means[:, :, None], whiteners], axis=2)
    first, second = np.triu_indices(size + 1)
    return (affine.mT @ affine)[:, first, second] * (1 + (first != second)) @ products(rows)

"""Gaussian components with diagonal or spherical covariance matrices."""

import math
from typing import Any, ClassVar, Self

import numpy as np
import numpyro.distributions as dist
from jax import Array

from ...core.columns import Units
from ...core.prior import Params, Variables, host_ready, site
from ...numerics.backend import of_each_cell, random, special, xp
from ...numerics.draws import gamma
from ...numerics.matrices import diagonals_of
from ..family import ratio, share_of
from ..hierarchical.learnable import Hyperparameters, Learnable
from .normal import (
    GaussianVariables,
    SeparateColumns,
    diagonal_draw,
    split_powers,
    variance_floor,
)


@host_ready
class NormalInverseGamma(GaussianVariables, SeparateColumns, Learnable):
    """σ² ~ InverseGamma(dof / 2, scatter / 2) and μ | σ² ~ N(centre, σ² / count).

    A component has G variances: D, or 1 when it is spherical.
    """

    centre: Array  # K, D
    count: Array  # K, 1; or K, D after rows with missing cells
    dof: Array  # K, G
    scatter: Array  # K, G
    rounding: Any = None  # 1, D

    shape_per_dof: ClassVar[float] = 0.5
    numba_kind: ClassVar[str] = "diagonal"

    @property
    def diagonal_variables(self) -> tuple[str, ...]:
        return ("covariances",)

    @property
    def has_numba_posterior(self) -> bool:
        return self._span == 1

    @property
    def _span(self) -> int:
        """The number of columns that share a variance."""
        return self.centre.shape[1] // self.dof.shape[1]

    def _pool(self, terms: Array) -> Array:
        """From terms for the columns (the second axis, which may be shared) to the variances'."""
        if self._span == 1:
            return terms
        return terms.sum(axis=1, keepdims=True) * (self._span // terms.shape[1])

    def in_units(self, units: Units) -> Self:
        return self.replace(
            centre=units.apply(self.centre),
            scatter=self.convert_scale(self.scatter, units),
            rounding=self.rounding_in(units),
        )

    def with_hyperparameters(self, values: Hyperparameters) -> Self:
        prior = self.with_numbers(dof=values.dof, count=values.count)
        return prior if values.scale is None else prior.replace(scatter=prior.dof * values.scale)

    @property
    def gamma_shapes(self) -> Array:
        return self.dof / 2

    def precisions(self, params: Params) -> Array:
        return 1 / params["variances"]

    def expected_precisions(self) -> Array:
        return self.dof / self.scatter

    def convert_scale(self, scale: Any, units: Units) -> Any:
        return scale / (units.scale if self.dof.shape[1] > 1 else units.scale[0]) ** 2

    def sites(self) -> Params:
        prior = dist.InverseGamma(self.dof / 2, self.scatter / 2)
        variances = site("variances", prior, "component", "variance")
        prior = dist.Normal(self.centre, xp.sqrt(variances / self.count))
        return {"means": site("means", prior, *self.dims["means"]), "variances": variances}

    def variables(self, params: Params) -> dict[str, Array]:
        variances = xp.broadcast_to(params["variances"], params["means"].shape)
        return {"means": params["means"], "covariances": variances[:, :, None]}

    def parameters(self, variables: dict[str, Array]) -> Params:
        variances = diagonals_of(variables["covariances"])[:, :, 0]
        return {"means": variables["means"], "variances": variances[:, : self.dof.shape[1]]}

    def log_likelihood(self, params: Params, rows: Array) -> Array:
        return self.log_density(params["means"], params["variances"], rows)

    def simulate(self, rng_key: Array, params: Params, labels: Array, given: Array) -> Array:
        return diagonal_draw(rng_key, params["means"][labels], params["variances"][labels])

    def condition(self, stats: Array) -> Self:
        size, sums, squares = split_powers(stats, self.centre.shape[1])
        count = self.count + size
        centre = (self.count * self.centre + sums) / count
        scatter = self.scatter + self._pool(
            squares + self.count * self.centre**2 - count * centre**2
        )
        dof = self.dof + self._pool(size)
        return self.replace(centre=centre, count=count, dof=dof, scatter=scatter)

    def draw(self, rng_key: Array) -> Params:
        variance_key, mean_key = random.split(rng_key)
        variances = 1 / gamma(variance_key, self.dof / 2, self.scatter / 2)
        means = diagonal_draw(mean_key, self.centre, variances / self.count)
        return {"means": means, "variances": variances}

    def mode(self) -> Params:
        return {"means": self.centre, "variances": self.scatter / (self.dof + 2 + self._span)}

    def mean(self) -> dict[str, Array]:
        variances = self.scatter / xp.maximum(self.dof - 2, 0)
        return self.variables({"means": self.centre, "variances": variances})

    def estimate(self, stats: Array) -> Params:
        size, sums, squares = split_powers(stats, self.centre.shape[1])
        means = ratio(sums, size, 0)
        variances = ratio(self._pool(squares - sums * means), self._pool(size), 1)
        return {"means": means, "variances": xp.maximum(variances, variance_floor())}

    def degenerate(self, params: Params) -> Array:
        return params["variances"].min(axis=1) < 2 * variance_floor()

    def _expected_natural(self) -> Array:
        jensen_gap = xp.log(self.dof / 2) - of_each_cell(special.digamma, self.dof / 2)
        return self.natural(self.centre, self.scatter / self.dof, jensen_gap + 1 / self.count)

    def expected_log_likelihood(self, rows: Array) -> Array:
        return self._expected_natural() @ self.powers(rows)

    def expected_log_density(self, stats: Array) -> Array:
        return (self._expected_natural() * stats).sum()

    def log_predictive(self, rows: Array) -> Array:
        present, x = self.cells(rows)
        present = present[None] if self.max_missing else xp.ones((1, 1, 1))
        scatter = self.scatter[:, :, None]
        half = self.dof[:, :, None] / 2
        power = half + self._pool(present) / 2
        constant = special.gammaln(power) - special.gammaln(half)
        if (errors := self.cell_variances) is not None:  # the scatter grows by those first
            growth = self._pool(present * errors[:, :, None])
            constant = constant - half * xp.log1p(growth / scatter)
            scatter = scatter + growth
        widths = scatter * (1 + 1 / self.count)[:, :, None]
        constant = constant - self._pool(present * xp.log(math.pi * widths)) / 2
        distances = self._pool(present * (x - self.centre[:, :, None]) ** 2 / widths)
        return (constant - power * xp.log1p(distances)).sum(axis=1)

    def _log_normalisers(self) -> Array:
        terms = of_each_cell(special.gammaln, self.dof / 2) - self.dof / 2 * xp.log(self.scatter)
        return (terms - self._pool(xp.log(self.count)) / 2).sum(axis=1)

    def component_marginals(self, stats: Array) -> Array:
        size = split_powers(stats, self.centre.shape[1])[0]
        constant = size.mean(axis=1) * self.centre.shape[1] / 2 * math.log(math.pi)
        return self.condition(stats)._log_normalisers() - self._log_normalisers() - constant

    def log_marginal(self, stats: Array) -> Array:
        return self.component_marginals(stats).sum()

    def residuals(self, params: Variables, values: np.ndarray) -> np.ndarray:
        return (values - params["means"]) / diagonals_of(params["covariances"])[:, 0] ** 0.5

    def prior_shares(self, params: Variables, sizes: np.ndarray) -> np.ndarray:
        own = slice(len(sizes))
        rows = self.dof[own] - 2 + self._span * sizes[:, None]
        spread = self.scatter[own] / diagonals_of(params["covariances"])[:, :, 0]
        return np.maximum(share_of(self.count, sizes), (spread / np.maximum(rows, spread)).max(1))

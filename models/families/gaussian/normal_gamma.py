"""Gaussian components with diagonal or spherical covariance matrices."""

import math
from typing import Any, ClassVar, Self

import numpyro.distributions as dist
from jax import Array

from ...core.columns import Units
from ...core.prior import Params, host_ready, site
from ...numerics.backend import of_each_cell, random, special, xp
from ...numerics.dirichlet import log_rising
from ...numerics.draws import gamma
from ...numerics.matrices import diagonals_of
from ..family import attached
from ..hierarchical.learnable import Hyperparameters, Learnable, with_numbers
from ..missing import ratio
from .critics import DiagonalCritic
from .normal import (
    LOG_2PI,
    GaussianVariables,
    Measured,
    SeparateColumns,
    diagonal_draw,
    split_powers,
    variance_floor,
)


@host_ready
class NormalInverseGamma(GaussianVariables, SeparateColumns, Learnable):
    """σ² ~ InverseGamma(dof / 2, scatter / 2) and μ | σ² ~ N(centre, σ² / count).

    A component has G variances: D, or 1 when it is spherical. If they are tied, `dof` and
    `scatter` have one line for all components. For `sizes`, see `WishartFamily`.
    """

    centre: Array  # K, D
    count: Array  # K, 1; or K, D after rows with missing cells
    dof: Array  # K, G
    scatter: Array  # K, G
    rounding: Any = None  # 1, D

    is_tied: ClassVar[bool] = False
    shape_per_dof: ClassVar[float] = 0.5
    critic = attached(DiagonalCritic)

    @property
    def diagonal_variables(self) -> tuple[str, ...]:
        return ("covariances",)

    @property
    def span(self) -> int:
        """The number of columns that share a variance."""
        return self.centre.shape[1] // self.dof.shape[1]

    def _pool(self, terms: Array) -> Array:
        """From terms for the columns (the second axis, which may be shared) to the variances'."""
        if self.span == 1:
            return terms
        return terms.sum(axis=1, keepdims=True) * (self.span // terms.shape[1])

    def _tie(self, terms: Array) -> Array:
        """From terms for the components to those of the lines of variances."""
        return terms.sum(axis=0, keepdims=True) if self.is_tied else terms

    def in_units(self, units: Units) -> Self:
        return self.replace(
            centre=units.apply(self.centre),
            scatter=self.convert_scale(self.scatter, units),
            rounding=self.rounding_in(units),
        )

    def with_hyperparameters(self, values: Hyperparameters) -> Self:
        prior = with_numbers(self, dof=values.dof, count=values.count)
        return prior if values.scale is None else prior.replace(scatter=prior.dof * values.scale)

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

    def num_parameters(self) -> int:
        return self.centre.size + self.dof.size

    def variables(self, params: Params) -> dict[str, Array]:
        variances = xp.broadcast_to(params["variances"], params["means"].shape)
        return {"means": params["means"], "covariances": variances[:, :, None]}

    def parameters(self, variables: dict[str, Array]) -> Params:
        variances = diagonals_of(variables["covariances"])[:, :, 0]
        lines = slice(1 if self.is_tied else None)
        return {"means": variables["means"], "variances": variances[lines, : self.dof.shape[1]]}

    def log_likelihood(self, params: Params, rows: Array) -> Array:
        return self.log_density(params["means"], params["variances"], rows)

    def measured(self, params: Params, rows: Array, penalty: Array | float = 0) -> Measured:
        present = self.cells(rows)[0]
        logs = xp.broadcast_to(xp.log(params["variances"]), params["means"].shape)
        num_cells = self._by_row(xp.ones_like(logs[:1]), present)
        log_dets = self._by_row(logs, present)
        scores = self.log_density(params["means"], params["variances"], rows, penalty)
        distances = xp.maximum(-2 * scores - num_cells * LOG_2PI - log_dets, 0)
        return Measured(num_cells, log_dets, distances)

    def _by_row(self, terms: Array, present: Array) -> Array:
        """The sums of terms for the columns, over each row's cells."""
        return terms @ present if self.max_missing else terms.sum(axis=1, keepdims=True)

    def simulate(self, rng_key: Array, params: Params, labels: Array, given: Array) -> Array:
        variances = params["variances"] if self.is_tied else params["variances"][labels]
        return diagonal_draw(rng_key, params["means"][labels], variances)

    def expected_cells(self, params: Params, labels: Array, x: Array) -> Array:
        """The mean of each missing cell, given its row's label and other cells."""
        return params["means"][labels]

    def statistics_at(
        self,
        params: Params,
        rows: Array,
        responsibilities: Array,
        rng_key: Array | None = None,
        scales: Array | None = None,
    ) -> Array:
        weights = responsibilities if scales is None else responsibilities * scales
        return self.statistics(rows, weights)

    def sizes(self, rows: Array, responsibilities: Array) -> Array:
        """K by D."""
        counts = responsibilities @ self.cells(rows)[0].T
        return xp.broadcast_to(counts, (len(counts), self.centre.shape[1]))

    def unweighted(self, stats: Array, sizes: Array) -> Array:
        """Those of plain rows that have the same means and scatter."""
        size, sums, squares = split_powers(stats, self.centre.shape[1])
        means = ratio(sums, size, 0)
        return xp.hstack([sizes, sizes * means, squares + (sizes - size) * means**2])

    def condition(self, stats: Array, sizes: Array | None = None) -> Self:
        size, sums, squares = split_powers(stats, self.centre.shape[1])
        count = self.count + size
        centre = (self.count * self.centre + sums) / count
        gained = squares + self.count * self.centre**2 - count * centre**2
        scatter = self.scatter + self._tie(self._pool(gained))
        dof = self.dof + self._tie(self._pool(size if sizes is None else sizes))
        return self.replace(centre=centre, count=count, dof=dof, scatter=scatter)

    def draw(self, rng_key: Array) -> Params:
        variance_key, mean_key = random.split(rng_key)
        variances = 1 / gamma(variance_key, self.dof / 2, self.scatter / 2)
        means = diagonal_draw(mean_key, self.centre, variances / self.count)
        return {"means": means, "variances": variances}

    def mode(self) -> Params:
        num_means = self._tie(xp.full((len(self.centre), 1), self.span))
        return {"means": self.centre, "variances": self.scatter / (self.dof + 2 + num_means)}

    def mean(self) -> dict[str, Array]:
        variances = self.scatter / xp.maximum(self.dof - 2, 0)
        return self.variables({"means": self.centre, "variances": variances})

    def estimate(self, stats: Array) -> Params:
        size, sums, squares = split_powers(stats, self.centre.shape[1])
        means = ratio(sums, size, 0)
        scatter, cells = (self._tie(self._pool(one)) for one in (squares - sums * means, size))
        variances = ratio(scatter, cells, 1)
        return {"means": means, "variances": xp.maximum(variances, variance_floor())}

    def degenerate(self, params: Params) -> Array:
        return params["variances"].min(axis=1) < 2 * variance_floor()

    def typical(self) -> Params:
        """The mean of each mean and precision."""
        return {"means": self.centre, "variances": self.scatter / self.dof}

    @property
    def _jensen_gap(self) -> Array:
        """What the mean log variance has over the log of the `typical` one."""
        return xp.log(self.dof / 2) - of_each_cell(special.digamma, self.dof / 2)

    def _expected_natural(self) -> Array:
        return self.natural(self.centre, self.scatter / self.dof, self._jensen_gap + 1 / self.count)

    def expected_measured(self, rows: Array) -> Measured:
        found = self.measured(self.typical(), rows, 1 / self.count)
        gaps = xp.broadcast_to(self._jensen_gap, self.centre.shape)
        return found._replace(log_dets=found.log_dets + self._by_row(gaps, self.cells(rows)[0]))

    def expected_log_likelihood(self, rows: Array) -> Array:
        return self._expected_natural() @ self.powers(rows)

    def expected_log_density(self, stats: Array, sizes: Array | None = None) -> Array:
        total = (self._expected_natural() * stats).sum()
        if sizes is None:
            return total
        peaks = LOG_2PI + xp.log(self.scatter / self.dof) + self._jensen_gap
        return total - ((sizes - split_powers(stats, sizes.shape[1])[0]) * peaks).sum() / 2

    def log_predictive(self, rows: Array) -> Array:
        present, x = self.cells(rows)
        present = present[None] if self.max_missing else xp.ones((1, 1, 1))
        scatter = self.scatter[:, :, None]
        half = self.dof[:, :, None] / 2
        added = self._pool(present) / 2
        constant = log_rising(half, added)
        if (errors := self.cell_variances) is not None:  # the scatter grows by those first
            growth = self._pool(present * errors[:, :, None])
            constant = constant - half * xp.log1p(growth / scatter)
            scatter = scatter + growth
        widths = scatter * (1 + 1 / self.count)[:, :, None]
        constant = constant - self._pool(present * xp.log(math.pi * widths)) / 2
        distances = self._pool(present * (x - self.centre[:, :, None]) ** 2 / widths)
        return (constant - (half + added) * xp.log1p(distances)).sum(axis=1)

    def _log_normalisers(self) -> Array:
        terms = of_each_cell(special.gammaln, self.dof / 2) - self.dof / 2 * xp.log(self.scatter)
        terms = terms / (len(self.centre) if self.is_tied else 1)
        return (terms - self._pool(xp.log(self.count)) / 2).sum(axis=1)

    def component_marginals(self, stats: Array, sizes: Array | None = None) -> Array:
        """Components that are tied share their variances' terms evenly."""
        size = split_powers(stats, self.centre.shape[1])[0] if sizes is None else sizes
        constant = size.mean(axis=1) * self.centre.shape[1] / 2 * math.log(math.pi)
        return self.condition(stats, sizes)._log_normalisers() - self._log_normalisers() - constant

    def log_marginal(self, stats: Array) -> Array:
        return self.component_marginals(stats).sum()

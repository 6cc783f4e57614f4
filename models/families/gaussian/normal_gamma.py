"""Gaussian components with diagonal or spherical covariance matrices."""

import math
from typing import Any, Self

import numpyro.distributions as dist
from jax import Array

from ...core.columns import Units
from ...core.prior import Params, host_ready, site
from ...numerics.backend import of_each_cell, random, special, xp
from ...numerics.dirichlet import log_rising
from ...numerics.draws import gamma
from ...numerics.matrices import diagonals_of
from ..family import attached
from ..missing import ratio
from .critics import DiagonalCritic
from .normal import (
    LOG_2PI,
    ConjugateGaussian,
    Measured,
    SeparateVariances,
    diagonal_draw,
    split_powers,
)


@host_ready
class NormalInverseGamma(ConjugateGaussian, SeparateVariances):
    """σ² ~ InverseGamma(dof / 2, scatter / 2) and μ | σ² ~ N(centre, σ² / count).

    `dof` and `scatter` have a column for each variance: D, or 1 when it is spherical. If they are
    tied, they have one line for all components. `count` is K by 1, or by D after missing cells.
    """

    rounding: Any = None  # 1, D

    variance_site = ("shared_variances", "variance")
    critic = attached(DiagonalCritic)

    @property
    def diagonal_variables(self) -> tuple[str, ...]:
        return ("covariances",)

    @property
    def span(self) -> int:
        """Count the columns that share a variance."""
        return self._size // self.dof.shape[1]

    def _pool(self, terms: Array) -> Array:
        """Sum the terms of the columns that share a variance. One term may stand for all."""
        if self.span == 1:
            return terms
        return terms.sum(axis=1, keepdims=True) * (self.span // terms.shape[1])

    def convert_scale(self, scale: Any, units: Units) -> Any:
        return scale / (units.scale if self.dof.shape[1] > 1 else units.scale[0]) ** 2

    def sites(self) -> Params:
        variances = self._variances(self.dof / 2, self.scatter / 2)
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

    def measured(self, params: Params, rows: Array, penalty: Array | float = 0) -> Measured:
        present = self.cells(rows)[0]
        logs = xp.broadcast_to(xp.log(params["variances"]), params["means"].shape)
        num_cells = self._by_row(xp.ones_like(logs[:1]), present)
        log_dets = self._by_row(logs, present)
        scores = self.log_density(params["means"], params["variances"], rows, penalty)
        distances = xp.maximum(-2 * scores - num_cells * LOG_2PI - log_dets, 0)
        return Measured(num_cells, log_dets, distances)

    def _by_row(self, terms: Array, present: Array) -> Array:
        """Sum terms for the columns over each row's cells."""
        return terms @ present if self.max_missing else terms.sum(axis=1, keepdims=True)

    def expected_cells(self, params: Params, labels: Array, x: Array) -> Array:
        """Return the mean of each missing cell, given its row's label and other cells."""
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
        """Count each component's cells: K by D."""
        counts = responsibilities @ self.cells(rows)[0].T
        return xp.broadcast_to(counts, (len(counts), self._size))

    def unweighted(self, stats: Array, sizes: Array) -> Array:
        """Return the statistics of plain rows that have the same means and scatter."""
        size, sums, squares = split_powers(stats, self._size)
        means = ratio(sums, size, 0)
        return xp.hstack([sizes, sizes * means, squares + (sizes - size) * means**2])

    def condition(self, stats: Array, sizes: Array | None = None) -> Self:
        size, sums, squares = split_powers(stats, self._size)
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

    def typical(self) -> Params:
        """Return the mean of each mean and precision."""
        return {"means": self.centre, "variances": self.scatter / self.dof}

    def _expected_natural(self) -> Array:
        return self.natural(self.centre, self.scatter / self.dof, self._jensen_gap + 1 / self.count)

    def expected_measured(self, rows: Array) -> Measured:
        typical = self.measured(self.typical(), rows, 1 / self.count)
        gaps = xp.broadcast_to(self._jensen_gap, self.centre.shape)
        return typical._replace(log_dets=typical.log_dets + self._by_row(gaps, self.cells(rows)[0]))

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
        size = split_powers(stats, self._size)[0] if sizes is None else sizes
        constant = size.mean(axis=1) * self._size / 2 * math.log(math.pi)
        return self.condition(stats, sizes)._log_normalisers() - self._log_normalisers() - constant

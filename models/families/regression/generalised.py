"""What Poisson and logistic regression share: a log likelihood of y η - size b(η).

There η is the linear predictor, b the family's cumulant, and the size an exposure or a number of
trials. No statistics are sufficient, so each update is a Newton step from the last coefficients.
"""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import jax
import numpy as np
import numpyro.distributions as dist
from jax import Array

from ....data.table import Table
from ...core.arguments import check_numbers, namespace, spread
from ...core.columns import Columns, Units
from ...core.design import Design, common, measured_from
from ...core.immutable import static
from ...core.prior import Params, site
from ...numerics import newton
from ...numerics.backend import is_on_host, on_host, random, set_at, xp
from ...numerics.newton import Expansion, Quadratic
from ..counts import check_counts
from ..family import Family, attached
from ..gaussian.normal import products, shared_sums, unpack_products
from ..missing import with_presence
from ..steps import LocalStatistics, Revisit, first
from .normal import CoefficientNormal, shares_of
from .roles import Regression, Roles
from .separation import GeneralisedCritic

_PRIOR_SD = 2.5


class CountRoles(Roles):
    discrete = True

    @property
    def measures_bulk(self) -> bool:
        return True

    def check(self, table: Table, dtype: str) -> None:
        check_counts(self.family, table, 1, dtype)


class GeneralisedLinear(LocalStatistics, Family):
    """This is the expanded prior: independent normals, with the intercept's stated at `centre`.

    An encoded row is the response, the size, the log likelihood's constant, and its design: a 1,
    and the P - 1 covariates measured from `centre`. A missing response is one of size 0.
    """

    centre: Array  # 1, P - 1
    location: Array  # K, P
    sd: Array  # K, P
    design: Design = static()
    fixed_size: int = static()
    posterior: Any = None  # the `CoefficientNormal` of a variational factor

    dims: ClassVar[dict[str, tuple[str, ...]]] = {"coefficients": ("component", "coefficient")}
    critic = attached(GeneralisedCritic)

    # What a subclass says of its distribution

    has_trials: ClassVar[bool] = False  # whether a response is at most its size

    def cumulant(self, predictors: Array) -> Array:
        """Return b(η)."""
        raise NotImplementedError

    @staticmethod
    def moments(predictors: Array) -> tuple[Array, Array]:
        """Return the two derivatives of b, which are the mean and the variance at a size of 1."""
        raise NotImplementedError

    def constants(self, response: Array, sizes: Array) -> Array:
        raise NotImplementedError

    def observed_predictors(self, response: Array, sizes: Array) -> Array:
        """Return the η that each row suggests by itself, kept finite."""
        raise NotImplementedError

    def responses(self, rng_key: Array, predictors: Array, sizes: Array) -> Array:
        raise NotImplementedError

    def reach(self, point: Array) -> Array | float:
        """Return the length of a step over which the curvature may change by a factor of e."""
        return 1.0

    # Units, sites and rows

    @property
    def is_tied(self) -> bool:
        return bool(self.design.shared.any())

    def in_units(self, units: Units) -> Self:
        terms = self.design.units(units)
        return self.replace(
            centre=(self.centre - terms.shift[1:]) / terms.scale[1:],
            location=self.location * terms.scale,
            sd=self.sd * terms.scale,
        )

    def convert(self, variables: dict[str, Any], units: Units) -> dict[str, Any]:
        return {"coefficients": self.design.convert(variables["coefficients"], units)}

    def params_of(self, centred: Array) -> Params:
        return {"coefficients": measured_from(centred, -self.centre)}

    def centred(self, params: Params) -> Array:
        return measured_from(params["coefficients"], self.centre)

    @property
    def _sites(self) -> dict[str, tuple[Any, ...]]:
        """Give each site its place among the coefficients, and its dimensions."""
        shared = self.design.shared
        sites: dict[str, tuple[Any, ...]] = {"intercepts": ((slice(None), 0), "component")}
        if (slopes := np.flatnonzero(~shared)[1:]).size:
            sites["slopes"] = ((slice(None), slopes), "component", "slope")
        if shared.any():
            sites["shared_slopes"] = ((0, np.flatnonzero(shared)), "shared_slope")
        return sites

    def sites(self) -> Params:
        centred = xp.zeros(self.location.shape)
        for name, (place, *dims) in self._sites.items():
            value = site(name, dist.Normal(self.location[place], self.sd[place]), *dims)
            centred = set_at(centred, (slice(None), place[1]), value)
        return self.params_of(centred)

    def site_values(self, params: Params) -> dict[str, Array]:
        return {name: self.centred(params)[place] for name, (place, *_) in self._sites.items()}

    def num_parameters(self) -> int:
        return round(len(self.location) * shares_of(self.design.shared, len(self.location)).sum())

    def sizes(self, x: Any) -> Any:
        place = self.design.size_position
        return namespace(x).full(len(x), 1.0 * self.fixed_size) if place is None else x[:, place]

    def encode(self, x: Array) -> Array:
        present, response = with_presence(x[:, 0])
        sizes = self.sizes(x)
        constants = present * self.constants(response, sizes)
        leading = xp.stack([response, present * sizes, constants, xp.ones_like(response)], 1)
        return xp.hstack([leading, self.design.covariates(x) - self.centre])

    def coordinates(self, x: Array) -> Array:
        """Return what each row says of each coefficient, against one regression for all rows."""
        rows = self.encode(x)
        unshared = self.design._replace(is_shared=(False,) * len(self.design.positions))
        line = first(self).replace(design=unshared)._first_lines(rows, xp.ones((1, len(x))))
        errors = self.observed_predictors(rows[:, 0], rows[:, 1]) - predictors_of(line, rows)[0]
        errors = xp.where(rows[:, 1] > 0, errors, xp.nan)[:, None]
        covariates = xp.clip(design_of(rows)[1:][~self.design.shared[1:]].T, -2, 2)
        return xp.hstack([xp.tile(errors, 1 + covariates.shape[1]), errors * covariates])

    def log_likelihood(self, params: Params, rows: Array) -> Array:
        return self._levels(predictors_of(self.centred(params), rows), rows)

    def _levels(self, predictors: Array, rows: Array) -> Array:
        levels = rows[:, 0] * predictors
        levels -= rows[:, 1] * self.cumulant(predictors)
        levels += rows[:, 2]
        return levels

    def simulate(self, rng_key: Array, params: Params, labels: Array, given: Array) -> Array:
        x = self.design.of_given(given)
        predictors = measured_from(params["coefficients"][labels], self.design.covariates(x))[:, 0]
        return self.responses(rng_key, predictors, self.sizes(x))[:, None]

    # Statistics

    def expansion(
        self, point: Array, rows: Array, shares: Array, terms: tuple[Array | None, Array, Array]
    ) -> Expansion:
        """Sum each row's level, if that is needed, and its slope and curvature in η."""
        levels, slopes, curvatures = terms
        count = shares.sum(axis=1)
        level = 0 * count if levels is None else (shares * levels).sum(axis=1)
        design = design_of(rows)
        if is_on_host():  # where gathering the products would take longer than all the rest
            curvature = xp.stack([design * line @ design.T for line in shares * curvatures])
        else:
            curvature = unpack_products(shared_sums(shares * curvatures, products(design[1:].T)))
        gradient = shared_sums(shares * slopes, design)
        return Expansion(count, count[:, None] * point, level, gradient, curvature)

    def _first_lines(self, rows: Array, responsibilities: Array) -> Array:
        """Fit the predictors that the rows suggest by weighted least squares, under the prior."""
        targets = self.observed_predictors(rows[:, 0], rows[:, 1])
        weights = rows[:, 1] * self.moments(targets)[1]
        origin = xp.zeros((len(responsibilities), self.location.shape[1]))
        stats = self.expansion(origin, rows, responsibilities, (None, weights * targets, weights))
        return self._solved(self._with_prior(stats)).means

    def statistics(self, rows: Array, responsibilities: Array) -> Expansion:
        return self._around(self._first_lines(rows, responsibilities), rows, responsibilities, True)

    def statistics_at(
        self, params: Params, rows: Array, responsibilities: Array, rng_key: Array | None = None
    ) -> Expansion:
        return self._around(self.centred(params), rows, responsibilities, rng_key is not None)

    def _around(
        self, point: Array, rows: Array, responsibilities: Array, with_level: bool
    ) -> Expansion:
        predictors = predictors_of(point, rows)
        means, variances = (rows[:, 1] * one for one in self.moments(predictors))
        levels = self._levels(predictors, rows) if with_level else None
        terms = (levels, rows[:, 0] - means, variances)
        return self.expansion(point, rows, responsibilities, terms)

    # Updates

    def _point(self, stats: Expansion) -> Array:
        pooled = stats.points.sum(axis=0) / xp.maximum(stats.num_rows.sum(), 1e-30)
        return xp.where(self.design.shared, pooled, stats.point(self.location))

    def _with_prior(self, stats: Expansion, point: Array | None = None) -> Quadratic:
        precision = shares_of(self.design.shared, len(stats.num_rows)) / self.sd**2
        likelihood = stats.at(self._point(stats) if point is None else point)
        return likelihood.with_normal(self.location, precision)

    def _solved(self, target: Quadratic) -> CoefficientNormal:
        """Return the Gaussian that the target would be, if it were quadratic everywhere."""
        step = CoefficientNormal.of(target.curvature, target.gradient, self.design.shared)
        return step._replace(means=target.point + step.means)

    def _stepped(self, target: Quadratic) -> Array:
        step = self._solved(target).means - target.point
        lengths = newton.lengths(step) / self.reach(target.point)
        lengths = lengths.max() if self.design.shared.any() else lengths
        return target.point + step * newton.damped(lengths)

    def estimate(self, stats: Expansion) -> Params:
        return self.params_of(self._stepped(stats.at(self._point(stats)).with_ridge()))

    def maximise(self, stats: Expansion, current: Params | None) -> Params:
        return self.params_of(self._stepped(self._with_prior(stats)))

    def draw(self, rng_key: Array) -> Params:
        return self.params_of(self._normal.means + self._normal.noise(rng_key, self.design.shared))

    def resample(self, rng_key: Array, stats: Expansion, current: Params | None) -> Params:
        """After `metropolis`, only the components without rows are left to draw."""
        if current is None:
            target = self._with_prior(stats)
            noise = self._solved(target).noise(rng_key, self.design.shared)
            return self.params_of(self._stepped(target) + noise)
        is_free = (stats.num_rows == 0)[:, None] & ~self.design.shared
        drawn = self.centred(self.draw(rng_key))
        return self.params_of(xp.where(is_free, drawn, self.centred(current)))

    def metropolis(
        self, rng_key: Array, stats: Expansion, current: Params, revisit: Revisit
    ) -> tuple[Params, Expansion]:
        """Move each component's own coefficients, and then those that they share."""
        point = self.centred(current)
        for key, shared in zip(random.split(rng_key), (False, True), strict=True):
            if (self.design.shared == shared).any():
                point, stats = self._moved(key, stats, point, revisit, shared)
        return self.params_of(point), stats

    def _moved(
        self, rng_key: Array, stats: Expansion, point: Array, revisit: Revisit, shared: bool
    ) -> tuple[Array, Expansion]:
        places = np.flatnonzero(self.design.shared == shared)

        def target(stats: Expansion, point: Array) -> Quadratic:
            whole = self._with_prior(stats, point)
            terms = (
                whole.level,
                whole.gradient[:, places],
                whole.curvature[:, places[:, None], places],
            )
            if shared:
                return Quadratic(point[:1, places], *(one.sum(0, keepdims=True) for one in terms))
            return Quadratic(point[:, places], *terms)

        def evaluate(proposed: Array) -> tuple[Quadratic, Expansion]:
            moved = set_at(point, (slice(None), places), proposed)
            revisited = revisit(self.params_of(moved))
            return target(revisited, moved), revisited

        moved, accepted, revisited = newton.metropolis(rng_key, target(stats, point), evaluate)
        stats = jax.tree.map(lambda new, old: xp.where(accepted, new.T, old.T).T, revisited, stats)
        return set_at(point, (slice(None), places), moved), stats

    # Variational Bayes, with a Gaussian factor

    @property
    def _normal(self) -> CoefficientNormal:
        if self.posterior is not None:
            return self.posterior
        shares = shares_of(self.design.shared, len(self.sd))
        roots = self.sd[:, None] * xp.eye(self.sd.shape[1])
        return CoefficientNormal(self.location, roots, -2 * (shares * xp.log(self.sd)).sum(axis=1))

    def mean(self) -> dict[str, Array]:
        return self.params_of(self._normal.means)

    def kl_divergence(self, stats: Expansion, factor: Self) -> Array:
        normal = factor._normal
        squares = ((normal.means - self.location) ** 2 + normal.variances) / self.sd**2
        terms = shares_of(self.design.shared, len(self.sd)) * (squares - 1)
        return (terms.sum() + normal.log_dets.sum() - self._normal.log_dets.sum()) / 2

    def component_marginals(self, stats: Expansion) -> Array:
        """Integrate the statistics' quadratic, as if no coefficient were shared."""
        target = stats.at(stats.point(0 * self.location)).with_normal(self.location, self.sd**-2)
        step = CoefficientNormal.of(target.curvature, target.gradient, 0 * self.design.shared > 0)
        gain = (step.means * target.gradient).sum(axis=1) - step.log_dets
        return target.level + gain / 2 - xp.log(self.sd).sum(axis=1)

    def log_marginal_bound(self, stats: Expansion) -> Array:
        return self.component_marginals(stats).sum()

    def _predictor_moments(self, rows: Array) -> tuple[Array, Array]:
        """Return the mean and the variance of each η."""
        spreads = self._normal.roots.mT @ design_of(rows)
        return predictors_of(self._normal.means, rows), (spreads**2).sum(axis=1)


class GeneralisedRegression(LocalStatistics, Regression):
    """This holds the arguments and the defaults. A subclass adds the field that gives the sizes.

    The priors are not learnt: they are wide normals on a logarithmic scale, which a component's own
    rows soon outweigh.
    """

    _: KW_ONLY
    prior_mean: Any = None
    prior_sd: Any = None
    prior_centre: Any = None

    dims = GeneralisedLinear.dims
    inputs = attached(CountRoles)

    def __post_init__(self) -> None:
        self._check_roles()
        check_numbers(self, "prior_mean", "prior_centre")
        check_numbers(self, "prior_sd", positive=True)

    def expected(self, predictors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with on_host():
            return self._expansion.moments(predictors)

    def _typical(self, response: Any, size: Any) -> Any:
        """Return the linear predictor that suits these means."""
        raise NotImplementedError

    def with_defaults(self, columns: Columns) -> Self:
        self = self._with_levels(columns)
        design = self.inputs.design(columns)
        seen = columns.tame
        centred = self.prior_mean is None and design.positions

        def mean() -> Any:
            place = design.size_position
            size = self.fixed_size if place is None else seen.mean[place]
            return self._typical(seen.mean[0], size) * design.is_intercept + 0.0

        return self._filled(
            prior_centre=lambda: design.moments(seen)[0][1:] if centred else 0.0,
            prior_mean=mean,
            prior_sd=lambda: _PRIOR_SD / design.moments(seen)[1] ** (~design.is_intercept / 2),
        )

    def units(self, columns: Columns) -> Units:
        return self.inputs.design(columns).column_units(columns.tame.standard_units(), False)

    def expand(self, num_components: int, columns: Columns) -> Family:
        design = self.inputs.design(columns)
        shape = (num_components, design.num_coefficients)
        location, sd = (
            common(name, spread(name, getattr(self, name), shape), design.shared)
            for name in ("prior_mean", "prior_sd")
        )
        centre = spread("prior_centre", self.prior_centre, (1, shape[1] - 1))
        return self._expansion(centre, location, sd, design, self.fixed_size)


def design_of(rows: Array) -> Array:
    """Return the design of encoded rows, P by N."""
    return rows.T[3:]


def predictors_of(centred: Array, rows: Array) -> Array:
    """Return the linear predictors, K by N."""
    return centred @ design_of(rows)

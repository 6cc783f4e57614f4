"""Linear regressions under the conjugate normal-inverse-Gamma prior."""

import math
from typing import Any, ClassVar, Self

import numpy as np
import numpyro.distributions as dist
from jax import Array

from ...core.columns import Units
from ...core.design import Design, measured_from
from ...core.immutable import static
from ...core.prior import Params, Variables, host_ready, site
from ...numerics.backend import add_at, random, special, xp
from ...numerics.dirichlet import log_rising
from ...numerics.draws import gamma
from ...numerics.matrices import cholesky, each, log_dets_of, stacked, whiten
from ..critic import Critic, share_of, share_of_spread
from ..family import attached
from ..gaussian.normal import (
    LOG_2PI,
    Rounded,
    diagonal_draw,
    products,
    unpack_products,
    variance_floor,
)
from ..hierarchical.learnable import Hyperparameters, Learnable
from ..missing import ratio, with_presence


class LinearCritic(Critic):
    def residuals(self, variables: Variables, values: np.ndarray) -> np.ndarray:
        fitted = self.family.design.predictors(variables["coefficients"], values)
        return (values[:, :1] - fitted[:, None]) / variables["variances"] ** 0.5

    def prior_shares(self, variables: Variables, sizes: np.ndarray) -> np.ndarray:
        prior = self.family
        first = slice(len(sizes))
        rows = prior.shape[first] - 1 + sizes / 2
        of_spread = share_of_spread(prior.rate[first] / variables["variances"], rows)
        return np.maximum(share_of(prior.precision[:, 0, 0], sizes), of_spread)


@host_ready
class NormalGammaRegression(Rounded, Learnable):
    """This is the expanded prior. Encoded rows and `location` measure covariates from `centre`.

    With P coefficients, a row is the P - 1 covariates and then the response. With missing cells it
    starts with whether the response is there.
    """

    centre: Array  # 1, P - 1
    location: Array  # K, P
    precision: Array  # K, P, P
    shape: Array  # K
    rate: Array  # K
    rounding: Any = None  # 1, 1
    design: Design = static(None)

    dims: ClassVar[dict[str, tuple[str, ...]]] = {
        "coefficients": ("component", "coefficient"),
        "variances": ("component",),
    }
    linked = Hyperparameters("rate", "shape")
    critic = attached(LinearCritic)

    def in_units(self, units: Units) -> Self:
        terms = self.design.units(units)
        design_scale = terms.scale**~self.design.is_intercept
        return self.replace(
            centre=(self.centre - terms.shift[1:]) / terms.scale[1:],
            location=self.design.rescaled(self.location, terms),
            precision=self.precision / (design_scale[:, None] * design_scale),
            rate=self.convert_scale(self.rate, units),
            rounding=self.rounding_in(units),
        )

    def with_hyperparameters(self, values: Hyperparameters) -> Self:
        """The count is the precision of the intercept."""
        prior = super().with_hyperparameters(values._replace(count=None))
        if values.count is None:
            return prior
        return prior.replace(
            precision=self.precision * values.count[:, None, None] / self.precision[:1, :1, :1]
        )

    def convert_scale(self, scale: Any, units: Units) -> Any:
        return scale / units.scale[0] ** 2

    @property
    def _error_variance(self) -> Array | float:
        errors = self.cell_variances
        return 0.0 if errors is None else errors[0, 0]

    def convert(self, variables: dict[str, Any], units: Units) -> dict[str, Any]:
        moved = self.design.convert(variables["coefficients"], units)
        return {"coefficients": moved, "variances": variables["variances"] / units.scale[0] ** 2}

    def params_of(self, centred: Array, variances: Array) -> Params:
        return {"coefficients": measured_from(centred, -self.centre), "variances": variances}

    def sites(self, name: str = "coefficients", dim: str = "coefficient") -> Params:
        variances = site("variances", dist.InverseGamma(self.shape, self.rate), "component")
        roots = measured_from(whiten(self.precision)["whiteners"], -self.centre)
        scales = each(xp.linalg.cholesky, roots.mT @ roots) * xp.sqrt(variances)[:, None, None]
        prior = stacked(dist.MultivariateNormal, measured_from(self.location, -self.centre), scales)
        coefficients = site(name, prior, "component", dim)
        return {"coefficients": coefficients, "variances": variances}

    def num_parameters(self) -> int:
        return self.location.size + self.shape.size

    def encode(self, x: Array) -> Array:
        response = x[:, :1]
        *present, response = with_presence(response) if self.max_missing else (response,)
        return xp.hstack([*present, self.design.covariates(x) - self.centre, response])

    def coordinates(self, x: Array) -> Array:
        """Shared slopes would only hide the components, so their part of the response goes."""
        covariates = self.design.covariates(x)
        shared = self.design.shared[1:]
        if not shared.any():
            return xp.hstack([x[:, :1], covariates])
        present, response = with_presence(x[:, :1])
        design = xp.hstack([xp.ones_like(response), covariates])
        slopes = xp.linalg.lstsq(present * design, response)[0][1:]
        left = x[:, :1] - covariates[:, shared] @ slopes[shared]
        return xp.hstack([left, covariates[:, ~shared]])

    def observed(self, rows: Array) -> tuple[Array | int, Array]:
        """Return 1 for each row that has a response, and the rows without that mark."""
        return (rows[:, 0], rows[:, 1:]) if self.max_missing else (1, rows)

    def log_likelihood(self, params: Params, rows: Array) -> Array:
        present, rows = self.observed(rows)
        residuals = _residuals(measured_from(params["coefficients"], self.centre), rows)
        variances = params["variances"][:, None]
        squares = residuals**2 + self._error_variance
        return -present * (LOG_2PI + xp.log(variances) + squares / variances) / 2

    def simulate(self, rng_key: Array, params: Params, labels: Array, given: Array) -> Array:
        covariates = self.design.covariates(self.design.of_given(given))
        fitted = measured_from(params["coefficients"][labels], covariates)[:, :1]
        return diagonal_draw(rng_key, fitted, params["variances"][labels, None])

    def statistics(self, rows: Array, responsibilities: Array) -> Array:
        present, rows = self.observed(rows)
        stats = (present * responsibilities) @ products(rows).T
        return add_at(stats, np.s_[:, -1], stats[:, 0] * self._error_variance)

    def normal_equations(self, stats: Array) -> tuple[Array, Array, Array]:
        """Return xᵀX, Xᵀy and yᵀy."""
        moments = unpack_products(stats)
        return moments[:, :-1, :-1], moments[:, :-1, -1], moments[:, -1, -1]

    def condition(self, stats: Array) -> Self:
        gram, cross, squares = self.normal_equations(stats)
        pull = xp.matvec(self.precision, self.location)
        precision = self.precision + gram
        target = pull + cross
        whiteners = whiten(precision)["whiteners"]
        location = xp.vecmat(xp.matvec(whiteners, target), whiteners)
        residuals = squares + (pull * self.location - target * location).sum(axis=1)
        shape = self.shape + stats[:, 0] / 2
        rate = self.rate + residuals / 2
        return self.replace(location=location, precision=precision, shape=shape, rate=rate)

    def draw(self, rng_key: Array) -> Params:
        variance_key, normal_key = random.split(rng_key)
        variances = 1 / gamma(variance_key, self.shape, self.rate)
        noise = diagonal_draw(normal_key, xp.zeros_like(self.location), variances[:, None])
        offsets = xp.vecmat(noise, whiten(self.precision)["whiteners"])
        return self.params_of(self.location + offsets, variances)

    def mode(self) -> Params:
        variances = self.rate / (self.shape + 1 + self.location.shape[1] / 2)
        return self.params_of(self.location, variances)

    def mean(self) -> dict[str, Array]:
        return self.params_of(self.location, self.rate / xp.maximum(self.shape - 1, 0))

    def estimate(self, stats: Array) -> Params:
        gram, cross, squares = self.normal_equations(stats)
        # Where the rows do not determine the coefficients, this picks the shortest of the best.
        location = xp.matvec(each(lambda one: xp.linalg.pinv(one, hermitian=True), gram), cross)
        variances = ratio(squares - (cross * location).sum(axis=1), stats[:, 0], 1)
        return self.params_of(location, xp.maximum(variances, variance_floor()))

    def degenerate(self, params: Params) -> Array:
        return params["variances"] < 2 * variance_floor()

    def _leverages(self, rows: Array) -> Array:
        """Return xᵀ precision⁻¹ x for each component and row."""
        design = xp.concatenate([xp.ones_like(rows.T[:1]), rows.T[:-1]])
        return ((whiten(self.precision)["whiteners"] @ design) ** 2).sum(axis=1)

    def expected_log_likelihood(self, rows: Array) -> Array:
        present, cells = self.observed(rows)
        penalty = (xp.log(self.shape) - special.digamma(self.shape))[:, None] + self._leverages(
            cells
        )
        params = self.params_of(self.location, self.rate / self.shape)
        return self.log_likelihood(params, rows) - present * penalty / 2

    def log_predictive(self, rows: Array) -> Array:
        present, rows = self.observed(rows)
        shape = self.shape[:, None]
        rate = self.rate[:, None] + self._error_variance / 2
        widths = 2 * rate * (1 + self._leverages(rows))
        constant = log_rising(shape, 0.5) - xp.log(math.pi * widths) / 2
        constant -= shape * xp.log1p(self._error_variance / 2 / self.rate[:, None])
        distances = _residuals(self.location, rows) ** 2 / widths
        return present * (constant - (shape + 0.5) * xp.log1p(distances))

    def expected_log_density(self, stats: Array) -> Array:
        gram, cross, squares = self.normal_equations(stats)
        whiteners = whiten(self.precision)["whiteners"]
        errors = squares + ((xp.matvec(gram, self.location) - 2 * cross) * self.location).sum(1)
        peaks = LOG_2PI + xp.log(self.rate) - special.digamma(self.shape)
        leverages = (whiteners @ gram * whiteners).sum()
        return -(stats[:, 0] @ peaks + errors @ (self.shape / self.rate) + leverages) / 2

    def _log_normalisers(self) -> Array:
        log_dets = log_dets_of(cholesky(self.precision))
        return special.gammaln(self.shape) - self.shape * xp.log(self.rate) - log_dets / 2

    def component_marginals(self, stats: Array) -> Array:
        gained = self.condition(stats)._log_normalisers() - self._log_normalisers()
        return gained - stats[:, 0] * LOG_2PI / 2

    def log_marginal(self, stats: Array) -> Array:
        return self.component_marginals(stats).sum()


def _residuals(coefficients: Array, rows: Array) -> Array:
    return rows[:, -1] - coefficients[:, :1] - coefficients[:, 1:] @ rows.T[:-1]

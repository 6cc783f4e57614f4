"""Linear regressions under the conjugate normal-inverse-Gamma prior."""

import math
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import digamma, gammaln

from ...core.columns import Units
from ...core.design import Design, measured_from
from ...core.immutable import static
from ...core.prior import Params, Variables, site
from ...numerics.dirichlet import log_rising
from ...numerics.draws import gamma
from ...numerics.matrices import each, stacked, whiten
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
        return prior.replace(precision=self.precision * values.count / self.precision[0, 0, 0])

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
        scales = each(jnp.linalg.cholesky, roots.mT @ roots) * jnp.sqrt(variances)[:, None, None]
        prior = stacked(dist.MultivariateNormal, measured_from(self.location, -self.centre), scales)
        coefficients = site(name, prior, "component", dim)
        return {"coefficients": coefficients, "variances": variances}

    def encode(self, x: Array) -> Array:
        response = x[:, :1]
        *present, response = with_presence(response) if self.max_missing else (response,)
        return jnp.hstack([*present, self.design.covariates(x) - self.centre, response])

    def coordinates(self, x: Array) -> Array:
        """Shared slopes would only hide the components, so their part of the response goes."""
        covariates = self.design.covariates(x)
        shared = self.design.shared[1:]
        if not shared.any():
            return jnp.hstack([x[:, :1], covariates])
        present, response = with_presence(x[:, :1])
        design = jnp.hstack([jnp.ones_like(response), covariates])
        slopes = jnp.linalg.lstsq(present * design, response)[0][1:]
        left = x[:, :1] - covariates[:, shared] @ slopes[shared]
        return jnp.hstack([left, covariates[:, ~shared]])

    def observed(self, rows: Array) -> tuple[Array | int, Array]:
        """Return 1 for each row that has a response, and the rows without that mark."""
        return (rows[:, 0], rows[:, 1:]) if self.max_missing else (1, rows)

    def log_likelihood(self, params: Params, rows: Array) -> Array:
        present, rows = self.observed(rows)
        residuals = _residuals(measured_from(params["coefficients"], self.centre), rows)
        variances = params["variances"][:, None]
        squares = residuals**2 + self._error_variance
        return -present * (LOG_2PI + jnp.log(variances) + squares / variances) / 2

    def simulate(self, rng_key: Array, params: Params, labels: Array, given: Array) -> Array:
        covariates = self.design.covariates(self.design.of_given(given))
        fitted = measured_from(params["coefficients"][labels], covariates)[:, :1]
        return diagonal_draw(rng_key, fitted, params["variances"][labels, None])

    def statistics(self, rows: Array, responsibilities: Array) -> Array:
        present, rows = self.observed(rows)
        stats = (present * responsibilities) @ products(rows).T
        return stats.at[:, -1].add(stats[:, 0] * self._error_variance)

    def normal_equations(self, stats: Array) -> tuple[Array, Array, Array]:
        """Return xᵀX, Xᵀy and yᵀy."""
        moments = unpack_products(stats)
        return moments[:, :-1, :-1], moments[:, :-1, -1], moments[:, -1, -1]

    def condition(self, stats: Array) -> Self:
        gram, cross, squares = self.normal_equations(stats)
        pull = jnp.matvec(self.precision, self.location)
        precision = self.precision + gram
        target = pull + cross
        whiteners = whiten(precision)["whiteners"]
        location = jnp.vecmat(jnp.matvec(whiteners, target), whiteners)
        residuals = squares + (pull * self.location - target * location).sum(axis=1)
        shape = self.shape + stats[:, 0] / 2
        rate = self.rate + residuals / 2
        return self.replace(location=location, precision=precision, shape=shape, rate=rate)

    def draw(self, rng_key: Array) -> Params:
        variance_key, normal_key = jax.random.split(rng_key)
        variances = 1 / gamma(variance_key, self.shape, self.rate)
        noise = diagonal_draw(normal_key, jnp.zeros_like(self.location), variances[:, None])
        offsets = jnp.vecmat(noise, whiten(self.precision)["whiteners"])
        return self.params_of(self.location + offsets, variances)

    def mode(self) -> Params:
        variances = self.rate / (self.shape + 1 + self.location.shape[1] / 2)
        return self.params_of(self.location, variances)

    def mean(self) -> dict[str, Array]:
        return self.params_of(self.location, self.rate / jnp.maximum(self.shape - 1, 0))

    def estimate(self, stats: Array) -> Params:
        gram, cross, squares = self.normal_equations(stats)
        # Where the rows do not determine the coefficients, this picks the shortest of the best.
        location = jnp.matvec(each(lambda one: jnp.linalg.pinv(one, hermitian=True), gram), cross)
        variances = ratio(squares - (cross * location).sum(axis=1), stats[:, 0], 1)
        return self.params_of(location, jnp.maximum(variances, variance_floor()))

    def degenerate(self, params: Params) -> Array:
        return params["variances"] < 2 * variance_floor()

    def _leverages(self, rows: Array) -> Array:
        """Return xᵀ precision⁻¹ x for each component and row."""
        design = jnp.concatenate([jnp.ones_like(rows.T[:1]), rows.T[:-1]])
        return ((whiten(self.precision)["whiteners"] @ design) ** 2).sum(axis=1)

    def expected_log_likelihood(self, rows: Array) -> Array:
        present, cells = self.observed(rows)
        penalty = (jnp.log(self.shape) - digamma(self.shape))[:, None] + self._leverages(cells)
        params = self.params_of(self.location, self.rate / self.shape)
        return self.log_likelihood(params, rows) - present * penalty / 2

    def log_predictive(self, rows: Array) -> Array:
        present, rows = self.observed(rows)
        shape = self.shape[:, None]
        rate = self.rate[:, None] + self._error_variance / 2
        widths = 2 * rate * (1 + self._leverages(rows))
        constant = log_rising(shape, 0.5) - jnp.log(math.pi * widths) / 2
        constant -= shape * jnp.log1p(self._error_variance / 2 / self.rate[:, None])
        distances = _residuals(self.location, rows) ** 2 / widths
        return present * (constant - (shape + 0.5) * jnp.log1p(distances))

    def _log_normaliser(self) -> Array:
        log_dets = whiten(self.precision)["log_dets"]
        return (gammaln(self.shape) - self.shape * jnp.log(self.rate) - log_dets / 2).sum()

    def log_marginal(self, stats: Array) -> Array:
        constant = stats[:, 0].sum() * LOG_2PI / 2
        return self.condition(stats)._log_normaliser() - self._log_normaliser() - constant


def _residuals(coefficients: Array, rows: Array) -> Array:
    return rows[:, -1] - coefficients[:, :1] - coefficients[:, 1:] @ rows.T[:-1]

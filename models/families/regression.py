"""Components that are linear regressions of one column on the others."""

import math
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import digamma, gammaln

from ...data.table import Table
from ..core.arguments import check_numbers, namespace, spread, spread_matrices, whole_number
from ..core.columns import Columns, Units
from ..core.immutable import static
from ..core.prior import Params, Variables, site
from ..numerics.draws import gamma
from ..numerics.matrices import each, stacked, whiten
from .data_checks import Doubt, constant_columns, dependent_columns
from .family import Family, ratio, share_of, with_presence
from .gaussian.normal import (
    LOG_2PI,
    Rounded,
    diagonal_draw,
    products,
    unpack_products,
    variance_floor,
)
from .hierarchical.declaration import COUNT, Learning
from .hierarchical.learnable import Hyperparameters, Learnable

_DIMS: dict[str, tuple[str, ...]] = {
    "coefficients": ("component", "coefficient"),
    "variances": ("component",),
}


class LinearRegression(Learning):
    """Regressions of one column on all the others, with an intercept (De Veaux 1989).

    ::

        σ² ~ InverseGamma(prior_shape, prior_rate)
        β | σ² ~ N(prior_mean, σ² prior_precision⁻¹)
        y | x, β, σ² ~ N(β₀ + (x - prior_centre) · β₁, σ²)

    The posterior variables are ``coefficients``, whose first entry is the intercept at x = 0, and
    ``variances``. One component is Bayesian linear regression.

    Parameters
    ----------
    response
        The name or the position of the modelled column.
    prior_mean
        A number, or a vector with the intercept first. Default: the response's mean, and no slope.
    prior_precision
        A number or a vector for the diagonal, or a matrix. By default it is ``prior_count`` for
        the intercept, and that times its column's variance for a slope. The count is learnt.
    prior_centre
        The covariates at which the intercept's prior is stated. Default: their means, or 0 if
        `prior_mean` or `prior_precision` is set.
    prior_shape, prior_rate
        By default they are learnt, the rate as the shape times a typical variance,
        ``prior_scale``.
    learn, resolution
        As for `Gaussian`; the resolution is the response's. If they are neither set nor learnt,
        the count is 0.01, the shape 1.5, and the rate a two-hundredth of the response's variance.
    """

    response: str | int = static()
    _: KW_ONLY
    prior_mean: Any = None
    prior_precision: Any = None
    prior_centre: Any = None
    prior_shape: Any = None
    prior_rate: Any = None
    learn: Any = static(None)
    resolution: Any = None

    learnable: ClassVar[Hyperparameters] = Hyperparameters(
        "prior_rate", "prior_shape", "prior_precision"
    )
    dims: ClassVar[dict[str, tuple[str, ...]]] = _DIMS
    allows_missing: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not isinstance(self.response, str):
            position = whole_number("response, unless it is a name,", self.response, -(2**31))
            object.__setattr__(self, "response", position)
        check_numbers(self, "prior_mean", "prior_centre")
        check_numbers(self, "prior_precision", positive=True, matrix=True)
        check_numbers(self, "prior_shape", "prior_rate", positive=True)
        self._check_learning()

    @property
    def _expansion(self) -> type[Family]:
        return NormalGammaRegression

    def given_columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        response = self.response
        if isinstance(response, int) and -len(names) <= response < len(names):
            response = names[response]
        if response not in names:
            raise ValueError(
                f"The data have no column {response!r} for the response. "
                f"Choose from {', '.join(map(repr, names))}."
            )
        return tuple(name for name in names if name != response)

    def coords(self, columns: Columns) -> dict[str, tuple[str, ...]]:
        return {"coefficient": ("intercept", *columns.names[1:])}

    def num_features(self) -> int:
        return 1

    def data_checks(self, table: Table) -> list[Doubt]:
        return constant_columns(table) or dependent_columns(table)

    def with_defaults(self, columns: Columns) -> Self:
        is_intercept = np.arange(len(columns.names)) == 0
        centred = self.prior_mean is None and self.prior_precision is None and columns.num_given
        learnt = self.learnt
        seen = self._measured(columns)
        count = COUNT if "prior_precision" in learnt else 0.01
        family = self._settled(
            columns,
            prior_centre=lambda: seen.mean[1:] if centred else 0.0,
            prior_mean=lambda: seen.mean * is_intercept,
            prior_precision=lambda: count * seen.variance**~is_intercept,
            prior_shape=lambda: self._central_dof(1.0) if "prior_shape" in learnt else 1.5,
        )
        share = family.prior_shape if "prior_rate" in learnt else 1 / 200
        return family._filled(prior_rate=lambda: share * seen.variance[0])

    def fixed_at(self, estimates: Variables) -> Self:
        intercept = np.ravel(self.prior_precision)[0]
        precision = self.prior_precision * estimates.get("prior_count", intercept) / intercept
        return super().fixed_at(estimates).replace(prior_precision=precision)

    def units(self, columns: Columns) -> Units:
        return self._standard_units(columns)

    def expand(self, num_components: int, columns: Columns) -> Family:
        if columns.num_features != 1:
            raise ValueError("A regression models one column. Put the others in given.")
        shape = (num_components, len(columns.names))
        prior = NormalGammaRegression(
            centre=spread("prior_centre", self.prior_centre, (1, columns.num_given)),
            location=spread("prior_mean", self.prior_mean, shape),
            precision=spread_matrices("prior_precision", self.prior_precision, shape),
            shape=spread("prior_shape", self.prior_shape, shape[:1]),
            rate=spread("prior_rate", self.prior_rate, shape[:1]),
            rounding=self._rounding(columns),
        )
        scale = (prior.rate / prior.shape)[:, None]
        centres = Hyperparameters(scale, prior.shape, prior.precision[:, 0, 0])
        return self._hierarchical(prior, centres, (), 1.0)


class NormalGammaRegression(Rounded, Learnable):
    """The expanded prior. Encoded rows, and so `location`, measure covariates from `centre`.

    With P coefficients, a row is the P - 1 covariates and then the response. With missing cells it
    starts with whether the response is there.
    """

    centre: Array  # 1, P - 1
    location: Array  # K, P
    precision: Array  # K, P, P
    shape: Array  # K
    rate: Array  # K
    rounding: Any = None  # 1, 1

    dims: ClassVar[dict[str, tuple[str, ...]]] = _DIMS

    def in_units(self, units: Units) -> Self:
        is_intercept = np.arange(len(units.scale)) == 0
        design_scale = units.scale**~is_intercept
        return self.replace(
            centre=(self.centre - units.shift[1:]) / units.scale[1:],
            location=(self.location * design_scale - units.shift * is_intercept) / units.scale[0],
            precision=self.precision / (design_scale[:, None] * design_scale),
            rate=self.convert_scale(self.rate, units),
            rounding=self.rounding_in(units),
        )

    def with_hyperparameters(self, values: Hyperparameters) -> Self:
        """The count is the precision of the intercept."""
        prior = self.with_numbers(shape=values.dof)
        if values.count is not None:
            prior = prior.replace(precision=self.precision * values.count / self.precision[0, 0, 0])
        return prior if values.scale is None else prior.replace(rate=prior.shape * values.scale[0])

    @property
    def gamma_shapes(self) -> Array:
        return self.shape[:, None]

    def precisions(self, params: Params) -> Array:
        return 1 / params["variances"][:, None]

    def expected_precisions(self) -> Array:
        return (self.shape / self.rate)[:, None]

    def convert_scale(self, scale: Any, units: Units) -> Any:
        return scale / units.scale[0] ** 2

    @property
    def _error_variance(self) -> Array | float:
        errors = self.cell_variances
        return 0.0 if errors is None else errors[0, 0]

    def convert(self, variables: dict[str, Any], units: Units) -> dict[str, Any]:
        moved = _measured_from(variables["coefficients"], units.shift[1:])
        is_intercept = np.arange(len(units.scale)) == 0
        moved = (moved * units.scale**~is_intercept - units.shift * is_intercept) / units.scale[0]
        return {"coefficients": moved, "variances": variables["variances"] / units.scale[0] ** 2}

    def _params(self, centred: Array, variances: Array) -> Params:
        return {"coefficients": _measured_from(centred, -self.centre), "variances": variances}

    def sites(self) -> Params:
        variances = site("variances", dist.InverseGamma(self.shape, self.rate), "component")
        roots = _measured_from(whiten(self.precision)["whiteners"], -self.centre)
        scales = each(jnp.linalg.cholesky, roots.mT @ roots) * jnp.sqrt(variances)[:, None, None]
        prior = stacked(
            dist.MultivariateNormal, _measured_from(self.location, -self.centre), scales
        )
        coefficients = site("coefficients", prior, *self.dims["coefficients"])
        return {"coefficients": coefficients, "variances": variances}

    def encode(self, x: Array) -> Array:
        response = x[:, :1]
        *present, response = with_presence(response) if self.max_missing else (response,)
        return jnp.concatenate([*present, x[:, 1:] - self.centre, response], axis=1)

    def _observed(self, rows: Array) -> tuple[Array | int, Array]:
        """1 for each row that has a response, and the rows without that mark."""
        return (rows[:, 0], rows[:, 1:]) if self.max_missing else (1, rows)

    def log_likelihood(self, params: Params, rows: Array) -> Array:
        present, rows = self._observed(rows)
        residuals = _residuals(_measured_from(params["coefficients"], self.centre), rows)
        variances = params["variances"][:, None]
        squares = residuals**2 + self._error_variance
        return -present * (LOG_2PI + jnp.log(variances) + squares / variances) / 2

    def simulate(self, rng_key: Array, params: Params, labels: Array, given: Array) -> Array:
        fitted = _measured_from(params["coefficients"][labels], given)[:, :1]
        return diagonal_draw(rng_key, fitted, params["variances"][labels, None])

    def statistics(self, rows: Array, responsibilities: Array) -> Array:
        present, rows = self._observed(rows)
        stats = (present * responsibilities) @ products(rows).T
        return stats.at[:, -1].add(stats[:, 0] * self._error_variance)

    def _normal_equations(self, stats: Array) -> tuple[Array, Array, Array]:
        """XᵀX, Xᵀy and yᵀy."""
        moments = unpack_products(stats)
        return moments[:, :-1, :-1], moments[:, :-1, -1], moments[:, -1, -1]

    def condition(self, stats: Array) -> Self:
        gram, cross, squares = self._normal_equations(stats)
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
        return self._params(self.location + offsets, variances)

    def mode(self) -> Params:
        return self._params(
            self.location, self.rate / (self.shape + 1 + self.location.shape[1] / 2)
        )

    def mean(self) -> dict[str, Array]:
        return self._params(self.location, self.rate / jnp.maximum(self.shape - 1, 0))

    def estimate(self, stats: Array) -> Params:
        gram, cross, squares = self._normal_equations(stats)
        # Where the rows do not determine the coefficients, this picks the shortest of the best.
        location = jnp.matvec(each(lambda one: jnp.linalg.pinv(one, hermitian=True), gram), cross)
        variances = ratio(squares - (cross * location).sum(axis=1), stats[:, 0], 1)
        return self._params(location, jnp.maximum(variances, variance_floor()))

    def degenerate(self, params: Params) -> Array:
        return params["variances"] < 2 * variance_floor()

    def _leverages(self, rows: Array) -> Array:
        """xᵀ precision⁻¹ x for each component and row."""
        design = jnp.concatenate([jnp.ones_like(rows.T[:1]), rows.T[:-1]])
        return ((whiten(self.precision)["whiteners"] @ design) ** 2).sum(axis=1)

    def expected_log_likelihood(self, rows: Array) -> Array:
        present, cells = self._observed(rows)
        penalty = (jnp.log(self.shape) - digamma(self.shape))[:, None] + self._leverages(cells)
        params = self._params(self.location, self.rate / self.shape)
        return self.log_likelihood(params, rows) - present * penalty / 2

    def log_predictive(self, rows: Array) -> Array:
        present, rows = self._observed(rows)
        shape = self.shape[:, None]
        rate = self.rate[:, None] + self._error_variance / 2
        widths = 2 * rate * (1 + self._leverages(rows))
        constant = gammaln(shape + 0.5) - gammaln(shape) - jnp.log(math.pi * widths) / 2
        constant -= shape * jnp.log(rate / self.rate[:, None])
        distances = _residuals(self.location, rows) ** 2 / widths
        return present * (constant - (shape + 0.5) * jnp.log1p(distances))

    def _log_normaliser(self) -> Array:
        log_dets = whiten(self.precision)["log_dets"]
        return (gammaln(self.shape) - self.shape * jnp.log(self.rate) - log_dets / 2).sum()

    def log_marginal(self, stats: Array) -> Array:
        constant = stats[:, 0].sum() * LOG_2PI / 2
        return self.condition(stats)._log_normaliser() - self._log_normaliser() - constant

    def residuals(self, params: Variables, values: np.ndarray) -> np.ndarray:
        fitted = _measured_from(np.tile(params["coefficients"], (len(values), 1)), values[:, 1:])
        return (values[:, :1] - fitted[:, :1]) / params["variances"] ** 0.5

    def prior_shares(self, params: Variables, sizes: np.ndarray) -> np.ndarray:
        own = slice(len(sizes))
        spread = self.rate[own] / params["variances"]
        rows = self.shape[own] - 1 + sizes / 2
        return np.maximum(
            share_of(self.precision[:, 0, 0], sizes), spread / np.maximum(rows, spread)
        )


def _measured_from(coefficients: Any, origin: Any) -> Any:
    """The same lines, with their intercepts taken at `origin`."""
    slopes = coefficients[..., 1:]
    intercepts = coefficients[..., :1] + (slopes * origin).sum(axis=-1, keepdims=True)
    return namespace(intercepts, slopes).concatenate([intercepts, slopes], axis=-1)


def _residuals(coefficients: Array, rows: Array) -> Array:
    return rows[:, -1] - coefficients[:, :1] - coefficients[:, 1:] @ rows.T[:-1]

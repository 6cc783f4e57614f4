"""Components that are Poisson regressions."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar

import numpy as np
from jax import Array

from ....data.table import Table
from ...core.immutable import static
from ...core.prior import Variables, host_ready
from ...numerics.backend import special, xp
from ..counts import (
    bounded_exp,
    check_counts,
    check_exposure,
    count_residuals,
    exposure_name,
    poisson_draw,
    typical_log_rate,
)
from ..family import Family, attached
from .generalised import CountRoles, GeneralisedLinear, GeneralisedRegression
from .separation import SeparationCritic


class LogLinearRoles(CountRoles):
    def check(self, table: Table, dtype: str) -> None:
        check_counts(table.first(1), dtype)
        check_exposure(table, self.family.exposure)


class LogLinearCritic(SeparationCritic):
    separation: ClassVar[tuple[str, bool]] = ("some counts of 0 from all the others", False)

    def sides(self, response: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return -1 * (response == 0)

    def residuals(self, variables: Variables, values: np.ndarray) -> np.ndarray:
        rates = np.exp(
            np.minimum(self.family.design.predictors(variables["coefficients"], values), 300)
        )
        return count_residuals(values[:, 0], self.family.sizes(values) * rates)[:, None]


class PoissonRegression(GeneralisedRegression):
    """Regressions of a count on other columns, with a log link (Wedel et al. 1993).

    ::

        β ~ N(prior_mean, prior_sd²), each by itself
        y | x, β ~ Poisson(exposure · exp(β₀ + (x - prior_centre) · β₁))

    The posterior variable is ``coefficients``, whose first entry is the intercept at x = 0.

    Parameters
    ----------
    response, covariates, shared, levels
        As for `LinearRegression`.
    exposure
        The name of a column that multiplies the rate, such as a time at risk.
    prior_mean
        A number, a vector with the intercept first, or K of those. Default: the log of the mean
        rate, and no slope.
    prior_sd
        Default: 2.5 for the intercept, for a level, and for a number's standard deviation.
    prior_centre
        The covariates at which the intercept's prior is stated. Default: their means, or 0 if
        `prior_mean` is set.

    Examples
    --------
    >>> family = PoissonRegression("claims", covariates=["age", "region"], exposure="years")
    >>> fit(Mixture(family, DirichletWeights(2)), policies)  # doctest: +SKIP
    """

    _: KW_ONLY
    exposure: str | None = static(None)

    size_role: ClassVar[str] = "exposure"
    inputs = attached(LogLinearRoles)

    def __post_init__(self) -> None:
        exposure_name(self)
        super().__post_init__()

    @property
    def _expansion(self) -> type[Family]:
        return LogLinear

    def _typical(self, response: Any, size: Any) -> Any:
        return typical_log_rate(response, size)


@host_ready
class LogLinear(GeneralisedLinear):
    critic = attached(LogLinearCritic)

    def cumulant(self, predictors: Array) -> Array:
        return bounded_exp(predictors)

    @staticmethod
    def moments(predictors: Array) -> tuple[Array, Array]:
        rates = bounded_exp(predictors)
        return rates, rates

    def constants(self, response: Array, sizes: Array) -> Array:
        return response * xp.log(sizes) - special.gammaln(response + 1)

    def observed_predictors(self, response: Array, sizes: Array) -> Array:
        return xp.log((response + 0.5) / xp.where(sizes > 0, sizes, 1))

    def responses(self, rng_key: Array, predictors: Array, sizes: Array) -> Array:
        return poisson_draw(rng_key, sizes * bounded_exp(predictors))

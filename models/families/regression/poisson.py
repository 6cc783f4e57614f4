"""Components that are Poisson regressions."""

from dataclasses import KW_ONLY
from typing import Any, Self

from jax import Array

from ...core.arguments import namespace
from ...core.immutable import static
from ...core.prior import host_ready
from ...numerics.backend import special, xp
from ...numerics.newton import Expansion
from ..counts import bounded_exp, poisson_draw, typical_rate
from .generalised import GeneralisedLinear, GeneralisedRegression


@host_ready
class LogLinear(GeneralisedLinear):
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

    def _expected_terms(self, rows: Array) -> tuple[Array, Array]:
        """Return each row's expected log likelihood and count, in which exp η is lognormal."""
        means, variances = self._predictor_moments(rows)
        counts = rows[:, 1] * bounded_exp(means + variances / 2)
        return rows[:, 0] * means - counts + rows[:, 2], counts

    def expected_log_likelihood(self, rows: Array) -> Array:
        return self._expected_terms(rows)[0]

    def expected_statistics(self, rows: Array, responsibilities: Array) -> Expansion:
        levels, counts = self._expected_terms(rows)
        terms = (levels, rows[:, 0] - counts, counts)
        return self.expansion(self._normal.means, rows, responsibilities, terms)

    def variational_update(self, stats: Expansion, current: Self | None) -> Self:
        """Take Newton's step, with the curvature as the precision (Opper and Archambeau 2009)."""
        target = self._with_prior(stats)
        return self.replace(posterior=self._solved(target)._replace(means=self._stepped(target)))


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

    size_role = "exposure"
    _expansion = LogLinear

    def _typical(self, response: Any, size: Any) -> Any:
        return namespace(response, size).log(typical_rate(response, size))

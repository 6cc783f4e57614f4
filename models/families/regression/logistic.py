"""Components that are logistic regressions."""

from typing import Any, Self

import pandas as pd
from jax import Array

from ....data.advice import argument
from ...core.arguments import namespace
from ...core.covariates import holds_text
from ...core.immutable import static
from ...core.prior import Params, host_ready
from ...numerics import newton, polya_gamma
from ...numerics.backend import random, special, xp
from ...numerics.newton import Expansion
from ..family import attached
from ..steps import Revisit
from .generalised import (
    CountRoles,
    GeneralisedLinear,
    GeneralisedRegression,
    predictors_of,
)
from .normal import CoefficientNormal

MOST_AUGMENTED = 10
"""Up to so many trials a row, Gibbs draws Pólya-Gamma variables, which cost a draw a trial."""


class LogitRoles(CountRoles):
    def covariates_in(self, frame: pd.DataFrame) -> tuple[str, ...]:
        response = self.family.response
        if response in frame and holds_text(cells := frame[response]):
            raise ValueError(
                f"The response {response!r} holds words such as {cells.dropna().iloc[0]!r}, "
                "and which is a success cannot be told. Recode it as 1 and 0, or if these are "
                f"value labels, keep their codes with {argument('read_table(codes=)', '--codes')}."
            )
        return super().covariates_in(frame)


@host_ready
class Logit(GeneralisedLinear):
    """Given a Pólya-Gamma variable ω for each row, the log likelihood is quadratic everywhere.

    Gibbs draws ω. Variational Bayes takes its mean, which is Jaakkola and Jordan's (2000) bound.
    """

    has_trials = True

    def cumulant(self, predictors: Array) -> Array:
        return xp.logaddexp(0, predictors)

    @staticmethod
    def moments(predictors: Array) -> tuple[Array, Array]:
        rarer = special.expit(-xp.abs(predictors))
        return xp.where(predictors < 0, rarer, 1 - rarer), rarer * (1 - rarer)

    def constants(self, response: Array, sizes: Array) -> Array:
        failures = special.gammaln(sizes - response + 1)
        return special.gammaln(sizes + 1) - special.gammaln(response + 1) - failures

    def observed_predictors(self, response: Array, sizes: Array) -> Array:
        return xp.log((response + 0.5) / (sizes - response + 0.5))

    def responses(self, rng_key: Array, predictors: Array, sizes: Array) -> Array:
        return random.binomial(rng_key, sizes, special.expit(predictors))

    def reach(self, point: Array) -> Array:
        """Only the rows near the boundary have any curvature, and a steep one has few."""
        return 1 + newton.lengths(point)

    # Gibbs

    @property
    def _is_augmented(self) -> bool:
        return 0 < self.fixed_size <= MOST_AUGMENTED

    def _given_omegas(
        self, rows: Array, shares: Array, omegas: Array, levels: Array | None
    ) -> Expansion:
        origin = xp.zeros((len(shares), self.location.shape[1]))
        return self.expansion(origin, rows, shares, (levels, rows[:, 0] - rows[:, 1] / 2, omegas))

    def statistics_at(
        self, params: Params, rows: Array, responsibilities: Array, rng_key: Array | None = None
    ) -> Expansion:
        if rng_key is None or not self._is_augmented:
            return super().statistics_at(params, rows, responsibilities, rng_key)
        predictors = predictors_of(self.centred(params), rows)
        chosen = xp.where(responsibilities > 0, predictors, 0).sum(axis=0)
        omegas = polya_gamma.draw(rng_key, rows[:, 1], chosen)
        return self._given_omegas(rows, responsibilities, omegas, None)

    def metropolis(
        self, rng_key: Array, stats: Expansion, current: Params, revisit: Revisit
    ) -> tuple[Params, Expansion]:
        if self._is_augmented:
            return current, stats
        return super().metropolis(rng_key, stats, current, revisit)

    def resample(self, rng_key: Array, stats: Expansion, current: Params | None) -> Params:
        if current is None or not self._is_augmented:
            return super().resample(rng_key, stats, current)
        return self.variational_update(stats, None).draw(rng_key)

    # Variational Bayes

    def variational_update(self, stats: Expansion, current: Self | None) -> Self:
        target = self._with_prior(stats, stats.point(0 * self.location))
        pull = target.gradient + xp.matvec(target.curvature, target.point)
        posterior = CoefficientNormal.of(target.curvature, pull, self.design.shared)
        return self.replace(posterior=posterior)

    def _bound(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return the mean and root mean square of each η, and the bound less its linear term."""
        means, variances = self._predictor_moments(rows)
        roots = xp.sqrt(means**2 + variances)
        return means, roots, rows[:, 2] - rows[:, 1] * (self.cumulant(roots) - roots / 2)

    def expected_log_likelihood(self, rows: Array) -> Array:
        means, _, rest = self._bound(rows)
        return (rows[:, 0] - rows[:, 1] / 2) * means + rest

    def expected_statistics(self, rows: Array, responsibilities: Array) -> Expansion:
        _, roots, rest = self._bound(rows)
        omegas = polya_gamma.mean(rows[:, 1], roots)
        return self._given_omegas(rows, responsibilities, omegas, rest + omegas * roots**2 / 2)


class LogisticRegression(GeneralisedRegression):
    """Regressions of successes on other columns, with a logit link (Follmann and Lambert 1989).

    ::

        β ~ N(prior_mean, prior_sd²), each by itself
        y | x, β ~ Binomial(trials, logistic(β₀ + (x - prior_centre) · β₁))

    The posterior variable is ``coefficients``, whose first entry is the intercept at x = 0.
    With one trial a row, the components are told apart only weakly, and only by covariates that
    take many values.

    Parameters
    ----------
    response, covariates, shared, levels
        As for `LinearRegression`. The response counts successes: it is 0 or 1 for one trial.
    trials
        A number, or the name of the column that holds each row's.
    prior_mean, prior_sd, prior_centre
        As for `PoissonRegression`. The intercept's default is the log odds of all the rows.

    Examples
    --------
    >>> family = LogisticRegression("deaths", "patients", shared=["treatment"])
    >>> fit(Mixture(family, DirichletWeights(2)), centres)  # doctest: +SKIP
    """

    trials: int | str = static(1)

    size_role = "trials"
    _expansion = Logit
    inputs = attached(LogitRoles)

    def _typical(self, response: Any, size: Any) -> Any:
        library = namespace(response, size)
        odds = response / library.maximum(size - response, 1e-300)
        return library.log(library.where((response > 0) & (response < size), odds, 1.0))

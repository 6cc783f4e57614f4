"""Binomial components, for columns that count successes."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import numpy as np
import numpyro.distributions as dist
from jax import Array

from ..core.arguments import check_numbers
from ..core.columns import Columns
from ..core.immutable import static
from ..core.prior import Params, Variables, host_ready, site
from ..numerics.backend import random, special, xp
from ..numerics.dirichlet import expected_logs, log_rising
from ..numerics.draws import log_dirichlet
from .counts import CountColumns, CountCritic, count_residuals
from .critic import share_of
from .family import attached
from .missing import MarksMissing, ratio, with_presence
from .steps import CountStatistics


class BinomialCritic(CountCritic):
    def residuals(self, variables: Variables, values: np.ndarray) -> np.ndarray:
        successes, trials = self.family.split_sizes(values)
        return count_residuals(successes, trials * variables["probs"], trials)

    def prior_shares(self, variables: Variables, sizes: np.ndarray) -> np.ndarray:
        prior = self.family
        if prior.size_column:  # the rows do not say how many trials they hold
            return super().prior_shares(variables, sizes)
        return share_of((prior.prior_successes + prior.prior_failures) / prior.trials, sizes)


@host_ready
class Binomial(CountStatistics, MarksMissing, CountColumns):
    """Binomial components with one probability a column (Frühwirth-Schnatter 2006, section 9.3).

    ::

        p ~ Beta(prior_successes, prior_failures)
        x | p ~ Binomial(trials, p)

    The posterior variable is ``probs``.

    Parameters
    ----------
    trials
        A number, or the name of the column that holds each row's.
    prior_successes, prior_failures
        A number, a vector over the columns, or K by D. Default: 1 each.
    """

    trials: int | str = static(1)
    _: KW_ONLY
    prior_successes: Any = None
    prior_failures: Any = None

    dims: ClassVar[dict[str, tuple[str, ...]]] = {"probs": ("component", "feature")}
    size_role = "trials"
    critic = attached(BinomialCritic)

    def __post_init__(self) -> None:
        self._check_size()
        check_numbers(self, "prior_successes", "prior_failures", positive=True)

    def with_defaults(self, columns: Columns) -> Self:
        return self._filled(prior_successes=lambda: 1.0, prior_failures=lambda: 1.0)

    def why_no_mode(self) -> str | None:
        return self._below_one("prior_successes", "prior_failures")

    @property
    def _counts(self) -> Array:
        """Return the Beta shapes, K by D by (successes, failures)."""
        return xp.stack([self.prior_successes, self.prior_failures], axis=2)

    def sites(self) -> Params:
        prior = dist.Beta(self.prior_successes, self.prior_failures)
        return {"probs": site("probs", prior, *self.dims["probs"])}

    def encode(self, x: Array) -> Array:
        """Each row is successes and failures for each column, then the log binomial coefficient."""
        successes, trials = self.split_sizes(x)
        if self.max_missing:  # a missing cell is one of no trials
            present, successes = with_presence(successes)
            trials = trials * present
        outcomes = xp.stack([successes, trials - successes], axis=2)
        constant = (special.gammaln(trials + 1.0) - special.gammaln(outcomes + 1).sum(axis=2)).sum(
            axis=1
        )
        return xp.concatenate([outcomes.reshape(len(x), -1), constant[:, None]], axis=1)

    def coordinates(self, x: Array) -> Array:
        successes, trials = self.split_sizes(x)
        return (successes + 0.5) / (trials + 1)

    def log_likelihood(self, params: Params, rows: Array) -> Array:
        probs = params["probs"]
        return _log_mass(xp.stack([xp.log(probs), xp.log1p(-probs)], axis=2), rows)

    def simulate(self, rng_key: Array, params: Params, labels: Array, given: Array) -> Array:
        return random.binomial(rng_key, self._sizes(given), params["probs"][labels])

    def condition(self, stats: Array) -> Self:
        counts = self._counts + _outcomes(stats)
        return self.replace(prior_successes=counts[..., 0], prior_failures=counts[..., 1])

    def draw(self, rng_key: Array) -> Params:
        return _with_finite_logs(xp.exp(log_dirichlet(rng_key, self._counts)[..., 0]))

    def mode(self) -> Params:
        return _proportions(self._counts - 1)

    def mean(self) -> dict[str, Array]:
        return _proportions(self._counts)

    def estimate(self, stats: Array) -> Params:
        return _proportions(_outcomes(stats))

    def parameters(self, variables: dict[str, Array]) -> Params:
        return _with_finite_logs(variables["probs"])

    def expected_log_likelihood(self, rows: Array) -> Array:
        return _log_mass(expected_logs(self._counts), rows)

    def log_predictive(self, rows: Array) -> Array:
        return _log_marginals(self._counts[:, None], rows)

    def component_marginals(self, stats: Array) -> Array:
        return _log_marginals(self._counts, stats)


def _outcomes(rows: Array) -> Array:
    return rows[:, :-1].reshape(len(rows), -1, 2)


def _log_mass(log_probs: Array, rows: Array) -> Array:
    return log_probs.reshape(len(log_probs), -1) @ rows.T[:-1] + rows[:, -1]


def _log_marginals(counts: Array, rows: Array) -> Array:
    """Return the beta-binomial log probability of each encoded row, or of each sum of them."""
    outcomes = _outcomes(rows)
    totals = log_rising(counts.sum(axis=-1), outcomes.sum(axis=-1))
    return (log_rising(counts, outcomes).sum(axis=-1) - totals).sum(axis=-1) + rows[:, -1]


def _proportions(counts: Array) -> Params:
    return _with_finite_logs(ratio(counts[..., 0], counts.sum(axis=2), 0.5))


def _with_finite_logs(probs: Array) -> Params:
    """Probabilities of 0 and 1 move inside by a rounding step, so that 0 log 0 comes out as 0."""
    limits = xp.finfo(probs.dtype)
    return {"probs": xp.clip(probs, limits.tiny, 1 - limits.eps)}

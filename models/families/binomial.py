"""Binomial components, for columns that count successes."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln

from ...data.table import Table
from ..core.arguments import check_numbers, whole_number
from ..core.columns import Columns
from ..core.immutable import static
from ..core.prior import Params, Variables, site
from ..numerics.dirichlet import expected_logs, log_marginal, log_rising
from ..numerics.draws import log_dirichlet
from .counts import CountCritic, check_counts, count_residuals, too_many_successes
from .critic import share_of
from .family import Family, attached
from .inputs import Inputs
from .missing import MarksMissing, ratio, with_presence
from .steps import CountStatistics


class Successes(Inputs):
    """Columns of successes, which a column of trials may follow."""

    discrete = True
    allows_missing = True

    def named_columns(self, names: tuple[str, ...]) -> dict[str, bool]:
        trials = self.family.trials
        return {trials: False} if isinstance(trials, str) else {}

    def given_columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        if not isinstance(self.family.trials, str):
            return ()
        if self.family.trials not in names or len(names) < 2:
            raise ValueError(
                f"The data need the column {self.family.trials!r} for the trials, and at least one "
                f"column of successes. They have {', '.join(map(repr, names))}."
            )
        return (self.family.trials,)

    def check(self, table: Table, dtype: str) -> None:
        check_counts(table, dtype)
        table.require(
            table.values <= self.family.split_trials(table.values)[1],
            too_many_successes(),
        )


class BinomialCritic(CountCritic):
    def residuals(self, variables: Variables, values: np.ndarray) -> np.ndarray:
        successes, trials = self.family.split_trials(values)
        residuals = count_residuals(successes, trials * variables["probs"], trials)
        # A single trial has only two outcomes, and neither is far out.
        return np.where(np.greater(trials, 1), residuals, np.nan)

    def prior_shares(self, variables: Variables, sizes: np.ndarray) -> np.ndarray:
        if isinstance(self.family.trials, str):  # the rows do not say how many trials they hold
            return super().prior_shares(variables, sizes)
        return share_of(
            (self.family.prior_successes + self.family.prior_failures) / self.family.trials, sizes
        )


class Binomial(CountStatistics, MarksMissing, Family):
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
    inputs = attached(Successes)
    critic = attached(BinomialCritic)

    def __post_init__(self) -> None:
        if not isinstance(self.trials, str):
            object.__setattr__(self, "trials", whole_number("trials", self.trials))
        check_numbers(self, "prior_successes", "prior_failures", positive=True)

    def split_trials(self, x: Any) -> tuple[Any, Any]:
        """Return the successes, and their trials."""
        return (x[:, :-1], x[:, -1:]) if isinstance(self.trials, str) else (x, self.trials)

    def with_defaults(self, columns: Columns) -> Self:
        return self._filled(prior_successes=lambda: 1.0, prior_failures=lambda: 1.0)

    def why_no_mode(self) -> str | None:
        counts = (self.prior_successes, self.prior_failures)
        below = any(count is not None and np.any(count < 1) for count in counts)
        return "prior_successes or prior_failures is below 1" if below else None

    @property
    def _counts(self) -> Array:
        """K by D by (successes, failures)."""
        return jnp.stack([self.prior_successes, self.prior_failures], axis=2)

    def sites(self) -> Params:
        prior = dist.Beta(self.prior_successes, self.prior_failures)
        return {"probs": site("probs", prior, *self.dims["probs"])}

    def encode(self, x: Array) -> Array:
        """Each row is successes and failures for each column, then the log binomial coefficient."""
        successes, trials = self.split_trials(x)
        if self.max_missing:  # a missing cell is one of no trials
            present, successes = with_presence(successes)
            trials = trials * present
        outcomes = jnp.stack([successes, trials - successes], axis=2)
        constant = (gammaln(trials + 1.0) - gammaln(outcomes + 1).sum(axis=2)).sum(axis=1)
        return jnp.concatenate([outcomes.reshape(len(x), -1), constant[:, None]], axis=1)

    def coordinates(self, x: Array) -> Array:
        successes, trials = self.split_trials(x)
        return (successes + 0.5) / (trials + 1)

    def log_likelihood(self, params: Params, rows: Array) -> Array:
        probs = params["probs"]
        return _log_mass(jnp.stack([jnp.log(probs), jnp.log1p(-probs)], axis=2), rows)

    def simulate(self, rng_key: Array, params: Params, labels: Array, given: Array) -> Array:
        trials = given if isinstance(self.trials, str) else self.trials
        return jax.random.binomial(rng_key, trials, params["probs"][labels])

    def condition(self, stats: Array) -> Self:
        counts = self._counts + _outcomes(stats)
        return self.replace(prior_successes=counts[..., 0], prior_failures=counts[..., 1])

    def draw(self, rng_key: Array) -> Params:
        return _with_finite_logs(jnp.exp(log_dirichlet(rng_key, self._counts)[..., 0]))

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
        counts = self._counts[:, None]
        outcomes = _outcomes(rows)
        totals = log_rising(counts.sum(axis=-1), outcomes.sum(axis=-1))
        return (log_rising(counts, outcomes).sum(axis=-1) - totals).sum(axis=2) + rows[:, -1]

    def log_marginal(self, stats: Array) -> Array:
        return log_marginal(self._counts, _outcomes(stats)) + stats[:, -1].sum()


def _outcomes(rows: Array) -> Array:
    return rows[:, :-1].reshape(len(rows), -1, 2)


def _log_mass(log_probs: Array, rows: Array) -> Array:
    return log_probs.reshape(len(log_probs), -1) @ rows.T[:-1] + rows[:, -1]


def _proportions(counts: Array) -> Params:
    return _with_finite_logs(ratio(counts[..., 0], counts.sum(axis=2), 0.5))


def _with_finite_logs(probs: Array) -> Params:
    """Probabilities of 0 and 1 move inside by a rounding step, so that 0 log 0 comes out as 0."""
    limits = jnp.finfo(probs.dtype)
    return {"probs": jnp.clip(probs, limits.tiny, 1 - limits.eps)}

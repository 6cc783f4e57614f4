"""The concentration of a set of Dirichlet distributions, fixed or learnt from their counts."""

from typing import Any, Self

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import digamma

from .core.arguments import spread
from .core.immutable import Immutable, static
from .core.prior import site
from .numerics.backend import random, special, xp
from .numerics.dirichlet import log_marginal
from .numerics.draws import gamma, log_dirichlet, open_uniform


class Concentration(Immutable):
    """A vector over M categories. Counts have a row for each Dirichlet, and M columns.

    With a Gamma `prior`, `value` is only where learning starts, and the entries are one number if
    `shared`. Given the tables of a Chinese restaurant in each cell and a Beta variable for each
    row, their posterior is a Gamma too (Teh et al. 2006).
    """

    value: Any
    prior: Any  # a Gamma distribution, or None
    shared: bool = static()
    seeds: Any = None  # fixed pseudo-counts that each row adds to it

    @classmethod
    def of(cls, name: str, given: Any, size: int, shared: bool, first: float = 0.1) -> Self:
        """Expand a model's argument. Learning starts at `first`, since a vague prior's mean would
        start a chain with flat topics, which it is slow to leave."""
        prior = given if isinstance(given, dist.Gamma) else None
        return cls(spread(name, given if prior is None else first, (size,)), prior, shared)

    @property
    def is_learnt(self) -> bool:
        return self.prior is not None

    def with_seeds(self, value: Array) -> Array:
        return value if self.seeds is None else value + self.seeds

    def site(self, name: str) -> Array:
        if self.prior is None:
            return jnp.asarray(self.value)
        if self.shared:
            return jnp.full(len(self.value), numpyro.sample(name, self.prior))
        return site(name, self.prior.expand(self.value.shape), "topic")

    def named(self, name: str, value: Array) -> dict[str, Array]:
        """The posterior variable under its name, or nothing if the concentration is fixed."""
        return {} if self.prior is None else {name: self._free(value)}

    def _free(self, value: Array) -> Array:
        return value[0] if self.shared else value

    def log_prior(self, value: Array) -> Array | float:
        """The density of the logarithms, which has a mode whatever the Gamma's shape."""
        if self.prior is None:
            return 0.0
        shape = self.prior.concentration
        scaled = self.prior.rate * self._free(value)
        return (shape * xp.log(scaled) - scaled - special.gammaln(shape)).sum()

    def _posterior(self, tables: Array, log_betas: Array) -> tuple[Array, Array]:
        if self.shared:
            log_betas = len(tables) * log_betas
            tables = tables.sum()
        return self.prior.concentration + tables, self.prior.rate - log_betas.sum()

    def given_tables(self, rng_key: Array, tables: Array, totals: Array, current: Array) -> Array:
        """A Gibbs update from each column's tables and each row's tokens."""
        if self.prior is None:
            return current
        beta_key, gamma_key = random.split(rng_key)
        sums = xp.broadcast_to(self.with_seeds(current).sum(axis=-1), totals.shape)
        shapes = xp.stack([sums, xp.maximum(totals, 1)], axis=1)
        log_betas = xp.where(totals > 0, log_dirichlet(beta_key, shapes)[:, 0], 0)
        return xp.broadcast_to(gamma(gamma_key, *self._posterior(tables, log_betas)), current.shape)

    def given_expected_tables(self, tables: Array, totals: Array, current: Array) -> Array:
        """Minka's (2000) fixed-point step, which is `given_tables` with expectations for draws."""
        if self.prior is None:
            return current
        sums = self.with_seeds(current).sum(axis=-1)
        log_betas = digamma(sums) - digamma(sums + totals)
        return jnp.broadcast_to(jnp.divide(*self._posterior(tables, log_betas)), current.shape)

    def maximise(self, counts: Array, current: Array) -> Array:
        if self.prior is None:
            return current
        tables = expected_tables(counts, current, self.with_seeds(current))
        proposal = self.given_expected_tables(tables, counts.sum(axis=1), current)

        def objective(value: Array) -> Array:
            return log_marginal(self.with_seeds(value), counts) + self.log_prior(value)

        # The step is sure to climb only for whole counts.
        return jnp.where(objective(proposal) >= objective(current), proposal, current)


def draw_tables(rng_key: Array, counts: Array, part: Array, whole: Array, num_tokens: int) -> Array:
    """The tables of each column that are owed to `part` of the Dirichlets' parameters.

    In a cell whose parameter is `whole`, token j opens one with the chance part / (whole + j).
    """
    ends = jnp.cumsum(counts.ravel())
    cells = jnp.cumsum(jnp.zeros(num_tokens, ends.dtype).at[ends].add(1, mode="drop"))
    earlier = ends[cells] - 1 - jnp.arange(num_tokens)
    columns = cells % len(part)
    bases = jnp.broadcast_to(whole, counts.shape).ravel()[cells]
    opens = open_uniform(rng_key, (num_tokens,)) * (bases + earlier) <= jnp.asarray(part)[columns]
    return jnp.zeros(len(part), jnp.int32).at[columns].add(opens.astype(jnp.int32))


def expected_tables(counts: Array, part: Array, whole: Array) -> Array:
    return part * (digamma(whole + counts) - digamma(whole)).sum(axis=0)

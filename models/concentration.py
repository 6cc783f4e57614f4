"""The concentration of a set of Dirichlet distributions, fixed or learnt from their counts."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from jax import Array
from jax.scipy.special import digamma

from .core.immutable import Immutable, static
from .core.prior import site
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

    def site(self, name: str) -> Array:
        if self.prior is None:
            return jnp.asarray(self.value)
        if self.shared:
            return jnp.full(len(self.value), numpyro.sample(name, self.prior))
        return site(name, self.prior.expand(self.value.shape), "topic")

    def named(self, name: str, value: Array) -> dict[str, Array]:
        """The posterior variable, if there is one."""
        return {} if self.prior is None else {name: self._free(value)}

    def _free(self, value: Array) -> Array:
        return value[0] if self.shared else value

    def log_prior(self, value: Array) -> Array | float:
        """The density of the logarithms, which has a mode whatever the Gamma's shape."""
        if self.prior is None:
            return 0.0
        return (self.prior.log_prob(self._free(value)) + jnp.log(self._free(value))).sum()

    def _posterior(self, tables: Array, log_betas: Array) -> tuple[Array, Array]:
        if self.shared:
            log_betas = len(tables) * log_betas
            tables = tables.sum()
        return self.prior.concentration + tables, self.prior.rate - log_betas.sum()

    def resample(self, rng_key: Array, counts: Array, current: Array, num_tokens: int) -> Array:
        """A Gibbs update, with the Dirichlets integrated out."""
        if self.prior is None:
            return current
        table_key, beta_key, gamma_key = jax.random.split(rng_key, 3)
        ends = jnp.cumsum(counts.ravel())
        cells = jnp.cumsum(jnp.zeros(num_tokens, ends.dtype).at[ends].add(1, mode="drop"))
        earlier = ends[cells] - 1 - jnp.arange(num_tokens)
        columns = cells % len(current)
        own = current[columns]
        opens = open_uniform(table_key, (num_tokens,)) * (own + earlier) <= own
        tables = jnp.zeros(len(current), jnp.int32).at[columns].add(opens.astype(jnp.int32))

        totals = counts.sum(axis=1)
        shapes = jnp.stack([jnp.full(len(totals), current.sum()), jnp.maximum(totals, 1)], axis=1)
        log_betas = jnp.where(totals > 0, log_dirichlet(beta_key, shapes)[:, 0], 0)
        return jnp.broadcast_to(
            gamma(gamma_key, *self._posterior(tables, log_betas)), current.shape
        )

    def maximise(self, counts: Array, current: Array) -> Array:
        """Minka's (2000) fixed-point step, which is `resample` with expectations for draws."""
        if self.prior is None:
            return current
        tables = current * (digamma(current + counts) - digamma(current)).sum(axis=0)
        log_betas = digamma(current.sum()) - digamma(current.sum() + counts.sum(axis=1))
        proposal = jnp.broadcast_to(jnp.divide(*self._posterior(tables, log_betas)), current.shape)

        def objective(value: Array) -> Array:
            return log_marginal(value, counts) + self.log_prior(value)

        # The step is sure to climb only for whole counts.
        return jnp.where(objective(proposal) >= objective(current), proposal, current)

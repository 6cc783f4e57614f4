"""The Dirichlet distribution's formulas, along the last axis. A Beta is the case of two."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, gammaln


def log_beta(concentration: Array) -> Array:
    """The log normaliser."""
    return gammaln(concentration).sum(axis=-1) - gammaln(concentration.sum(axis=-1))


def expected_logs(concentration: Array) -> Array:
    """E log p."""
    return digamma(concentration) - digamma(concentration.sum(axis=-1, keepdims=True))


def log_rising(base: Array, count: Array) -> Array:
    """The log of base (base + 1) ... (base + count - 1)."""
    return gammaln(base + count) - gammaln(base)


def log_marginal(concentration: Array, counts: Array) -> Array:
    """The log probability of sequences with these counts, each row from a Dirichlet of its own."""
    totals = log_rising(concentration.sum(axis=-1), counts.sum(axis=-1))
    return log_rising(concentration, counts).sum() - totals.sum()


def floored_log(probs: Array) -> Array:
    """Zero counts as the least positive number, so that 0 log 0 comes out as 0."""
    return jnp.log(jnp.maximum(probs, jnp.finfo(jnp.result_type(probs)).tiny))


def floored_exp(logs: Array) -> Array:
    """A probability that underflows would put a site outside its support."""
    return jnp.maximum(jnp.exp(logs), jnp.finfo(jnp.result_type(logs)).tiny)

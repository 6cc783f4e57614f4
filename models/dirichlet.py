"""The Dirichlet distribution's formulas, along the last axis. A Beta is the case of two."""

from jax import Array
from jax.scipy.special import digamma, gammaln


def log_beta(concentration: Array) -> Array:
    """The log normaliser."""
    return gammaln(concentration).sum(axis=-1) - gammaln(concentration.sum(axis=-1))


def expected_logs(concentration: Array) -> Array:
    """E log p."""
    return digamma(concentration) - digamma(concentration.sum(axis=-1, keepdims=True))

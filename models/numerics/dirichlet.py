"""The Dirichlet distribution's formulas, along the last axis. A Beta is the case of two."""

from typing import Any

from jax import Array

from .backend import is_on_host, special, xp

_FEW_CELLS = 4096
_STIRLING_FROM = 16  # where the terms that are left out fall below 1e-6


def log_beta(concentration: Array) -> Array:
    """The logarithm of the multivariate Beta function, which normalises a Dirichlet."""
    return special.gammaln(concentration).sum(axis=-1) - special.gammaln(concentration.sum(axis=-1))


def expected_logs(concentration: Array) -> Array:
    """The expected logarithm of each of a Dirichlet's probabilities."""
    totals = concentration.sum(axis=-1, keepdims=True)
    return special.digamma(concentration) - special.digamma(totals)


def gamma_kl_divergence(shape: Any, rate: Any, prior_shape: Any, prior_rate: Any) -> Array:
    """The divergence of one Gamma distribution from another."""
    return (
        (shape - prior_shape) * special.digamma(shape)
        - special.gammaln(shape)
        + special.gammaln(prior_shape)
        + prior_shape * xp.log(rate / prior_rate)
        + shape * (prior_rate / rate - 1)
    )


def log_rising(base: Array, count: Array | float) -> Array:
    """The log of base (base + 1) ... (base + count - 1).

    In float32, log Γ of a million is rounded to a whole number. So a large base takes the
    difference of two Stirling series, in which the large terms cancel exactly.
    """
    plain = special.gammaln(base + count) - special.gammaln(base)
    if plain.dtype != "float32":
        return plain
    large = xp.maximum(base, _STIRLING_FROM)
    end = large + count
    leading = (large - 0.5) * xp.log1p(count / large) + count * (xp.log(end) - 1)
    return xp.where(base > _STIRLING_FROM, leading - count / large / end / 12, plain)


def log_marginal(concentration: Array, counts: Array) -> Array:
    """The log probability of sequences with these counts, each row from a Dirichlet of its own."""
    totals = log_rising(concentration.sum(axis=-1), counts.sum(axis=-1))
    if is_on_host() and counts.dtype.kind == "i" and counts.size > _FEW_CELLS:
        filled = counts != 0  # which few of a topic model's cells are
        concentration = xp.broadcast_to(concentration, counts.shape)[filled]
        counts = counts[filled]
    return log_rising(concentration, counts).sum() - totals.sum()


def floored_log(probs: Array) -> Array:
    """Take logarithms with 0 as the least positive number, so that 0 log 0 comes out as 0."""
    return xp.log(xp.maximum(probs, xp.finfo(xp.result_type(probs)).tiny))


def floored_exp(logs: Array) -> Array:
    """Exponentiate without reaching 0, which would put a site outside its support."""
    return xp.maximum(xp.exp(logs), xp.finfo(xp.result_type(logs)).tiny)


def mean_squares(probs: Any, totals: Any) -> Any:
    """The second moments of Dirichlets with these means and these sums of parameters."""
    return (probs + 1 / totals) * probs * (totals / (totals + 1))

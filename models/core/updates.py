"""The updates that the schemes make, as they follow from a conjugate prior.

A prior that is conjugate only in parts, or not at all, defines those that it can as methods. They
may go on from the `current` parameters or the last `factor`, which are None when a run starts.
"""

from typing import Any

import jax
from jax import Array

from ..numerics.backend import is_on_host
from .prior import Params, Prior, Statistics, derived


@derived
def reestimate(prior: Prior, stats: Statistics, current: Params | None) -> Params:
    """Raise the likelihood, as the M-step of EM does."""
    return prior.estimate(stats)


@derived
def maximise(prior: Prior, stats: Statistics, current: Params | None) -> Params:
    """Raise the posterior density."""
    return prior.condition(stats).mode()


@derived
def why_no_mode(prior: Any) -> str | None:
    """Name the argument that makes a declared prior's density unbounded, if one does."""
    return None


@derived
def resample(prior: Prior, rng_key: Array, stats: Statistics, current: Params | None) -> Params:
    """Make a Gibbs update."""
    return prior.condition(stats).draw(rng_key)


def is_memoryless(prior: Prior) -> bool:
    """Say whether a Gibbs update ignores the current parameters."""
    return not hasattr(prior, "resample")


@derived
def variational_update(prior: Prior, stats: Statistics, factor: Any) -> Any:
    """Return the next mean-field factor, which has the class of the prior."""
    return prior.condition(stats)


@derived
def kl_divergence(prior: Prior, stats: Statistics, factor: Any) -> Array:
    """Return KL(factor || prior), where `factor` is the variational update from `stats`.

    The log marginal is a difference of log normalisers. So its slope along the statistics is their
    expected log density under the factor, and the KL divergence is what is left. NumPy cannot
    differentiate, so a `host_ready` class states that slope as ``expected_log_density``.
    """
    if is_on_host():
        return factor.expected_log_density(stats) - prior.log_marginal(stats)
    value, slope = jax.jvp(prior.log_marginal, (stats,), (stats,))
    return slope - value

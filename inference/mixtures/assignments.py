"""From a block's scores to its responsibilities: shared out softly, given to the best, or drawn."""

from collections.abc import Callable

import numpy as np
from jax import Array, lax

from ...models.numerics.backend import is_on_host, random, xp
from ...models.numerics.draws import categorical

Assignment = Callable[[Array, Array], tuple[Array, Array, Array | None]]
"""From a block's scores and its number to responsibilities, rows' log densities and labels."""


def soft(scores: Array, block: Array) -> tuple[Array, Array, None]:
    """Share each row out by its posterior probabilities."""
    top = scores.max(axis=0)
    mass = xp.exp(scores - top)
    total = mass.sum(axis=0)
    return mass / total, top + log_from_one(total), None


def log_from_one(x: Array) -> Array:
    """The logarithm of finite numbers from 1 up. In float64 XLA's own does not vectorise on a CPU,
    and took a quarter of a pass over narrow rows."""
    if x.dtype != np.float64 or is_on_host():
        return xp.log(x)
    exponent = (lax.bitcast_convert_type(x * 2**0.5, np.int64) >> 52) - 1023
    near_one = lax.bitcast_convert_type(
        lax.bitcast_convert_type(x, np.int64) - (exponent << 52), float
    )
    z = (near_one - 1) / (near_one + 1)
    series = xp.zeros_like(x)
    for power in range(21, 0, -2):  # of 2 artanh(z), where |z| < 0.18
        series = series * z**2 + 2 / power
    return exponent.astype(np.int32) * np.log(2) + z * series


def hard(scores: Array, block: Array) -> tuple[Array, Array, None]:
    """Give each row to its best component, or to the first of equals."""
    top = scores.max(axis=0)
    index = xp.arange(len(scores))[:, None]
    # Two plain reductions vectorise on a CPU, where argmax does not.
    labels = xp.where(scores == top, index, len(scores)).min(axis=0)
    return one_hot(labels, len(scores)), top, None


def drawn(rng_key: Array) -> Assignment:
    """Draw each row's label from its posterior probabilities."""

    def assign(scores: Array, block: Array) -> tuple[Array, Array, Array]:
        probabilities, log_densities, _ = soft(scores, block)
        uniforms = random.uniform(random.fold_in(rng_key, block), log_densities.shape)
        labels = categorical(probabilities, uniforms)
        return one_hot(labels, len(scores)), log_densities, labels

    return assign


def one_hot(labels: Array, size: int) -> Array:
    """Responsibilities, K by N, that give each row to its label."""
    return (xp.arange(size).reshape(-1, *[1] * xp.ndim(labels)) == labels).astype(float)

"""The Pólya-Gamma distribution (Polson, Scott and Windle 2013), and exact draws from it.

Given ω ~ PG(n, η), the likelihood of successes in n trials is Gaussian in their log odds η.
PG(1, η) is a quarter of a Jacobi variable tilted by z = |η| / 2. Devroye's (2009) method proposes
that from the first term of the series of its density. The partial sums lie above and below the
density in turn, so a few of them decide whether to accept.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc, erfinv

from .backend import xp
from .draws import open_uniform

_CUT = 0.64  # below which one series of the density is used, and above which the other
_NUM_TERMS = 3  # beyond the first. The next is below 1e-26 of it, and so can decide nothing
_ROUNDS = 4  # that it takes to attempt every draw once


def mean(trials: Array, log_odds: Array) -> Array:
    half = xp.maximum(xp.abs(log_odds) / 2, 1e-8)
    return trials * xp.tanh(half) / (4 * half)


def draw(rng_key: Array, trials: Array, log_odds: Array) -> Array:
    """Draw a vector from PG(trials, log_odds). The cost grows with the largest number of trials."""

    def add(number: Array, total: Array) -> Array:
        one = _jacobi(jax.random.fold_in(rng_key, number), jnp.abs(log_odds) / 2) / 4
        return total + jnp.where(number < trials, one, 0)

    return lax.fori_loop(0, jnp.max(trials).astype(jnp.int32), add, jnp.zeros_like(log_odds))


def _jacobi(rng_key: Array, tilts: Array) -> Array:
    """Each round gathers some of the draws that are still wanted, so few attempts are wasted."""
    size = len(tilts)
    width = -(-size // _ROUNDS)

    def again(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, pending, draws = state
        places = jnp.nonzero(pending, size=width, fill_value=size)[0]
        proposals, accepted = _attempt(jax.random.fold_in(rng_key, count), tilts[places])
        return (
            count + 1,
            pending.at[places].set(~accepted, mode="drop"),
            draws.at[places].set(proposals, mode="drop"),
        )

    # A tilt that is not finite gives NaN instead of a loop without end.
    start = (jnp.uint32(0), jnp.isfinite(tilts), jnp.full_like(tilts, jnp.nan))
    return lax.while_loop(lambda state: state[1].any(), again, start)[2]


def _attempt(rng_key: Array, z: Array) -> tuple[Array, Array]:
    """A proposal from an envelope in two pieces, and whether it is accepted.

    Above the cut the envelope is exponential. Below it, under a small tilt it is the Lévy density
    without that tilt, cut off by inversion. Under a large tilt it is the whole inverse Gaussian,
    and a proposal beyond the cut is rejected.
    """
    side, first, second, height = open_uniform(rng_key, (4, len(z)))
    is_steep = z > 1 / _CUT
    rate = math.pi**2 / 8 + z**2 / 2
    levy_mass = erfc(1 / math.sqrt(2 * _CUT))
    log_left = jnp.where(is_steep, -z, jnp.log(levy_mass)) + math.log(2)
    log_right = jnp.log(math.pi / 2 / rate) - rate * _CUT
    is_left = side < jax.nn.sigmoid(log_left - log_right)

    squares = 2 * erfinv(1 - first * jnp.where(is_steep, 1, levy_mass)) ** 2  # of a normal
    spread = squares / (2 * jnp.maximum(z, 1))
    ratio = 1 + spread + jnp.sqrt(spread * (spread + 2))  # Michael, Schucany and Haas (1976)
    inverse_gaussian = jnp.where(second * (1 + ratio) < ratio, 1 / ratio, ratio) / z
    left = jnp.where(is_steep, inverse_gaussian, 1 / squares)
    x = jnp.where(is_left, left, _CUT - jnp.log(first) / rate)

    decay = jnp.exp(jnp.where(is_left, -4 / x, -(math.pi**2) * x))
    series = sum(
        (-1) ** n * (2 * n + 1) * decay ** (n * (n + 1) // 2) for n in range(_NUM_TERMS + 1)
    )
    tilt = jnp.where(is_left & ~is_steep, jnp.exp(-(z**2) * x / 2), 1)
    return x, (height < tilt * series) & (x > 0) & ((x < _CUT) | ~is_left)

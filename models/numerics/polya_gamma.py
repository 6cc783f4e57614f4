"""The Pólya-Gamma distribution (Polson, Scott and Windle 2013), and exact draws from it.

Given ω ~ PG(n, η), the likelihood of successes in n trials is Gaussian in their log odds η.
PG(1, η) is a quarter of a Jacobi variable tilted by z = |η| / 2. Devroye's (2009) method proposes
that from the first term of the series of its density. The partial sums lie above and below the
density in turn, so a few of them decide whether to accept.
"""

import math
from typing import Any

import numpy as np
from jax import Array

from .backend import control, is_on_host, random, special, xp
from .draws import open_uniform

_CUT = 0.64  # below which one series of the density is used, and above which the other
_NUM_TERMS = 3  # beyond the first. The next is below 1e-26 of it, and so can decide nothing
_FEW_ATTEMPTS = 256
_ROUNDS = 4  # that it takes to attempt every draw once


def mean(trials: Array, log_odds: Array) -> Array:
    half = xp.maximum(xp.abs(log_odds) / 2, 1e-8)
    return trials * xp.tanh(half) / (4 * half)


def draw(rng_key: Array, trials: Array, log_odds: Array) -> Array:
    """Draw a vector from PG(trials, log_odds). The cost grows with the largest number of trials."""

    def add(number: Array, total: Array) -> Array:
        one = _jacobi(random.fold_in(rng_key, number), xp.abs(log_odds) / 2) / 4
        return total + xp.where(number < trials, one, 0)

    return control.fori_loop(0, xp.max(trials).astype(xp.int32), add, xp.zeros_like(log_odds))


def _jacobi(rng_key: Array, tilts: Array) -> Array:
    """Each round gathers some of the draws that are still wanted, so few attempts are wasted."""
    if is_on_host():
        return _jacobi_on_host(rng_key, tilts)
    size = len(tilts)
    width = -(-size // _ROUNDS)

    def again(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, pending, draws = state
        places = xp.nonzero(pending, size=width, fill_value=size)[0]
        proposals, accepted = _attempt(random.fold_in(rng_key, count), tilts[places])
        return (
            count + 1,
            pending.at[places].set(~accepted, mode="drop"),
            draws.at[places].set(proposals, mode="drop"),
        )

    # A tilt that is not finite gives NaN instead of a loop without end.
    start = (xp.uint32(0), xp.isfinite(tilts), xp.full_like(tilts, xp.nan))
    return control.while_loop(lambda state: state[1].any(), again, start)[2]


def _jacobi_on_host(rng_key: Array, tilts: Any) -> Any:
    """NumPy makes several attempts at once, since a round costs more than its arithmetic."""
    draws = np.full(len(tilts), np.nan)
    pending = np.flatnonzero(np.isfinite(tilts))
    while len(pending):
        rng_key, round_key = random.split(rng_key)
        places = np.tile(pending, 1 + _FEW_ATTEMPTS // len(pending))
        proposals, accepted = _attempt(round_key, tilts[places])
        draws[places[accepted]] = proposals[accepted]
        pending = pending[np.isnan(draws[pending])]
    return draws


def _attempt(rng_key: Array, z: Array) -> tuple[Array, Array]:
    """A proposal from an envelope in two pieces, and whether it is accepted.

    Above the cut the envelope is exponential. Below it, under a small tilt it is the Lévy density
    without that tilt, cut off by inversion. Under a large tilt it is the whole inverse Gaussian,
    and a proposal beyond the cut is rejected.
    """
    side, first, second, height = open_uniform(rng_key, (4, len(z)))
    is_steep = z > 1 / _CUT
    rate = math.pi**2 / 8 + z**2 / 2
    levy_mass = math.erfc(1 / math.sqrt(2 * _CUT))
    log_left = xp.where(is_steep, -z, xp.log(levy_mass)) + math.log(2)
    log_right = xp.log(math.pi / 2 / rate) - rate * _CUT
    is_left = side < special.expit(log_left - log_right)

    squares = 2 * special.erfinv(1 - first * xp.where(is_steep, 1, levy_mass)) ** 2  # of a normal
    spread = squares / (2 * xp.maximum(z, 1))
    ratio = 1 + spread + xp.sqrt(spread * (spread + 2))  # Michael, Schucany and Haas (1976)
    inverse_gaussian = xp.where(second * (1 + ratio) < ratio, 1 / ratio, ratio) / z
    left = xp.where(is_steep, inverse_gaussian, 1 / squares)
    x = xp.where(is_left, left, _CUT - xp.log(first) / rate)

    decay = xp.exp(xp.where(is_left, -4 / x, -(math.pi**2) * x))
    series = sum(
        (-1) ** n * (2 * n + 1) * decay ** (n * (n + 1) // 2) for n in range(_NUM_TERMS + 1)
    )
    tilt = xp.where(is_left & ~is_steep, xp.exp(-(z**2) * x / 2), 1)
    return x, (height < tilt * series) & (x > 0) & ((x < _CUT) | ~is_left)

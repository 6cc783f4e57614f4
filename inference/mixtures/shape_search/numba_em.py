"""A whole run of EM in Numba.

It repeats the SQUAREM cycle of `optimisers/squarem.py`, whose pytrees Numba cannot compile. A pass
over a small table takes microseconds, so a return to Python for each would lose the benchmarks'
rows of all shapes.
"""

import math
from typing import NamedTuple

import numpy as np

from ....models.families.numba_posteriors.numerics import copy_into
from ....models.numerics import simd
from ....models.numerics.numba_options import OPTIONS, Numbers, called, inlined
from ....models.numerics.simd import filled, load, starts, store
from ...runtime.numba_cache import compiled
from ..optimisers.squarem import FIRST_LIMIT, LEAST_LIMIT, LIMIT_FACTOR
from .numba_m_step import Constraints, Ellipses, m_step, set_factors

BLOCK = 64
"""The products and scores of this many rows stay in the nearest cache."""

_ZERO = np.uint64(0)
_BLOCK = np.uint64(BLOCK)
_TURNS = np.int64(3)  # a plain number would have what it is passed to compiled once more
_FIRST_TURNS = np.int64(30)


class Work(NamedTuple):
    """Scratch for K components and F products."""

    stats: Numbers  # 4, K, F: the start of a cycle, which the caller sets; two steps; the jump
    factors: Numbers  # K, F
    products: Numbers  # F, BLOCK
    scores: Numbers  # K, BLOCK
    sums: Numbers  # K + 1, F, 8: the statistics lane by lane, and then the two totals


@compiled(**OPTIONS)
def run(
    blocks: Numbers,
    rules: Constraints,
    ellipses: Ellipses,
    spare: Ellipses,
    work: Work,
    threshold: float,
    max_iter: int,
) -> tuple[float, float, bool]:
    """Return the log likelihood, the sum of the rows' log certainties, and whether it converged.

    A block has a line of ones, one for each column, and the weights. The run goes on from the
    `ellipses` unless their variances are 0, and leaves its estimates there. A collapse gives NaN.
    """
    origin = work.stats[0]
    once = work.stats[1]
    twice = work.stats[2]
    jump = work.stats[3]
    turns = _TURNS if ellipses.variances[0, 0] > 0 else _FIRST_TURNS
    level, certainty = _step(blocks, rules, ellipses, work, origin, once, turns)
    most_stride = FIRST_LIMIT
    for _ in range(0, max_iter - 1, 3):
        if not math.isfinite(level):
            break
        plain, _ = _step(blocks, rules, ellipses, work, once, twice, _TURNS)
        if not math.isfinite(plain):
            return np.nan, np.nan, False
        _copy_ellipses(spare, ellipses)
        stride = _extrapolate(origin, once, twice, most_stride, jump)
        reached, certainty = _step(blocks, rules, ellipses, work, jump, origin, _TURNS)
        if math.isfinite(reached):
            reached, certainty = _step(blocks, rules, ellipses, work, origin, once, _TURNS)
        if reached >= plain:
            most_stride *= LIMIT_FACTOR if stride == most_stride else 1
        else:
            most_stride = max(most_stride / LIMIT_FACTOR, LEAST_LIMIT)
            _copy_ellipses(ellipses, spare)
            copy_into(origin, twice)
            reached, certainty = _step(blocks, rules, ellipses, work, origin, once, _TURNS)
        gain = reached - level
        level = reached
        if gain < threshold:
            return level, certainty, True
    return level, certainty, False


@called
def _step(
    blocks: Numbers,
    rules: Constraints,
    ellipses: Ellipses,
    work: Work,
    stats: Numbers,
    following: Numbers,
    turns: int,
) -> tuple[float, float]:
    m_step(stats, rules, ellipses, turns)
    if not set_factors(stats, rules, ellipses, work.factors):
        return np.nan, np.nan
    work.sums.fill(0.0)
    for number in range(len(blocks)):
        _add_block(blocks[number], rules, work)
    for k, place in np.ndindex(stats.shape):
        following[k, place] = _total(work.sums[k, place])
    return _total(work.sums[-1, 0]), _total(work.sums[-1, 1])


@called
def _add_block(block: Numbers, rules: Constraints, work: Work) -> None:
    """Take a block's E-step. Each inner loop has a fixed length, so vectors stay in registers."""
    size, count = work.factors.shape
    for place in range(count):
        first = block[rules.first[place]]
        second = block[rules.second[place]]
        for n in starts(_ZERO, _BLOCK):
            store(work.products[place], n, load(first, n) * load(second, n))
    for k in range(size):
        for n in range(_ZERO, _BLOCK, np.uint64(32)):
            a = b = c = d = filled(0.0)
            for place in range(count):
                line = work.products[place]
                factor = work.factors[k, place]
                a = a + load(line, n) * factor
                b = b + load(line, n + np.uint64(8)) * factor
                c = c + load(line, n + np.uint64(16)) * factor
                d = d + load(line, n + np.uint64(24)) * factor
            store(work.scores[k], n, a)
            store(work.scores[k], n + np.uint64(8), b)
            store(work.scores[k], n + np.uint64(16), c)
            store(work.scores[k], n + np.uint64(24), d)
    for n in starts(_ZERO, _BLOCK):
        _share_out(work, load(block[len(block) - 1], n), n)
    for k in range(size):
        shares = work.scores[k]
        for place in range(count):
            total = load(work.sums[k, place], _ZERO)
            for n in starts(_ZERO, _BLOCK):
                total = total + load(shares, n) * load(work.products[place], n)
            store(work.sums[k, place], _ZERO, total)


@inlined
def _share_out(work: Work, weight: Numbers, n: np.uint64) -> None:
    """Turn eight rows' scores into their weighted responsibilities, and add to the two totals."""
    size = len(work.scores)
    # A share that is too small to count would make denormal numbers, which are very slow.
    top, total = simd.exponentiate(work.scores, size, n, -300.0)
    each = weight / total
    for k in range(size):
        store(work.scores[k], n, load(work.scores[k], n) * each)
    doubt = simd.log(total) * weight
    totals = work.sums[size]
    store(totals[0], _ZERO, load(totals[0], _ZERO) + top * weight + doubt)
    store(totals[1], _ZERO, load(totals[1], _ZERO) - doubt)


@called
def _total(lanes: Numbers) -> float:
    total = 0.0
    for value in lanes:
        total += value
    return total


@called
def _extrapolate(
    origin: Numbers, once: Numbers, twice: Numbers, most_stride: float, jump: Numbers
) -> float:
    change = 0.0
    bend = 0.0
    for place in np.ndindex(origin.shape):
        first = once[place] - origin[place]
        jump[place] = twice[place] - once[place] - first
        change += first * first
        bend += jump[place] * jump[place]
    stride = min(math.sqrt(change / bend), most_stride) if change > bend else 1.0
    for place in np.ndindex(origin.shape):
        first = once[place] - origin[place]
        jump[place] = origin[place] + stride * (2 * first + stride * jump[place])
    return stride


@called
def _copy_ellipses(target: Ellipses, source: Ellipses) -> None:
    """Copy the axes and variances, which are what an M-step goes on from."""
    copy_into(target.axes, source.axes)
    copy_into(target.variances, source.variances)

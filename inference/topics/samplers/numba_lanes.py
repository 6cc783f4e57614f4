"""Drawing a token's topic eight topics at a time, and with no branch.

Topics lie in B blocks of eight lanes: topic k is in lane k // B of block k % B. Adding up the
blocks then gives each lane's running sums, and three shifts give the sums of the lanes before it.
The draw is the number of running sums at or below the threshold. The padding's factors are zero.
"""

from typing import Any, NamedTuple

import numpy as np

from ....models.numerics import simd
from ....models.numerics.numba_options import Numbers, inlined
from ....models.numerics.simd import LANES, load, shifted, store


class Layout(NamedTuple):
    places: np.ndarray  # of each topic
    width: int  # of a row, with its padding
    unrolled: tuple  # an entry a block, if they are few: its length is known when compiling

    @classmethod
    def of(cls, num_topics: int) -> "Layout":
        width = simd.padded(num_topics)
        num_blocks = width // int(LANES)
        topics = np.arange(num_topics, dtype=np.uint64)
        places = topics % num_blocks * LANES + topics // num_blocks
        return cls(places, width, (0,) * num_blocks if num_blocks <= 16 else ())


@inlined
def _num_blocks(unrolled: tuple, row: Numbers) -> np.uint64:
    return np.uint64(len(unrolled)) or np.uint64(len(row)) // LANES


@inlined
def _changed(factors: Numbers, block: np.uint64, num_blocks: np.uint64, changes: tuple) -> Any:
    """Load a block of factors, and apply pairs of a topic and its new factor to it."""
    vector = load(factors, block * LANES)
    for topic, factor in changes:
        vector = simd.with_entry(vector, num_blocks, topic - block, factor)
    return vector


@inlined
def _across_lanes(totals: Any) -> Any:
    """Return the sum up to the end of each lane, from the lanes' totals."""
    totals += shifted(totals, 1)
    totals += shifted(totals, 2)
    return totals + shifted(totals, 4)


@inlined
def change(unrolled: tuple, factors: Numbers, changes: tuple) -> None:
    """Apply pairs of a topic and its new factor.

    Whole blocks are stored, since a processor stalls when it loads a vector of which it has just
    stored one entry.
    """
    num_blocks = _num_blocks(unrolled, factors)
    for block in range(num_blocks):
        store(factors, block * LANES, _changed(factors, block, num_blocks, changes))


@inlined
def accumulate(
    unrolled: tuple, row: Numbers, prior: float, factors: Numbers, changes: tuple, sums: Numbers
) -> float:
    """Store the running sums of ``(row + prior) * factors``, and return their total.

    The `changes` hold for this call alone.
    """
    num_blocks = _num_blocks(unrolled, factors)
    totals = simd.filled(-0.0)
    for block in range(num_blocks):
        totals += (load(row, block * LANES) + prior) * _changed(factors, block, num_blocks, changes)
        store(sums, block * LANES, totals)
    reached = _across_lanes(totals)
    for block in range(num_blocks):
        store(sums, block * LANES, load(sums, block * LANES) + shifted(reached, 1))
    return simd.last_lane(reached)


@inlined
def rank(unrolled: tuple, sums: Numbers, thresholds: Any) -> np.uint64:
    """Count the sums that are at or below their lane's threshold."""
    count = np.uint64(0)
    for block in range(_num_blocks(unrolled, sums)):
        count += simd.count_at_most(load(sums, block * LANES), thresholds)
    return count


@inlined
def pick(
    unrolled: tuple, row: Numbers, factors: Numbers, changes: tuple, sums: Numbers, uniform: float
) -> np.uint64:
    """Draw a topic by the masses ``row * factors``, after a `change`. `sums` is scratch."""
    num_blocks = _num_blocks(unrolled, factors)
    totals = simd.filled(-0.0)
    for block in range(num_blocks):
        scale = _changed(factors, block, num_blocks, changes)
        store(factors, block * LANES, scale)
        totals += load(row, block * LANES) * scale
        store(sums, block * LANES, totals)
    reached = _across_lanes(totals)
    return rank(
        unrolled, sums, simd.filled(simd.last_lane(reached)) * uniform - shifted(reached, 1)
    )

"""SQUAREM (Varadhan and Roland 2008): extrapolation for fixed-point maps that crawl.

A cycle takes two plain steps, jumps along the curve through them, and takes a plain step from
there. The jump may leave the set of valid statistics, where the objective means nothing, so it
is judged only after that plain step. If the objective has fallen the cycle is undone.

It is written as a state machine that needs one evaluation of the map a turn.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from ....models.numerics.backend import xp
from ...engine.pytrees import Tree, select

FIRST, SECOND, JUMPED, ON_TRIAL = range(4)
"""What the point that is being evaluated is."""


class Cycle(NamedTuple):
    phase: Array
    origin: Any  # the point from which the two plain steps began
    fallback: Any  # the point that they reached
    max_stride: Array


def first_cycle(point: object) -> Cycle:
    return Cycle(xp.int32(FIRST), point, point, xp.full((), 4.0, dtype=float))


def turn(cycle: Cycle, point: Tree, image: Tree, gain: Array) -> tuple[Cycle, Tree, Array]:
    """Given the map's `image` of `point` and the objective's `gain` on the last accepted point,
    return the next cycle, the next point to evaluate, and whether `point` is accepted."""
    phase = cycle.phase
    failed = ((phase == ON_TRIAL) & ~(gain >= 0)) | ((phase == JUMPED) & ~xp.isfinite(gain))
    accepted = (phase != JUMPED) & ~failed
    opens = accepted & (phase != SECOND)
    jumps = phase == SECOND

    change = jax.tree.map(xp.subtract, point, cycle.origin)
    bend = jax.tree.map(lambda a, b, c: a - b - c, image, point, change)
    stride = xp.clip(xp.nan_to_num(_norm(change) / _norm(bend)), 1, cycle.max_stride)
    jump = jax.tree.map(
        lambda a, r, v: a + 2 * stride * r + stride**2 * v, cycle.origin, change, bend
    )

    growth = xp.where(jumps & (stride == cycle.max_stride), 4, 1)
    following = Cycle(
        phase=xp.where(failed, FIRST, xp.where(opens, SECOND, phase + 1)),
        origin=select(opens, point, cycle.origin),
        fallback=select(jumps, image, cycle.fallback),
        max_stride=xp.where(failed, xp.maximum(cycle.max_stride / 4, 2), cycle.max_stride * growth),
    )
    return following, select(failed, cycle.fallback, select(jumps, jump, image)), accepted


def _norm(tree: object) -> Array:
    return xp.sqrt(sum((leaf**2).sum() for leaf in jax.tree.leaves(tree)))

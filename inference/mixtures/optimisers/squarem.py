"""SQUAREM (Varadhan and Roland 2008): extrapolation for fixed-point maps that crawl.

A cycle takes two plain steps, jumps along the curve through them, and takes a plain step from
there. The jump may leave the set of valid statistics, where the objective means nothing, so it
is judged only after that plain step. If the objective has fallen the cycle is undone.

`turn` is a state machine that needs one evaluation of the map a turn. `replicates.py` drives the
same formulas for thousands of runs at once, and `shape_search/numba_em.py` has them in Numba.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from ....models.numerics.backend import control, xp
from ...engine.pytrees import Tree, select

# The limit on the stride starts at the first of these, and is multiplied or divided by the last.
FIRST_LIMIT = 4.0
LEAST_LIMIT = 2.0
LIMIT_FACTOR = 4.0

FIRST, SECOND, JUMPED, ON_TRIAL, HALVED = range(5)
"""A phase says what kind of point is being evaluated. The last is a plain step cut short."""


class Cycle(NamedTuple):
    phase: Array
    origin: Any  # the point from which the two plain steps began
    fallback: Any  # the point that they reached
    max_stride: Array


def first_cycle(point: object) -> Cycle:
    return Cycle(xp.int32(FIRST), point, point, xp.full((), FIRST_LIMIT, dtype=float))


def shortened(max_stride: Array) -> Array:
    """Lower the limit on the stride, after a jump that lost."""
    return xp.maximum(max_stride / LIMIT_FACTOR, LEAST_LIMIT)


def lengthened(max_stride: Array, stride: Array) -> Array:
    """Raise the limit on the stride, if it held the last jump back."""
    return xp.where(stride == max_stride, max_stride * LIMIT_FACTOR, max_stride)


def turn(cycle: Cycle, point: Tree, image: Tree, gain: Array) -> tuple[Cycle, Tree, Array]:
    """Given the map's `image` of `point` and the objective's `gain` on the last accepted point,
    return the next cycle, the next point to evaluate, and whether `point` is accepted."""
    phase = cycle.phase
    failed = ((phase == ON_TRIAL) & ~(gain >= 0)) | ((phase == JUMPED) & ~xp.isfinite(gain))

    def undone() -> tuple[Cycle, Tree]:
        limit = shortened(cycle.max_stride)
        return cycle._replace(phase=xp.int32(FIRST), max_stride=limit), cycle.fallback

    def jumped() -> tuple[Cycle, Tree]:
        stride, jump = extrapolated(cycle.origin, point, image, cycle.max_stride)
        longest = lengthened(cycle.max_stride, stride)
        return Cycle(xp.int32(JUMPED), cycle.origin, image, longest), jump

    def plain() -> tuple[Cycle, Tree]:
        opened = cycle._replace(phase=xp.int32(SECOND), origin=point)
        return select(phase == JUMPED, cycle._replace(phase=xp.int32(ON_TRIAL)), opened), image

    following, upcoming = select(failed, undone(), control.cond(phase == SECOND, jumped, plain))
    return following, upcoming, (phase != JUMPED) & ~failed


def _norm(tree: object) -> Array:
    return xp.sqrt(sum((leaf**2).sum() for leaf in jax.tree.leaves(tree)))


def extrapolated(
    origin: Tree, point: Tree, image: Tree, max_stride: Array, norm: Callable = _norm
) -> tuple[Array, Tree]:
    """Return the stride along the curve through three points, and where it ends."""
    change = jax.tree.map(xp.subtract, point, origin)
    bend = jax.tree.map(lambda a, b, c: a - b - c, image, point, change)
    stride = xp.minimum(xp.fmax(norm(change) / norm(bend), 1), max_stride)
    return stride, jax.tree.map(
        lambda a, r, v: a + 2 * stride * r + stride**2 * v, origin, change, bend
    )

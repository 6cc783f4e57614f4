"""Rounding the numbers of rows and components up, so that other problems reuse compiled code.

Rows that are added have no weight. Components that are added have a Dirichlet concentration so
small that they never gain a row. They then add nothing to a likelihood, a bound or an evidence.
"""

from dataclasses import replace

import numpy as np

from ...models.core.components import by_component
from ...models.joint import Joint
from ...models.mixture import ResolvedMixture
from ...models.weights.finite import DirichletWeights
from ..engine.run import Outcome

SLOTS = "num_slots"
"""The key under which a saved run says to how many components it was padded."""

_FEWEST_ROWS = 32
_SLOTS_AT_A_TIME = 10
_NO_MASS = 1e-30  # which float32 can hold too
_SPARE_WORK = 2**29
"""Scores of added components, over all the passes of a fit, that take as long as compiling it."""


def rounded_up(count: int, sizes_an_octave: int) -> int:
    step = max(2 ** (count.bit_length() - 1) // sizes_an_octave, 1)
    return -(-count // step) * step


def padded_rows(count: int) -> int:
    """Round a number of rows up to 32, 48, 64, 96 and so on."""
    return rounded_up(max(count, _FEWEST_ROWS), 2)


def num_slots(size: int, work_of_one: float) -> int:
    """Round `size` up, unless components that each cost so many scores would take too long."""
    slots = -(-size // _SLOTS_AT_A_TIME) * _SLOTS_AT_A_TIME
    return slots if (slots - size) * work_of_one <= _SPARE_WORK else size


def with_spare_components(resolved: ResolvedMixture, slots: int) -> ResolvedMixture:
    """Pad a mixture to so many components, if they have one prior and Dirichlet weights."""
    weights = resolved.model.weights
    if type(weights) is not DirichletWeights or resolved.exchangeable_groups().any():
        return resolved
    each = np.pad(
        weights.expand().concentration, (0, slots - weights.size), constant_values=_NO_MASS
    )
    padded = resolved._replace(model=resolved.model.replace(weights=DirichletWeights(slots, each)))
    try:
        _ = padded.joint
    except ValueError:  # an argument of the family lists the components
        return resolved
    return padded


def resized(joint: Joint, size: int) -> Joint | None:
    """Give a prior another number of components, if it can have them.

    Finite weights become flat, so those serve only for scoring rows under given draws.
    """
    family = by_component(joint.family, np.minimum(np.arange(size), joint.size - 1), joint.size)
    if joint.weights.infinite:
        return joint.replace(weights=joint.weights.replace(truncation=size), family=family)
    is_plain = type(joint.weights) is DirichletWeights
    return Joint(DirichletWeights(size).expand(), family) if is_plain else None


def trimmed_outcome(outcome: Outcome, slots: int, size: int) -> Outcome:
    """Drop the added components. The variables lost them on their way to the data's units."""
    if slots == size:
        return outcome
    names = ("stats", "factor", "degenerate", "run_means")
    trimmed = by_component({name: getattr(outcome, name) for name in names}, slice(size), slots)
    runs = [run | {SLOTS: np.asarray(slots)} for run in outcome.runs]
    return replace(outcome, runs=runs, **trimmed)

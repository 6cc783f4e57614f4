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
    """32, 48, 64, 96 and so on."""
    return rounded_up(max(count, _FEWEST_ROWS), 2)


def num_slots(size: int, work_of_one: float) -> int:
    """`work_of_one` is the number of scores that a component costs over the whole fit."""
    slots = -(-size // _SLOTS_AT_A_TIME) * _SLOTS_AT_A_TIME
    return slots if (slots - size) * work_of_one <= _SPARE_WORK else size


def with_spare_components(resolved: ResolvedMixture, slots: int) -> ResolvedMixture:
    """Or `resolved` itself, unless its components all have one prior and Dirichlet weights."""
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


def widened(joint: Joint, slots: int) -> Joint | None:
    """For scoring rows under given draws, where the prior of the weights has no say."""
    if joint.size == 1:  # what its components share cannot be told from what is their own
        return None
    if joint.weights.infinite:
        return joint.resized(slots)
    family = by_component(joint.family, np.minimum(np.arange(slots), joint.size - 1), joint.size)
    is_plain = type(joint.weights) is DirichletWeights
    return Joint(DirichletWeights(slots).expand(), family) if is_plain else None


def trimmed_outcome(outcome: Outcome, slots: int, size: int) -> Outcome:
    """All but its variables, which have been trimmed on their way to the data's units."""
    if slots == size:
        return outcome
    stats, factor, degenerate, run_means = by_component(
        (outcome.stats, outcome.factor, outcome.degenerate, outcome.run_means), slice(size), slots
    )
    runs = [run | {SLOTS: np.asarray(slots)} for run in outcome.runs]
    return replace(
        outcome, stats=stats, factor=factor, degenerate=degenerate, run_means=run_means, runs=runs
    )

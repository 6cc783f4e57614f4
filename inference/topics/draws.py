"""A topic model's variables given its counts: their means, their draws, and how many are kept."""

from typing import Any, NamedTuple

import numpy as np

from ...models.admixture import Admixture, Sides
from ...models.core.prior import Variables
from ...models.numerics.backend import on_host
from ...models.numerics.dirichlet import mean_squares
from ..engine.chains import can_keep_labels
from ..results.text.thinning import stride_for
from ..runtime import memory
from ..runtime.devices import Shards


class DrawPlan(NamedTuple):
    """Which of a chain's kept steps become draws, and what a draw holds."""

    most: int  # the draws that the budget allows
    stride: int
    keeps_proportions: bool
    keeps_labels: bool

    @classmethod
    def of(
        cls,
        joint: Admixture,
        num_chains: int,
        num_kept: int,
        shards: Shards | None,
        num_topics: int | None = None,
    ) -> "DrawPlan":
        """Plan within the memory budget. `num_topics` are those that a draw holds, if not all."""
        bytes_a_cell = 8 * num_chains * (num_topics or joint.size)
        proportions = bytes_a_cell * len(joint.lengths)
        topics = bytes_a_cell * len(joint.eta.value)
        count = int(np.clip(memory.TOPICS_BUDGET // topics, 1, num_kept))
        num_tokens = np.asarray(joint.lengths).sum(dtype=float)
        return cls(
            count,
            stride_for(num_kept, count),
            bool(count * proportions <= memory.TOPICS_BUDGET)
            and not (shards and shards.hosts.several),
            can_keep_labels(count * num_chains * num_tokens, joint.size) and not shards,
        )


@on_host()
def expected_variables(joint: Admixture, concentrations: Any, counts: Sides) -> Variables:
    """Work out the variables' means given the counts, and the topics' second moments."""
    probs = joint.conditioned(concentrations, counts)
    totals = Sides(*(side.sum(axis=1, keepdims=True) for side in probs))
    for side, total in zip(probs, totals, strict=True):
        side /= total  # in place, since each may take hundreds of megabytes
    squares = mean_squares(probs.topics, totals.topics)
    return joint.described(concentrations, probs) | {"squares": squares}


@on_host()
def draw_variables(
    joint: Admixture, with_proportions: bool, rng_key: Any, variables: tuple
) -> dict[str, np.ndarray]:
    """Draw the variables in NumPy, since XLA would compile for longer than a small fit runs."""
    concentrations, counts, drawn = variables
    values = joint.variables(drawn or joint.draw(rng_key, concentrations, counts))
    kept = [name for name in values if with_proportions or name != "proportions"]
    return {name: np.asarray(values[name], joint.eta.value.dtype) for name in kept}

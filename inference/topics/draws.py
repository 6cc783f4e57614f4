"""Whole draws of a topic model's variables: how many are kept, their dimensions, and making one."""

from typing import Any, NamedTuple

import numpy as np

from ...models.admixture import Admixture
from ...models.numerics.backend import on_host
from ...models.topic_model import ResolvedTopics
from ..kinds.budgets import can_keep_labels
from ..results.datatree import dims_of
from ..results.fit_data import FitData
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

    def after(self, earlier: FitData) -> "DrawPlan":
        """The plan that asks nothing of an earlier fit that it did not keep."""
        posterior = earlier.idata["posterior"]
        return DrawPlan(
            self.most,
            max(self.stride, int(earlier.details.runs[0]["stride"])),
            self.keeps_proportions and "proportions" in posterior,
            self.keeps_labels and "labels" in posterior,
        )


def dims_with_squares(resolved: ResolvedTopics) -> dict[str, tuple[str, ...]]:
    """The dimensions of a fit's arrays, and of the topics' second moments."""
    return dims_of(resolved) | {"squares": resolved.dims["topics"]}


@on_host()
def draw_variables(
    joint: Admixture, with_proportions: bool, rng_key: Any, variables: tuple
) -> dict[str, np.ndarray]:
    """Draw the variables in NumPy, since XLA would compile for longer than a small fit runs."""
    concentrations, counts, drawn = variables
    values = joint.variables(drawn or joint.draw(rng_key, concentrations, counts))
    kept = [name for name in values if with_proportions or name != "proportions"]
    return {name: np.asarray(values[name], joint.eta.value.dtype) for name in kept}

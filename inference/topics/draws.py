"""Whole draws of LDA's variables: how many are kept, their dimensions, and making one."""

from typing import NamedTuple

import numpy as np
from jax import Array

from ...models.lda import Admixture, ResolvedLDA, draw_params
from ..kinds.budgets import can_keep_labels
from ..results.datatree import dims_of
from ..results.fit_data import FitData
from ..runtime import memory
from ..runtime.compiling import jit
from ..runtime.devices import Shards


class DrawPlan(NamedTuple):
    """Which of a chain's kept steps become draws, and what a draw holds."""

    most: int  # the draws that the budget allows
    stride: int  # a power of two, so that a longer run's draws are among a shorter one's
    keeps_proportions: bool
    keeps_labels: bool

    @classmethod
    def of(
        cls, joint: Admixture, num_chains: int, num_kept: int, shards: Shards | None
    ) -> "DrawPlan":
        proportions, topics = (8 * num_chains * np.prod(shape) for shape in joint.shapes)
        count = int(np.clip(memory.TOPICS_BUDGET // topics, 1, num_kept))
        num_tokens = np.asarray(joint.lengths).sum(dtype=float)
        return cls(
            count,
            1 << (-(-num_kept // count) - 1).bit_length(),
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


def dims_with_squares(resolved: ResolvedLDA) -> dict[str, tuple[str, ...]]:
    """The dimensions of a fit's arrays, and of the topics' second moments."""
    return dims_of(resolved) | {"squares": resolved.dims["topics"]}


def _one_draw(
    joint: Admixture, with_proportions: bool, rng_key: Array, variables: tuple
) -> dict[str, Array]:
    concentrations, counts, drawn = variables
    found = joint.variables(drawn or draw_params(rng_key, concentrations, counts))
    return {
        name: value for name, value in found.items() if with_proportions or name != "proportions"
    }


draw_variables = jit(static=(1,))(_one_draw)

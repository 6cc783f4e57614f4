"""Draws from a variational fit, as many as the settings ask for or a budget allows."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from ...models.core.prior import Variables
from ..runtime import memory
from .keys import new_key

DRAWS_IN_BATCH = 50


def draw_from_factor(
    draw: Callable[[np.ndarray], dict[str, Array]], rng_key: np.ndarray, num_draws: int | None
) -> Variables:
    """The draws, as one chain. `draw` maps a key to `DRAWS_IN_BATCH` of them."""
    rng = np.random.default_rng(rng_key)
    batches = [jax.device_get(draw(new_key(rng)))]
    each = memory.size_of(batches[0]) // DRAWS_IN_BATCH
    count = num_draws or min(1000, max(memory.VARIATIONAL_BUDGET // each, DRAWS_IN_BATCH))
    memory.require(count * each, memory.draws_budget(), "The draws", "Lower num_samples.")
    batches += [draw(new_key(rng)) for _ in range((count - 1) // DRAWS_IN_BATCH)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[None, :count], *batches)

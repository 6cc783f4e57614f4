"""Draws from a variational fit, as many as the settings ask for or a budget allows."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from ...models.core.prior import Variables
from ..runtime import memory
from .keys import new_key

DRAWS_IN_BATCH = 50
_MOST_DRAWS = 1000
_FEWEST_DRAWS = 200  # unless memory forbids. They are independent, and means do not come from them.
_LIGHT_BYTES = 2**24


def draw_from_factor(
    draw: Callable[[np.ndarray], dict[str, Array]], rng_key: np.ndarray, num_draws: int | None
) -> Variables:
    """The draws, as one chain. `draw` maps a key to `DRAWS_IN_BATCH` of them."""
    rng = np.random.default_rng(rng_key)
    batches = [jax.device_get(draw(new_key(rng)))]
    each = memory.size_of(batches[0]) // DRAWS_IN_BATCH
    useful = int(np.clip(_LIGHT_BYTES // each, _FEWEST_DRAWS, _MOST_DRAWS))
    count = num_draws or min(useful, max(memory.VARIATIONAL_BUDGET // each, DRAWS_IN_BATCH))
    memory.require(count * each, memory.draws_budget(), "The draws", "Lower num_samples.")
    batches += [draw(new_key(rng)) for _ in range((count - 1) // DRAWS_IN_BATCH)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[None, :count], *batches)

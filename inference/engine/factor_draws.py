"""Draws from a variational fit, as many as the settings ask for or a budget allows."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from ...models.core.arguments import argument_or_flag
from ...models.core.prior import Variables
from ..runtime import memory
from .keys import new_key

DRAWS_IN_BATCH = 50
_MOST_DRAWS = 1000
_FEWEST_DRAWS = 200  # unless memory forbids. They are independent, and means do not come from them.
_LIGHT_BYTES = 2**24


def draw_from_factor(
    draw: Callable[[np.ndarray], dict[str, Array]],
    rng_key: np.ndarray,
    num_draws: int | None,
    budget: int | None = None,
) -> Variables:
    """Gather draws into one chain. `draw` maps a key to a batch, which any budget allows."""
    rng = np.random.default_rng(rng_key)
    batches = [jax.device_get(draw(new_key(rng)))]
    in_batch = len(batches[0]["weights"])
    bytes_each = memory.size_of(batches[0]) // in_batch
    useful = int(np.clip(_LIGHT_BYTES // bytes_each, _FEWEST_DRAWS, _MOST_DRAWS))
    affordable = max((budget or memory.VARIATIONAL_BUDGET) // bytes_each, in_batch)
    count = num_draws or min(useful, affordable)
    remedy = f"Lower {argument_or_flag('num_samples')}."
    memory.require(count * bytes_each, memory.draws_budget(), "The draws", remedy)
    batches += [draw(new_key(rng)) for _ in range((count - 1) // in_batch)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[None, :count], *batches)

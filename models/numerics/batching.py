"""How many items are handled at once.

A CPU is quickest on a batch that stays in its cache. An accelerator has thousands of lanes to fill
and waits for the host at each turn of a loop, so it takes as many as suit its memory.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import lax

from .backend import control, is_on_host

Result = TypeVar("Result")

ACCELERATOR_NUMBERS = 2**28
"""The numbers in the largest array of a batch, which is 2 GiB in float64. It does not follow the
card's memory, since a block's size decides which random numbers its rows get."""


def accelerator_batch(numbers_each: int) -> int:
    """How many items an accelerator takes at once, if each needs this many numbers."""
    return max(ACCELERATOR_NUMBERS // max(numbers_each, 1), 1)


def by_device(function: Callable[[int], Result], cpu_batch: int, numbers_each: int) -> Result:
    """Call `function` with the size of batch that suits the device for which it is compiled."""
    size = max(accelerator_batch(numbers_each), cpu_batch)
    return lax.platform_dependent(cpu=partial(function, cpu_batch), default=partial(function, size))


def mapped(function: Callable, items: Any, numbers_each: int = 1, cpu_batch: int = 1) -> Any:
    """Map a function over the first axis of a pytree, in batches that suit the device."""
    if is_on_host():
        return control.map(function, items)
    count = len(jax.tree.leaves(items)[0])

    def in_batches(size: int) -> Any:
        if size == 1:
            return lax.map(function, items)
        if size >= count:
            return jax.vmap(function)(items)
        return lax.map(function, items, batch_size=size)

    if count <= cpu_batch:
        return in_batches(cpu_batch)
    return by_device(in_batches, cpu_batch, numbers_each)

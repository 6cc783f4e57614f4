"""Memory budgets, checked before anything large is allocated."""

import math
from typing import Any

import jax
import psutil

from . import cgroups

LABELS_BUDGET = 64 * 2**20
"""Bytes up to which the labels of every draw are kept."""

VARIATIONAL_BUDGET = 256 * 2**20
"""Bytes to which the default number of draws from a variational fit is held, and that from a
sampler of a mixture of documents."""

DOCUMENTS_BUDGET = 32 * 2**20
"""The same for a variational fit to a mixture of documents, whose estimates need no draws."""

TOPICS_BUDGET = 128 * 2**20
"""Bytes to which a topic model holds its draws of topics, and again those of proportions."""


def size_of(tree: Any) -> int:
    """The bytes in a pytree of arrays, or of their shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def total() -> float:
    """The machine's memory, or the container's share of it."""
    return min([psutil.virtual_memory().total, *cgroups.memory_limits()])


def draws_budget() -> float:
    """A quarter of the memory, since aligning and converting draws makes copies."""
    return total() / 4


def require(needed: float, budget: float, what: str, remedy: str) -> None:
    """Refuse a request that is over its budget."""
    if needed > budget:
        raise MemoryError(
            f"{what} would take {needed / 2**30:.3g} GiB, and the limit is "
            f"{budget / 2**30:.3g} GiB. {remedy}"
        )

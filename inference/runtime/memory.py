"""Memory budgets, checked before anything large is allocated."""

import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import jax
import psutil

from ...data.advice import argument

LABELS_BUDGET = 64 * 2**20
"""The labels of every draw are kept if they fit in this many bytes."""

VARIATIONAL_BUDGET = 256 * 2**20
"""The default number of draws fits in this many bytes, for a variational fit and for a sampler of
a mixture of documents."""

DOCUMENTS_BUDGET = 32 * 2**20
"""A variational mixture of documents has fewer bytes for draws, since its estimates need none."""

TOPICS_BUDGET = 128 * 2**20
"""A topic model has this many bytes for its draws of topics, and as many for proportions."""

_BYTES_A_NUMBER = 48.0  # six copies in float64
_MEMBERSHIPS = Path("/proc/self/cgroup")
_CGROUPS = Path("/sys/fs/cgroup")


def size_of(tree: Any) -> int:
    """Count the bytes in a pytree of arrays, or of their shapes."""
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))


def total() -> float:
    """Return the bytes of the machine's memory, or of the container's share of it."""
    return min([psutil.virtual_memory().total, *_cgroup_limits()])


def _cgroup_limits() -> Iterator[int]:
    """Yield the limits on this process's group and those above it, which psutil does not see."""
    with suppress(OSError):
        for line in _MEMBERSHIPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            name = "memory.limit_in_bytes" if controllers else "memory.max"  # version 1, or 2
            group = PurePosixPath(path.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):  # a group without a limit says "max"
                    yield int((_CGROUPS / controllers / folder / name).read_text())


def draws_budget() -> float:
    """Allow draws a quarter of the memory, since aligning and converting them makes copies."""
    return total() / 4


def require(needed: float, budget: float, what: str, remedy: str) -> None:
    """Refuse a request that is over its budget."""
    if needed > budget:
        raise MemoryError(
            f"{what} would take {needed / 2**30:.3g} GiB, and the limit is "
            f"{budget / 2**30:.3g} GiB. {remedy}"
        )


def require_room_for(num_numbers: float, remedy: str) -> None:
    """Refuse a model whose runs hold this many numbers between them, if memory could not."""
    require(_BYTES_A_NUMBER * num_numbers, total(), "The model", remedy)


def require_room_for_responsibilities(num_bytes: float, num_restarts: int, instead: str) -> None:
    """Refuse restarts that each hold too many bytes. `instead` names methods that hold none."""
    remedy = argument(
        f"Lower num_restarts, or use method={instead}.",
        f"Lower --num-restarts, or use --method {instead}.",
    )
    require(num_bytes * num_restarts, draws_budget(), "The responsibilities", remedy)

"""From a bound model and its rows on the host to a `Problem` on its devices."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..data.table import has_gaps
from ..models.arguments import is_traced, namespace
from ..models.columns import Units
from ..models.documents import Documents
from ..models.joint import Joint
from ..models.mixture import Bound
from . import memory
from .hosts import Hosts
from .placement import Shards
from .problem import Problem

_UNSPLIT_ROWS, _UNSPLIT_CELLS = 2048, 2**16  # up to which a loop over blocks does not pay
_CELLS_AT_ONCE = 2**21  # that are standardised on the host, so that the data are copied only once


def pose(bound: Bound, values: Any, weight: Any = None, shards: Shards | None = None) -> Problem:
    """Standardise the rows, in float64 on the host unless they are traced, and block them."""
    weight = np.ones(len(values)) if weight is None else weight
    if shards is not None:
        return _sharded(bound, values, weight, shards)
    if bound.model.textual:
        return jax.device_put(
            Problem(bound.working, bound.units, Documents.of(values), weight[None])
        )
    joint = bound.working.with_gaps(values)
    size = _block_rows(len(values), values.shape[1], joint.size)
    shape = (-(-len(values) // size), size)
    joint, units = jax.tree.map(jnp.asarray, (joint, bound.units))
    return Problem(joint, units, *_blocked(joint, bound.units, values, weight, shape))


def _block_rows(num_rows: int, num_columns: int, size: int) -> int:
    """With its scores and products, a block then stays in the level-2 cache."""
    if num_rows <= max(_UNSPLIT_ROWS, _UNSPLIT_CELLS // (size + num_columns**2)):
        return num_rows
    return 512 if num_columns < 8 else 256


def _blocked(
    joint: Joint, units: Units, values: Any, weight: Any, shape: tuple[int, int]
) -> tuple[Array, Array]:
    """The encoded rows and their weights, padded to `shape`: blocks by rows."""
    xp, (num_blocks, size) = namespace(values, weight), shape
    weight = jnp.asarray(xp.pad(weight, (0, num_blocks * size - len(weight))).reshape(shape))
    step = (
        num_blocks
        if is_traced(values)
        else min(max(_CELLS_AT_ONCE // size // values.shape[1], 1), num_blocks)
    )

    def standardised(first: int) -> Any:
        x = units.apply(values[min(first * size, len(values) - 1) : (first + step) * size])
        x = (
            xp.pad(x, ((0, step * size - len(x)), (0, 0)), mode="edge")
            if len(x) < step * size
            else x
        )
        return x.reshape(step, size, -1)

    x = standardised(0)
    part = _encoded.eval_shape(joint, x)
    needed = memory.size_of(part) / step * num_blocks
    remedy = "Use dtype='float32', or stream them with method='online-vb'."
    memory.require(needed, memory.total() / 2, "The encoded rows", remedy)
    if step == num_blocks:
        return _encoded(joint, x), weight
    blocks = jnp.zeros((num_blocks, *part.shape[1:]), part.dtype)
    for first in (min(first, num_blocks - step) for first in range(0, num_blocks, step)):
        blocks = _written(blocks, joint, standardised(first), first).block_until_ready()
    return blocks, weight


@jax.jit
def _encoded(joint: Joint, x: Array) -> Array:
    return lax.map(lambda block: joint.family.encode(block).T, x)


@partial(jax.jit, donate_argnums=0)
def _written(blocks: Array, joint: Joint, x: Array, first: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(blocks, _encoded(joint, x), first, 0)


def _sharded(bound: Bound, values: Any, weight: np.ndarray, shards: Shards) -> Problem:
    """Each of this process's devices takes a run of its rows."""
    hosts, joint = shards.hosts, bound.working
    each = int(hosts.largest(-(-len(values) // len(shards.local))))
    if not bound.model.textual:
        size = min(_block_rows(int(hosts.total(len(values))), values.shape[1], joint.size), each)
        each = -(-each // size) * size
    runs = [slice(number * each, (number + 1) * each) for number in range(len(shards.local))]
    if bound.model.textual:
        entries = int(hosts.largest(max(values[run].counts.nnz for run in runs)))
        pieces: list[Any] = [
            (
                Documents.of(values[run], each, entries),
                np.pad(weight[run], (0, each - len(weight[run])))[None],
            )
            for run in runs
        ]
    else:
        joint, pieces = joint.with_gaps(_gap_patterns(values, hosts)), []
        for run, device in zip(runs, shards.local, strict=True):
            rows = values[run] if len(weight[run]) else values[-1:]  # all padding
            with jax.default_device(device):
                pieces.append(_blocked(joint, bound.units, rows, weight[run], (each // size, size)))
    blocks, weights = shards.joined(pieces)
    return Problem(joint, bound.units, blocks, weights, shards)


def _gap_patterns(values: np.ndarray, hosts: Hosts) -> np.ndarray:
    """Rows that have each arrangement of gaps that any process has."""
    if not hosts.several:
        return values
    missing = np.isnan(values if has_gaps(values) else values[:1])
    return np.where(hosts.joined(np.unique(missing[missing.any(axis=1)], axis=0)), np.nan, 0.0)

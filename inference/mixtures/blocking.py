"""From a resolved mixture and its rows on the host to a `MixtureProblem` on its devices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...data.table import has_missing
from ...models.core.arguments import AnyArray, is_traced, namespace
from ...models.core.columns import Units
from ...models.core.documents import Documents
from ...models.joint import Joint, JointStatistics
from ...models.mixture import ResolvedMixture
from ...models.numerics.backend import control, xp
from ...models.numerics.batching import accelerator_batch
from ..engine.pytrees import Tree
from ..runtime import memory
from ..runtime.compiling import jit
from ..runtime.devices import Placement, Shards
from ..runtime.hosts import Hosts
from ..runtime.precision import precision
from .padding import padded_rows, rounded_up
from .problem import MixtureProblem

_HOST_SCORES = 2**15
_UNSPLIT_ROWS = 2048
_UNSPLIT_CELLS = 2**16  # up to which a loop over blocks does not pay
_NEWTON_NUMBERS = 4  # for a component and a cell: with 1, the negative binomial takes 15 GB
_UNPADDED_CELLS = 2**24  # from which memory counts for more than compiling
_CELLS_AT_ONCE = 2**21
"""Large data are standardised in parts of one to two times this, so they are copied only once."""


def blocked_problem(
    resolved: ResolvedMixture, values: Any, weight: Any = None, placement: Placement | None = None
) -> MixtureProblem:
    """Standardise the rows, in float64 on the host unless they are traced, and block them.

    For a fit, which has a `placement`, a table is padded to one of a few shapes.
    """
    on_cpu = (placement or Placement()).is_cpu
    weight = np.ones(len(values)) if weight is None else weight
    if placement and placement.shards:
        return _sharded(resolved, values, weight, placement.shards, on_cpu)
    if resolved.model.textual:
        return jax.device_put(
            MixtureProblem(resolved.working, resolved.units, Documents.of(values), weight[None])
        )
    joint = resolved.working.with_missing(values)
    size = block_rows(len(values), values.shape[1], resolved, on_cpu)
    num_blocks = -(-len(values) // size)
    shape = (num_blocks, size)
    in_use = None
    if placement and values.size < _UNPADDED_CELLS:
        shape = (rounded_up(num_blocks, 4), size) if num_blocks > 1 else (1, padded_rows(size))
        in_use = jax.device_put(np.int32(num_blocks)) if num_blocks > 1 else None
    joint, units = on_device((joint, resolved.units))
    blocks = _blocked(joint, resolved.units, values, weight, shape)
    return MixtureProblem(joint, units, *blocks, num_blocks=in_use)


def host_problem(
    resolved: ResolvedMixture, values: np.ndarray, weight: np.ndarray
) -> MixtureProblem:
    """For NumPy, which is quickest on one block while its arithmetic is one matrix product.

    Newton's method takes many steps over each score, and those should stay in the cache.
    """
    joint = resolved.working.with_missing(values).replace(on_host=True)
    num_blocks = -(-len(values) * joint.size // _HOST_SCORES) if resolved.model.needs_newton else 1
    padding = -len(values) % num_blocks
    x = resolved.units.apply(values)
    x = np.pad(x, ((0, padding), (0, 0)), mode="edge") if padding else x
    blocks = np.ascontiguousarray(_encoded(joint, x.reshape(num_blocks, -1, x.shape[1])))
    rows_weight: Any = np.pad(np.array(weight, float), (0, padding)).reshape(num_blocks, -1)
    return MixtureProblem(joint, resolved.units, blocks, rows_weight)


def problem_of_shape(
    resolved: ResolvedMixture, values: Any, rows: np.ndarray, on_host: bool
) -> MixtureProblem:
    """Each block has the rows at the positions in one line of `rows`. All of them count."""
    joint = resolved.working.with_missing(values).replace(on_host=on_host)
    weight: Any = np.ones(rows.size)
    if on_host:
        blocks = np.ascontiguousarray(_encoded(joint, resolved.units.apply(values)[rows]))
        return MixtureProblem(joint, resolved.units, blocks, weight.reshape(rows.shape))
    found = _blocked(on_device(joint), resolved.units, values[rows.ravel()], weight, rows.shape)
    return MixtureProblem(joint, resolved.units, *found)


def on_device(tree: Tree) -> Tree:
    """``jnp.asarray`` would compile a program for each shape."""
    return jax.tree.map(jnp.asarray, tree) if is_traced(tree) else jax.device_put(tree)


def block_rows(num_rows: int, num_columns: int, resolved: ResolvedMixture, on_cpu: bool) -> int:
    """On a CPU, a block stays in the level-2 cache with its scores and products.

    An accelerator takes as few blocks as suit its memory, and they are nearly full. A row needs a
    term for each statistic, and may need a number for each component and column.
    """
    size = resolved.model.weights.size
    if not on_cpu and num_rows > _UNSPLIT_ROWS:
        num_terms = sum(leaf.size for leaf in jax.tree.leaves(statistics_like(resolved))) // size
        each = _NEWTON_NUMBERS if resolved.model.needs_newton else 1
        most = accelerator_batch(num_terms + each * size * num_columns)
        num_blocks = -(-num_rows // max(most, _UNSPLIT_ROWS))
        return num_rows if num_blocks == 1 else rounded_up(-(-num_rows // num_blocks), 32)
    if num_rows <= max(_UNSPLIT_ROWS, _UNSPLIT_CELLS // (size + num_columns**2)):
        return num_rows
    return 512 if num_columns < 8 else 256


def statistics_like(resolved: ResolvedMixture) -> JointStatistics:
    """The shapes of a mixture's statistics, without those of any covariates of its weights."""
    joint = resolved.working
    family = joint.family

    def statistics(x: Array) -> JointStatistics:
        cells = family.encode(family.inputs.working_rows(x, resolved.units))
        shares = xp.zeros((joint.size, 1))
        own = family.statistics(cells, shares) if family.offers("statistics") else None
        return JointStatistics(shares[:, 0], own)

    with precision(jnp.result_type(float).name):
        return jax.eval_shape(statistics, np.zeros((1, len(resolved.columns.names))))


def _blocked(
    joint: Joint, units: Units, values: Any, weight: Any, shape: tuple[int, int]
) -> tuple[Array, Array]:
    """The encoded rows and their weights, padded to `shape`: blocks by rows."""
    library = namespace(values, weight)
    num_blocks, size = shape
    weight = on_device(library.pad(weight, (0, num_blocks * size - len(weight))).reshape(shape))
    num_cells = num_blocks * size * values.shape[1]
    num_parts = 1 if is_traced(values) else max(num_cells // _CELLS_AT_ONCE, 1)
    step = -(-num_blocks // num_parts)  # parts of one size, so that they scarcely overlap

    def standardised(first: int) -> AnyArray:
        x = units.apply(values[min(first * size, len(values) - 1) : (first + step) * size])
        x = (
            library.pad(x, ((0, step * size - len(x)), (0, 0)), mode="edge")
            if len(x) < step * size
            else x
        )
        return x.reshape(step, size, -1)

    x = standardised(0)
    part = _encoded.shapes(joint, x)
    needed = memory.size_of(part) / step * num_blocks
    remedy = "Use dtype='float32', or stream them with method='online-vb'."
    memory.require(needed, memory.total() / 2, "The encoded rows", remedy)
    if step == num_blocks:
        return _encoded(joint, x), weight
    blocks = jnp.zeros((num_blocks, *part.shape[1:]), part.dtype)
    for first in (min(first, num_blocks - step) for first in range(0, num_blocks, step)):
        x = standardised(first) if first else x
        blocks = _written(blocks, joint, x, first).block_until_ready()
    return blocks, weight


@jit()
def _encoded(joint: Joint, x: Array) -> Array:
    return control.map(lambda block: joint.family.encode(block).T, x)


@jit(donated=(0,))
def _written(blocks: Array, joint: Joint, x: Array, first: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(blocks, _encoded(joint, x), first, 0)


def _sharded(
    resolved: ResolvedMixture, values: Any, weight: np.ndarray, shards: Shards, on_cpu: bool
) -> MixtureProblem:
    """Each of this process's devices takes a run of its rows."""
    hosts = shards.hosts
    joint = resolved.working
    each = int(hosts.largest(-(-len(values) // len(shards.local))))
    if not resolved.model.textual:
        num_rows = int(hosts.total(len(values)))
        size = min(block_rows(num_rows, values.shape[1], resolved, on_cpu), each)
        each = -(-each // size) * size
    runs = [slice(number * each, (number + 1) * each) for number in range(len(shards.local))]
    if resolved.model.textual:
        entries = int(hosts.largest(max(values[run].counts.nnz for run in runs)))
        pieces: list[Any] = [
            (
                Documents.of(values[run], each, entries),
                np.pad(weight[run], (0, each - len(weight[run])))[None],
            )
            for run in runs
        ]
    else:
        joint = joint.with_missing(_missing_patterns(values, hosts))
        pieces = []
        for run, device in zip(runs, shards.local, strict=True):
            rows = values[run] if len(weight[run]) else values[-1:]  # all padding
            with jax.default_device(device):
                pieces.append(
                    _blocked(joint, resolved.units, rows, weight[run], (each // size, size))
                )
    blocks, weights = shards.joined(pieces)
    return MixtureProblem(joint, resolved.units, blocks, weights, shards)


def _missing_patterns(values: np.ndarray, hosts: Hosts) -> np.ndarray:
    """Rows that have each arrangement of missing cells that any process has."""
    if not hosts.several:
        return values
    missing = np.isnan(values if has_missing(values) else values[:1])
    return np.where(hosts.joined(np.unique(missing[missing.any(axis=1)], axis=0)), np.nan, 0.0)

"""From a resolved mixture and its cases on the host to a `MixtureProblem` on its devices."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...data.advice import argument
from ...data.table import has_missing
from ...models.core.arguments import AnyArray, is_traced, namespace
from ...models.core.cases import Cases
from ...models.core.columns import Units
from ...models.core.documents import Documents
from ...models.families.gaussian.missing_patterns import in_order
from ...models.joint import Joint, JointStatistics
from ...models.mixture import ResolvedMixture
from ...models.numerics import backend
from ...models.numerics.backend import control, set_at, xp
from ...models.numerics.batching import accelerator_batch
from ...models.weights.logit import Population, over
from ..runtime import memory
from ..runtime.compiling import jit
from ..runtime.devices import Placement, Shards
from ..runtime.precision import precision
from .costs import numbers_of_a_component
from .padding import padded_rows, rounded_up
from .problem import BLOCKED, MixtureProblem

_HOST_SCORES = 2**15
_HOST_TERMS = 2**21
_HOST_ROWS = 2**13
_GROUPS_A_BLOCK = 4  # of the largest, which keeps the padding below a quarter
_UNSPLIT_ROWS = 2048
_UNSPLIT_CELLS = 2**16  # up to which a loop over blocks does not pay
_NEWTON_NUMBERS = 4  # for a component and a cell: with 1, the negative binomial takes 15 GB
_UNPADDED_CELLS = 2**24  # from which memory counts for more than compiling
_CELLS_AT_ONCE = 2**21
"""Large data are standardised in parts of one to two times this, so they are copied only once."""


class Layout(NamedTuple):
    """Where the cases lie in the blocks, each of which holds whole groups."""

    shape: tuple[int, ...]  # blocks, rows
    slots: Any  # for each case, its place among the labels of all blocks
    rows: Any = slice(None)  # the cells in the order of the blocks
    group_sizes: Any = None  # blocks, labels. A block's last label owns its padding rows
    num_blocks: Any = None  # that hold rows, if the last may be all padding


def blocked_problem(
    resolved: ResolvedMixture,
    cases: Cases,
    weight: np.ndarray | None = None,
    placement: Placement | None = None,
    on_host: bool = False,
    like: Cases | None = None,
    may_sort: bool = False,
) -> tuple[MixtureProblem, Any]:
    """Return the problem, and what picks each row's label out of those of all its blocks.

    For a fit, which has a `placement`, a table is padded to one of a few shapes. A sample is
    made ready for the missing cells of the cases that it is `like`. If it `may_sort`, NumPy gets
    the rows in order of their missing cells.
    """
    weight = np.ones(len(cases)) if weight is None else weight
    shards = placement.shards if placement else None
    if placement and shards and cases.owners is None:
        problem = _sharded(resolved, cases.cells, weight, shards, placement.is_cpu)
        layout = Layout(problem.weight.shape, slice(len(cases)))
    else:
        layout = _layout(resolved, cases, placement, on_host)
        if on_host and may_sort and cases.owners is None and has_missing(cases.cells):
            order = in_order(cases.cells)
            layout = layout._replace(rows=order, slots=order.argsort())
        joint = resolved.working.with_missing((like or cases).cells).replace(on_host=on_host)
        placed = _placed(weight, layout, 0)
        if resolved.model.textual:
            blocks: Any = Documents.of(cases.cells)
        else:
            blocks = _blocked(joint, resolved.units, cases.cells[layout.rows], layout.shape)
        problem = MixtureProblem(joint, resolved.units, blocks, placed)
    problem = problem._replace(
        covariates=_placed(cases.covariates, layout, 0),
        known=_placed(cases.known, layout, -1),
        group_sizes=layout.group_sizes,
        num_blocks=layout.num_blocks,
    )
    if problem.covariates is not None:
        population = Population(problem.covariates[None], _placed(weight, layout, 0)[None])
        problem = problem._replace(joint=over(problem.joint, population))
    if shards:  # `_sharded` has spread the blocks and the weights already
        names = BLOCKED[2:] if problem.shards else BLOCKED
        problem = problem._replace(**shards.split({n: getattr(problem, n) for n in names}))
    elif not on_host:  # ``jnp.asarray`` would compile a program for each shape
        is_in_trace = is_traced(problem)
        problem = jax.tree.map(jnp.asarray, problem) if is_in_trace else jax.device_put(problem)
    return problem._replace(shards=shards), cases.by_row(layout.slots)


def _layout(
    resolved: ResolvedMixture, cases: Cases, placement: Placement | None, on_host: bool
) -> Layout:
    num_rows, num_columns = cases.cells.shape
    slots = slice(num_rows)
    if resolved.model.textual:
        return Layout((1, num_rows), slots)
    size = block_rows(num_rows, num_columns, resolved, (placement or Placement()).is_cpu)
    is_rounded = placement is not None and not on_host
    if cases.owners is not None:
        num_shards = len(placement.shards) if placement and placement.shards else 1
        size = _HOST_ROWS if on_host else min(size, -(-num_rows // num_shards))
        return _layout_of_groups(cases, size, num_shards, is_rounded)
    if on_host:
        # NumPy is quickest on large blocks while its arithmetic is one matrix product. Newton's
        # method takes many steps over each score, and those should stay in the cache.
        model = resolved.model
        num_blocks = -(-num_rows * numbers_of_a_component(model, num_columns) // _HOST_TERMS)
        if model.needs_newton:
            num_blocks = max(num_blocks, -(-num_rows * min(model.size, 8) // _HOST_SCORES))
        return Layout((num_blocks, -(-num_rows // num_blocks)), slots)
    num_blocks = -(-num_rows // size)
    if not is_rounded or cases.cells.size >= _UNPADDED_CELLS:
        return Layout((num_blocks, size), slots)
    if num_blocks == 1:
        return Layout((1, padded_rows(size)), slots)
    return Layout((rounded_up(num_blocks, 4), size), slots, num_blocks=np.int32(num_blocks))


def _layout_of_groups(cases: Cases, num_rows: int, multiple: int, is_rounded: bool) -> Layout:
    """Lay groups out in blocks of about `num_rows`, whose number is a `multiple`."""
    blocks = cases.firsts // max(num_rows, _GROUPS_A_BLOCK * cases.sizes.max())
    num_blocks = -(-(blocks[-1] + 1) // multiple) * multiple
    places = np.arange(len(cases)) - np.searchsorted(blocks, blocks)
    held = np.bincount(blocks, cases.sizes, num_blocks).astype(int)
    rounded = padded_rows if is_rounded and num_blocks == 1 else int
    width = rounded(int(held.max()) + 1)
    sizes = np.zeros((num_blocks, rounded(int(places.max()) + 2)), np.int32)
    sizes[blocks, places] = cases.sizes
    sizes[:, -1] = width - held
    turns = (held.cumsum() - held)[:, None] + np.arange(width)
    rows = cases.rows_in_turn[np.minimum(turns, held.sum() - 1)]
    return Layout(rows.shape, blocks * sizes.shape[1] + places, rows.ravel(), sizes)


def _placed(by_case: Any, layout: Layout, filling: int) -> Any:
    """Put the blocks on a first axis, and their cases on the next."""
    if by_case is None:
        return None
    shape = layout.shape if layout.group_sizes is None else layout.group_sizes.shape
    with backend.on_host(not is_traced(by_case)):
        blank = xp.full((np.prod(shape), *by_case.shape[1:]), filling, by_case.dtype)
        return set_at(blank, layout.slots, by_case).reshape(*shape, *by_case.shape[1:])


def block_rows(num_rows: int, num_columns: int, resolved: ResolvedMixture, on_cpu: bool) -> int:
    """Size a block. On a CPU, it stays in the level-2 cache with its scores and products.

    An accelerator takes as few blocks as suit its memory, and they are nearly full. A row needs a
    term for each statistic, and may need a number for each component and column.
    """
    size = resolved.model.size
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
    """Return the shapes of a mixture's statistics, but for those of its weights' covariates."""
    family = resolved.working.family

    def statistics(x: Array) -> JointStatistics:
        cells = family.encode(family.inputs.working_rows(x, resolved.units))
        shares = xp.zeros((resolved.model.size, 1))
        of_cells = family.statistics(cells, shares) if family.offers("statistics") else None
        return JointStatistics(shares[:, 0], of_cells)

    with precision(jnp.result_type(float).name):
        return jax.eval_shape(statistics, np.zeros((1, len(resolved.columns.names))))


def _blocked(joint: Joint, units: Units, values: Any, shape: tuple[int, ...]) -> AnyArray:
    """Standardise the rows, in float64 unless they are traced, pad them to `shape` and encode."""
    num_blocks, size = shape
    num_cells = num_blocks * size * values.shape[1]
    num_parts = 1 if is_traced(values) or joint.on_host else max(num_cells // _CELLS_AT_ONCE, 1)
    step = -(-num_blocks // num_parts)  # parts of one size, so that they scarcely overlap

    def standardised(first: int) -> AnyArray:
        x = units.apply(values[min(first * size, len(values) - 1) : (first + step) * size])
        if padding := step * size - len(x):
            x = namespace(x).pad(x, ((0, padding), (0, 0)), mode="edge")
        return x.reshape(step, size, -1)

    x = standardised(0)
    if joint.on_host:
        return np.ascontiguousarray(_encoded(joint, x))
    part = _encoded.shapes(joint, x)
    needed = memory.size_of(part) / step * num_blocks
    narrower = argument("dtype='float32'", "--dtype float32")
    streamed = argument("method='online-vb'", "--method online-vb")
    remedy = f"Use {narrower}, or stream them with {streamed}."
    memory.require(needed, memory.total() / 2, "The encoded rows", remedy)
    if step == num_blocks:
        return _encoded(joint, x)
    blocks = jnp.zeros((num_blocks, *part.shape[1:]), part.dtype)
    for first in (min(first, num_blocks - step) for first in range(0, num_blocks, step)):
        x = standardised(first) if first else x
        blocks = _written(blocks, joint, x, first).block_until_ready()
    return blocks


@jit()
def _encoded(joint: Joint, x: Array) -> Array:
    return control.map(lambda block: joint.family.encode(block).T, x)


@jit(donated=(0,))
def _written(blocks: Array, joint: Joint, x: Array, first: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(blocks, _encoded(joint, x), first, 0)


def _sharded(
    resolved: ResolvedMixture, values: Any, weight: np.ndarray, shards: Shards, on_cpu: bool
) -> MixtureProblem:
    """Give each of this process's devices a run of its rows."""
    hosts = shards.hosts
    joint = resolved.working
    each = size = int(hosts.largest(-(-len(values) // len(shards.local))))
    if not resolved.model.textual:
        num_rows = int(hosts.total(len(values)))
        size = min(block_rows(num_rows, values.shape[1], resolved, on_cpu), each)
        each = -(-each // size) * size
        patterns = values
        if hosts.several:  # all must be ready for each arrangement of missing cells that any has
            missing = np.isnan(values if has_missing(values) else values[:1])
            missing = hosts.joined(np.unique(missing[missing.any(axis=1)], axis=0))
            patterns = np.where(missing, np.nan, 0.0)
        joint = joint.with_missing(patterns)
    runs = [slice(number * each, (number + 1) * each) for number in range(len(shards.local))]
    if resolved.model.textual:
        entries = int(hosts.largest(max(values[run].counts.nnz for run in runs)))

    def piece(run: slice, device: Any) -> tuple[Any, np.ndarray]:
        placed = np.pad(weight[run], (0, each - len(weight[run]))).reshape(-1, size)
        if resolved.model.textual:
            return Documents.of(values[run], each, entries), placed
        rows = values[run] if len(weight[run]) else values[-1:]  # all padding
        with jax.default_device(device):
            return _blocked(joint, resolved.units, rows, placed.shape), placed

    blocks, weights = shards.joined(list(map(piece, runs, shards.local)))
    return MixtureProblem(joint, resolved.units, blocks, weights, shards)

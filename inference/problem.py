"""A model with its rows in blocks, and the fused pass that every batch scheme makes over them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..models.arguments import namespace
from ..models.columns import Units
from ..models.documents import Documents
from ..models.draws import categorical
from ..models.joint import Joint, Pair
from ..models.mixture import Bound

_UNSPLIT_ROWS = 2048  # up to here, looping over blocks costs more than it saves
_SPLIT_CELLS = 2**19

Span = tuple[Any, Any]
"""A range of blocks: the first, and one past the last."""


class Problem(NamedTuple):
    """All that compiled code needs, in working units. Padding rows have weight zero."""

    joint: Joint
    units: Units
    blocks: Any  # blocks, encoded columns, rows; or sparse documents, which are one block
    weight: Array  # blocks, rows

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.blocks, Documents)

    @property
    def is_large(self) -> bool:
        """Whether a lone run gains from sharing each pass among the cores."""
        return not self.is_sparse and self.blocks.size >= _SPLIT_CELLS

    def block(self, number: Any) -> Any:
        return self.blocks if self.is_sparse else self.blocks[number].T

    @property
    def rows(self) -> Any:
        """The encoded rows in one array, padding included."""
        if self.is_sparse:
            return self.blocks
        return self.blocks.mT.reshape(self.weight.size, -1)

    @property
    def num_rows(self) -> Array:
        return (self.weight > 0).sum(dtype=jnp.int32)

    @property
    def span(self) -> Span:
        return 0, len(self.weight)


def pose(bound: Bound, values: Any, weight: Any = None) -> Problem:
    """Standardise the rows, in float64 on the host unless they are traced, and block them."""
    if bound.model.textual:
        weight = np.ones(len(values)) if weight is None else weight
        return jax.device_put(
            Problem(bound.working, bound.units, Documents.of(values), weight[None])
        )
    xp = namespace(values, weight)
    num_rows = len(values)
    # With its scores and products, a block then stays in the level-2 cache.
    block_rows = num_rows if num_rows <= _UNSPLIT_ROWS else 512 if values.shape[1] < 8 else 256
    num_blocks, padding = -(-num_rows // block_rows), -num_rows % block_rows
    x = xp.pad(bound.units.apply(values), ((0, padding), (0, 0)), mode="edge")
    weight = xp.pad(xp.ones(num_rows) if weight is None else weight, (0, padding))
    joint, x = bound.working.with_gaps(values), x.reshape(num_blocks, -1, x.shape[1])
    return _encode(joint, bound.units, x, weight.reshape(num_blocks, -1))


@jax.jit
def _encode(joint: Joint, units: Units, x: Array, weight: Array) -> Problem:
    return Problem(joint, units, lax.map(lambda block: joint.family.encode(block).T, x), weight)


class Tally(NamedTuple):
    """What a pass adds up. Tallies of disjoint spans add to the tally of their union."""

    log_density: Array
    stats: Pair
    labels: Array | None = None  # blocks, rows


Assignment = Callable[[Array, Array], tuple[Array, Array, Array | None]]
"""From a block's scores and its number to responsibilities, rows' log densities and labels."""


def soft(scores: Array, block: Array) -> tuple[Array, Array, None]:
    """Share each row out by its posterior probabilities."""
    top = scores.max(axis=0)
    mass = jnp.exp(scores - top)
    total = mass.sum(axis=0)
    return mass / total, top + jnp.log(total), None


def hard(scores: Array, block: Array) -> tuple[Array, Array, None]:
    """Give each row to its best component, or to the first of equals."""
    top = scores.max(axis=0)
    index = jnp.arange(len(scores))[:, None]
    # Two plain reductions vectorise on a CPU, where argmax does not.
    labels = jnp.where(scores == top, index, len(scores)).min(axis=0)
    return one_hot(labels, len(scores)), top, None


def drawn(rng_key: Array, problem: Problem) -> Assignment:
    """Draw each row's label from its posterior probabilities."""
    uniforms = jax.random.uniform(rng_key, problem.weight.shape)

    def assign(scores: Array, block: Array) -> tuple[Array, Array, Array]:
        probabilities, log_densities, _ = soft(scores, block)
        labels = categorical(probabilities, uniforms[block])
        return one_hot(labels, len(scores)), log_densities, labels

    return assign


def filled_from(
    joint: Joint, params: Pair, rng_key: Array | None = None
) -> Callable[[Array, Array, Array], Pair]:
    """A summary for `sweep`, in which gaps take their expectation or, with a key, a draw."""

    def summarise(rows: Array, responsibilities: Array, block: Array) -> Pair:
        own = None if rng_key is None else jax.random.fold_in(rng_key, block)
        return joint.statistics_at(params, rows, responsibilities, own)

    return summarise


def one_hot(labels: Array, size: int) -> Array:
    """Responsibilities, K by N, that give each row to its label."""
    return jax.nn.one_hot(labels, size, axis=0)


def label_dtype(size: int) -> Any:
    return jnp.int8 if size < 2**7 else jnp.int16 if size < 2**15 else jnp.int32


def sweep(
    problem: Problem,
    score: Callable[[Array], Array],
    assign: Assignment = soft,
    span: Span | None = None,
    keep_labels: bool = False,
    summarise: Callable[[Array, Array, Array], Pair] | None = None,
) -> Tally:
    """Score, assign and summarise the rows block by block, so that nothing of size N K exists.

    `summarise` takes a block's rows, responsibilities and number, if gaps may need filling in.
    """
    summarise = summarise or (lambda rows, shares, _: problem.joint.statistics(rows, shares))

    def visit(block: Array) -> tuple[Tally, Array | None]:
        rows, weight = problem.block(block), problem.weight[block]
        responsibilities, log_densities, labels = assign(score(rows), block)
        stats = summarise(rows, responsibilities * weight, block)
        return Tally((weight * log_densities).sum(), stats), labels

    def accumulate(block: Array, total: Tally) -> Tally:
        tally, labels = visit(block)
        tally = jax.tree.map(jnp.add, total._replace(labels=None), tally)
        if total.labels is None or labels is None:
            return tally
        return tally._replace(labels=total.labels.at[block].set(labels.astype(total.labels.dtype)))

    total = zeros_like(jax.eval_shape(visit, 0)[0])
    if keep_labels:
        labels = jnp.zeros(problem.weight.shape, label_dtype(problem.joint.size))
        total = total._replace(labels=labels)
    return lax.fori_loop(*(span or problem.span), accumulate, total)


def tally_labels(problem: Problem, labels: Array) -> Pair:
    """The statistics of labels that are padded as the rows are. A label of -1 counts nowhere."""
    labels = labels.reshape(problem.weight.shape)

    def assign(scores: Array, block: Array) -> tuple[Array, Array, None]:
        return one_hot(labels[block], problem.joint.size), scores, None

    return sweep(problem, lambda rows: jnp.zeros(len(rows)), assign).stats


def zeros_like(shapes: Any, *leading: int) -> Any:
    """Zeros for a pytree of arrays or shapes, with extra leading axes."""
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), shapes)


def select(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)

"""A model with its rows in blocks, and the fused pass that every batch scheme makes over them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..models.columns import Units
from ..models.documents import Documents
from ..models.draws import categorical
from ..models.joint import Joint, Pair
from .placement import Shards

SPLIT_CELLS = 2**19

Span = tuple[Any, Any]
"""A range of blocks: the first, and one past the last."""


class Problem(NamedTuple):
    """All that compiled code needs, in working units. Padding rows have weight zero."""

    joint: Joint
    units: Units
    blocks: Any  # blocks, encoded columns, rows; or sparse documents, which are one block
    weight: Array  # blocks, rows
    shards: Shards | None = None  # over which the blocks lie; then only `sweep` may read them

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.blocks, Documents)

    @property
    def is_large(self) -> bool:
        """Whether a lone run gains from sharing each pass among the cores."""
        return not self.is_sparse and self.blocks.size >= SPLIT_CELLS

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

    def window(self, first: Array, last: Array, size: int, width: int) -> "Problem":
        """The rows from `first` up to `last`, as one block of `size` rows or `width` entries."""
        rows = first + jnp.arange(size)
        weight = jnp.where(rows < last, self.weight.ravel()[rows], 0)[None]
        if self.is_sparse:
            return self._replace(blocks=self.blocks.window(first, last, size, width), weight=weight)
        blocks, places = jnp.divmod(rows, self.weight.shape[1])
        return self._replace(blocks=self.blocks[blocks, :, places].T[None], weight=weight)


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
    return mass / total, top + log_from_one(total), None


def log_from_one(x: Array) -> Array:
    """The logarithm of finite numbers from 1 up. In float64 XLA's own does not vectorise on a CPU,
    and took a quarter of a pass over narrow rows."""
    if x.dtype != np.float64:
        return jnp.log(x)
    exponent = (lax.bitcast_convert_type(x * 2**0.5, np.int64) >> 52) - 1023
    near_one = lax.bitcast_convert_type(
        lax.bitcast_convert_type(x, np.int64) - (exponent << 52), float
    )
    z, series = (near_one - 1) / (near_one + 1), jnp.zeros_like(x)
    for power in range(21, 0, -2):  # of 2 artanh(z), where |z| < 0.18
        series = series * z**2 + 2 / power
    return exponent.astype(np.int32) * np.log(2) + z * series


def hard(scores: Array, block: Array) -> tuple[Array, Array, None]:
    """Give each row to its best component, or to the first of equals."""
    top = scores.max(axis=0)
    index = jnp.arange(len(scores))[:, None]
    # Two plain reductions vectorise on a CPU, where argmax does not.
    labels = jnp.where(scores == top, index, len(scores)).min(axis=0)
    return one_hot(labels, len(scores)), top, None


def drawn(rng_key: Array) -> Assignment:
    """Draw each row's label from its posterior probabilities."""

    def assign(scores: Array, block: Array) -> tuple[Array, Array, Array]:
        probabilities, log_densities, _ = soft(scores, block)
        uniforms = jax.random.uniform(jax.random.fold_in(rng_key, block), log_densities.shape)
        labels = categorical(probabilities, uniforms)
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
    if problem.shards is None:
        return _sweep(problem, score, assign, span or problem.span, keep_labels, summarise, 0)

    def of_piece(piece: tuple, number: Array) -> tuple[Tally, Array | None]:
        own = Problem(problem.joint, problem.units, *piece)
        tally = _sweep(own, score, assign, own.span, keep_labels, summarise, number * own.span[1])
        return tally._replace(labels=None), tally.labels

    tally, labels = problem.shards.reduce(of_piece, (problem.blocks, problem.weight))
    return tally._replace(labels=labels)


def _sweep(
    problem: Problem,
    score: Callable,
    assign: Assignment,
    span: Span,
    keep_labels: bool,
    summarise: Callable,
    num_before: Any,
) -> Tally:
    """On one device. Blocks are numbered among all, so that sharding changes no draw."""

    def visit(block: Array) -> tuple[Tally, Array | None]:
        rows, weight = problem.block(block), problem.weight[block]
        responsibilities, log_densities, labels = assign(score(rows), num_before + block)
        stats = summarise(rows, responsibilities * weight, num_before + block)
        # Without the selection, XLA hands the logarithm to a slower library along with the sum.
        return Tally(jnp.where(weight > 0, weight * log_densities, 0).sum(), stats), labels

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
    return lax.fori_loop(*span, accumulate, total)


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

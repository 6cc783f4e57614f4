"""A mixture with its rows in blocks, and the fused pass that every batch scheme makes over them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ...models.core.columns import Units
from ...models.core.documents import Documents
from ...models.core.labels import Labelling, Labels, Scores, labels_of, one_hot
from ...models.families.steps import statistics_at
from ...models.joint import Joint, JointParams, JointStatistics, Rows, Summary
from ...models.numerics.backend import control, is_on_host, random, set_at, xp
from ..engine.problem import LARGE_CELLS, Span
from ..engine.pytrees import label_dtype, zeros_like
from ..engine.run import Record
from ..runtime.devices import Shards

Assignment = Callable[[Labels, Scores, Array], Labelling]
"""It labels a block, from how its labels depend on each other, their scores and its number."""

BLOCKED = ("blocks", "weight", "covariates", "group_sizes", "known")
"""The fields of a problem that have the blocks on their first axis."""


def soft(labels: Labels, scores: Scores, block: Array) -> Labelling:
    return labels.smooth(scores)


def hard(labels: Labels, scores: Scores, block: Array) -> Labelling:
    return labels.decode(scores)


def drawn(rng_key: Array) -> Assignment:
    return lambda labels, scores, block: labels.sample(random.fold_in(rng_key, block), scores)


class MixtureProblem(NamedTuple):
    """All that compiled code needs, in working units. Padding rows have weight zero.

    `covariates`, `group_sizes` and `known` are those of `Labels`, with the blocks on a first axis.
    The blocked pass honours them. The schemes that go row by row, or by `window`, refuse them.
    """

    joint: Joint
    units: Units
    blocks: Any  # blocks, encoded columns, rows; or sparse documents, which are one block
    weight: Array  # blocks, labels
    shards: Shards | None = None  # over which the blocks lie; then only `blocked_pass` reads them
    covariates: Array | None = None
    group_sizes: Array | None = None
    num_blocks: Array | None = None  # that a pass goes over, if the last may be all padding
    known: Array | None = None

    @property
    def is_sparse(self) -> bool:
        return isinstance(self.blocks, Documents)

    @property
    def is_large(self) -> bool:
        return not self.is_sparse and self.blocks.size >= LARGE_CELLS

    @property
    def on_host(self) -> bool:
        return self.joint.on_host

    def block(self, number: Array) -> Rows:
        cells = self.blocks if self.is_sparse else self.blocks[number].T
        return self._labelled(cells, lambda blocked: blocked[number])

    def _labelled(self, cells: Any, pick: Callable[[Array], Array]) -> Rows:
        by_case = (self.covariates, self.known, self.group_sizes)
        covariates, known, sizes = jax.tree.map(pick, by_case)
        return Rows(cells, labels_of(covariates, known, sizes, len(cells)))

    @property
    def rows(self) -> Rows:
        """All the blocks as one, padding included."""
        cells = self.blocks if self.is_sparse else self.blocks.mT.reshape(-1, self.blocks.shape[1])
        return self._labelled(cells, lambda blocked: blocked.reshape(-1, *blocked.shape[2:]))

    def blocked(self, cells: Array) -> Array:
        """Undo `rows`, for the cells of a table."""
        return cells.reshape(*self.weight.shape, -1).mT

    @property
    def num_rows(self) -> Array:
        return (self.weight > 0).sum(dtype=xp.int32)

    @property
    def span(self) -> Span:
        return 0, len(self.weight) if self.num_blocks is None else self.num_blocks

    def repadded(self, by_row: Any, **filling: Any) -> Any:
        """Give this problem's padding to an array over the rows that was saved under another."""
        missing = max(self.weight.size - len(by_row), 0)
        widths = [(0, missing)] + [(0, 0)] * (by_row.ndim - 1)
        return np.pad(by_row[: self.weight.size], widths, **filling)

    def window(self, first: Array, last: Array, size: int, width: int) -> "MixtureProblem":
        """Take the rows from `first` to `last` as one block of `size` rows or `width` entries."""
        rows = first + xp.arange(size)
        weight = xp.where(rows < last, self.weight.ravel()[rows], 0)[None]
        self = self._replace(num_blocks=None)
        if self.is_sparse:
            return self._replace(blocks=self.blocks.window(first, last, size, width), weight=weight)
        blocks, places = xp.divmod(rows, self.weight.shape[1])
        return self._replace(blocks=self.blocks[blocks, :, places].T[None], weight=weight)

    def log_likelihood(self, params: JointParams) -> Array:
        rows = self.rows
        return rows.labels.marginal(self.joint.scores(params, rows)) @ self.weight.ravel()

    def record(self, params: JointParams, rng_key: Array, keeps_labels: bool) -> Record:
        score = partial(self.joint.scores, params)
        totals = blocked_pass(self, score, drawn(rng_key), keeps_labels=keeps_labels)
        return self.record_of(params, totals)

    def record_of(self, params: JointParams, totals: "PassTotals") -> Record:
        """Record a draw. An infinite mixture adds what its labels say of the clusters."""
        variables = self.joint.variables(params)
        if self.joint.weights.infinite:
            sizes = totals.stats.counts.round().astype(xp.int32)
            variables |= {"sizes": sizes, "num_clusters": (sizes > 0).sum()}
        return Record(totals.log_density, variables, {}, totals.labels)


class PassTotals(NamedTuple):
    """What a pass adds up. Those of disjoint spans add to those of their union."""

    log_density: Array
    stats: JointStatistics
    labels: Array | None = None  # blocks, rows


def blocked_pass(
    problem: MixtureProblem,
    score: Callable[[Rows], Scores],
    assign: Assignment = soft,
    span: Span | None = None,
    keeps_labels: bool = False,
    summary_of: Callable[[Array], Summary | None] = lambda block: None,
) -> PassTotals:
    """Score, assign and summarise the rows block by block, so that nothing of size N K exists.

    This is the E-step of every batch scheme. Where cells may be missing, `summary_of` must give a
    `Summary` for each block's number.
    """

    def of_block(part: MixtureProblem, block: Array, num_before: int | Array) -> PassTotals:
        rows = part.block(block)
        weight = part.weight[block]
        number = num_before + block  # among all blocks, so that sharding changes no draw
        labelling = assign(rows.labels, score(rows), number)
        stats = part.joint.statistics(rows, labelling.weighted(weight), summary_of(number))
        # Without the selection, XLA hands the logarithm to a slower library along with the sum.
        log_density = xp.where(weight > 0, weight * labelling.log_densities, 0).sum()
        return PassTotals(log_density, stats, labelling.labels if keeps_labels else None)

    def on_one_device(part: MixtureProblem, span: Span, num_before: int | Array) -> PassTotals:
        def accumulate(block: Array, total: PassTotals) -> PassTotals:
            added: Any = of_block(part, block, num_before)
            log_density, stats = jax.tree.map(xp.add, total[:2], added[:2])
            if (labels := total.labels) is not None:
                labels = set_at(labels, block, added.labels.astype(labels.dtype))
            return PassTotals(log_density, stats, labels)

        first, last = span
        if is_on_host():
            total = of_block(part, xp.int32(first), num_before)
            first += 1
        else:
            total = zeros_like(jax.eval_shape(lambda block: of_block(part, block, num_before), 0))
        if (labels := total.labels) is not None:
            blank = xp.zeros(part.weight.shape, label_dtype(part.joint.size))
            total = total._replace(labels=set_at(blank, span[0], labels.astype(blank.dtype)))
        return control.fori_loop(first, last, accumulate, total)

    def of_piece(piece: dict[str, Any], number: Array) -> tuple[tuple, Array | None]:
        part = problem._replace(**piece, shards=None)
        totals = on_one_device(part, part.span, number * part.span[1])
        return totals[:2], totals.labels

    if problem.shards is None:
        return on_one_device(problem, span or problem.span, 0)
    sharded = {name: getattr(problem, name) for name in BLOCKED}
    (log_density, stats), labels = problem.shards.reduce(of_piece, sharded)
    return PassTotals(log_density, stats, labels)


def pass_at(
    problem: MixtureProblem, params: JointParams, assign: Assignment, span: Span | None = None
) -> PassTotals:
    """Make the E-step at these parameters, in which a missing cell takes its expectation."""
    score = partial(problem.joint.scores, params)
    summary = partial(statistics_at, problem.joint.family, params.family)
    return blocked_pass(problem, score, assign, span, summary_of=lambda block: summary)


def given_statistics(
    problem: MixtureProblem, shares_of: Callable[[Array], Array]
) -> JointStatistics:
    """Sum the statistics of the responsibilities that `shares_of` gives for a block's number."""
    unscored = Scores(None, None)
    return blocked_pass(
        problem, lambda _: unscored, lambda _, __, block: Labelling(shares_of(block), 0.0)
    ).stats


def label_statistics(problem: MixtureProblem, labels: Array) -> JointStatistics:
    """Sum the statistics of labels that are padded as the rows are. A -1 counts nowhere."""
    labels = labels.reshape(problem.weight.shape)
    return given_statistics(problem, lambda block: one_hot(labels[block], problem.joint.size))

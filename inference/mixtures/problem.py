"""A mixture with its rows in blocks, and the fused pass that every batch scheme makes over them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ...models.core.columns import Units
from ...models.core.documents import Documents
from ...models.core.labels import Labelling, Scores, labels_of, one_hot
from ...models.families.steps import statistics_at
from ...models.joint import Joint, JointParams, JointStatistics, Rows, Summary
from ...models.numerics.backend import control, is_on_host, random, set_at, shapes_of, xp
from ..engine.problem import LARGE_CELLS, Span
from ..engine.pytrees import label_dtype, zeros_like
from ..engine.run import Record
from ..runtime.devices import Shards
from .assignments import Assignment, drawn, soft

Score = Callable[[Rows], Scores]

BlockSummary = Callable[[Array], Summary]
"""It returns the `Summary` of the block with this number."""


BLOCKED = ("blocks", "weight", "covariates", "group_sizes", "known")
"""The fields of a problem that have the blocks on their first axis."""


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
        """The inverse of `rows`, for the cells of a table."""
        return cells.reshape(*self.weight.shape, -1).mT

    @property
    def num_rows(self) -> Array:
        return (self.weight > 0).sum(dtype=xp.int32)

    @property
    def span(self) -> Span:
        return 0, len(self.weight) if self.num_blocks is None else self.num_blocks

    def repadded(self, by_row: Any, **filling: Any) -> Any:
        """An array over the rows that was saved under another padding, for this one."""
        missing = max(self.weight.size - len(by_row), 0)
        widths = [(0, missing)] + [(0, 0)] * (by_row.ndim - 1)
        return np.pad(by_row[: self.weight.size], widths, **filling)

    def window(self, first: Array, last: Array, size: int, width: int) -> "MixtureProblem":
        """The rows from `first` up to `last`, as one block of `size` rows or `width` entries."""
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
        variables = self.joint.posterior_variables(params, totals.stats.counts)
        return Record(totals.log_density, variables, {}, totals.labels)


class PassTotals(NamedTuple):
    """What a pass adds up. Those of disjoint spans add to those of their union."""

    log_density: Array
    stats: JointStatistics
    labels: Array | None = None  # blocks, rows


def imputing_from(joint: Joint, params: JointParams, rng_key: Array | None = None) -> BlockSummary:
    """Sum statistics in which a missing cell takes its expectation or, with a key, a draw."""

    def summary_of(block: Array) -> Summary:
        key = None if rng_key is None else random.fold_in(rng_key, block)
        return lambda cells, shares: statistics_at(joint.family, params.family, cells, shares, key)

    return summary_of


def blocked_pass(
    problem: MixtureProblem,
    score: Score,
    assign: Assignment = soft,
    span: Span | None = None,
    keeps_labels: bool = False,
    summarise: BlockSummary | None = None,
) -> PassTotals:
    """Score, assign and summarise the rows block by block, so that nothing of size N K exists.

    This is the E-step of every batch scheme. `summarise` is needed where cells may be missing.
    """
    if problem.shards is None:
        return _on_one_device(
            problem, score, assign, span or problem.span, keeps_labels, summarise, 0
        )

    def of_piece(piece: dict[str, Any], number: Array) -> tuple[PassTotals, Array | None]:
        own = problem._replace(**piece, shards=None)
        totals = _on_one_device(
            own, score, assign, own.span, keeps_labels, summarise, number * own.span[1]
        )
        return totals._replace(labels=None), totals.labels

    sharded = {name: getattr(problem, name) for name in BLOCKED}
    totals, labels = problem.shards.reduce(of_piece, sharded)
    return totals._replace(labels=labels)


def _on_one_device(
    problem: MixtureProblem,
    score: Score,
    assign: Assignment,
    span: Span,
    keeps_labels: bool,
    summarise: BlockSummary | None,
    num_before: int | Array,
) -> PassTotals:
    """Blocks are numbered among all, so that sharding changes no draw."""

    def of_block(block: Array) -> tuple[PassTotals, Array | None]:
        rows = problem.block(block)
        weight = problem.weight[block]
        labelling = assign(rows.labels, score(rows), num_before + block)
        summary = summarise(num_before + block) if summarise else None
        stats = problem.joint.statistics(rows, labelling.weighted(weight), summary)
        # Without the selection, XLA hands the logarithm to a slower library along with the sum.
        log_density = xp.where(weight > 0, weight * labelling.log_densities, 0).sum()
        return PassTotals(log_density, stats), labelling.labels

    def accumulate(block: Array, total: PassTotals) -> PassTotals:
        totals, labels = of_block(block)
        totals = jax.tree.map(xp.add, total._replace(labels=None), totals)
        if total.labels is None or labels is None:
            return totals
        return totals._replace(
            labels=set_at(total.labels, block, labels.astype(total.labels.dtype))
        )

    if is_on_host() and len(problem.weight) == 1 and not keeps_labels:
        return of_block(xp.int32(0))[0]
    total = zeros_like(shapes_of(of_block, 0)[0])
    if keeps_labels:
        labels = xp.zeros(problem.weight.shape, label_dtype(problem.joint.size))
        total = total._replace(labels=labels)
    return control.fori_loop(*span, accumulate, total)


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

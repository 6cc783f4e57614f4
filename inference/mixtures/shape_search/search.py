"""The search: many short runs for each shape and number, of which the best go on to the end.

Every shape starts from the same partitions, and on a small table then from the best shapes' ends.
On a large one the starts are tried on a sample, and the best goes on over all the rows: roughly at
first, and to the end if its BIC may yet win.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ....data.table import Table
from ....models.core.columns import Columns, moments_of
from ....models.core.prior import Variables
from ....models.families.gaussian.normal import unpack_products
from ....models.families.gaussian.shapes import Shape
from ....models.numerics.backend import on_host, random
from ...runtime.cores import num_cores, serial_blas
from ...runtime.precision import precision
from ...runtime.progress import counted
from ..starts import agglomeration, kmeans
from .numba_m_step import Constraints
from .runs import Run, Sample, constraints_of

_SAMPLE_ROWS = 2000
_TREE_ROWS = 600
_ROUGH_TOL = 1e-4
_ROUGH_PASSES = 100
_NUM_FINISHED = 2  # of the starts from k-means
_NUM_LENT = 2  # of the best shapes' ends, from which the others start too
_SCREENING_TOL = 1e-5
_CONTENDING = 20.0  # a gap to the best BIC

Key = tuple[str, int]
"""A shape's name, and a number of components."""

Start = tuple[Any, bool]
"""The moments of a partition, and whether its run is always finished."""


class Cell(NamedTuple):
    """The best that was found for a shape and a number. Figures are NaN if every run collapsed."""

    log_likelihood: float
    log_certainty: float
    num_parameters: int
    converged: bool
    estimates: Callable[[], list[Variables]]  # of its best two runs


class ShapeSearch:
    def __init__(
        self,
        table: Table,
        weight: np.ndarray | None,
        covariances: Sequence[str],
        seed: int,
        num_restarts: int,
        max_iter: int,
        tol: float,
    ) -> None:
        values = table.values if weight is None else table.values[weight > 0]
        weight = np.ones(len(values)) if weight is None else weight[weight > 0]
        columns = Columns.of_moments(moments_of(values, weight), table.columns, 0, None)
        self._units = columns.standard_units()
        self._log_jacobian = -weight.sum() * np.log(self._units.scale).sum()
        self._all = self._sample = Sample.of(self._units.apply(values), weight)
        if len(values) > _SAMPLE_ROWS:
            rows = np.random.default_rng(seed).choice(len(values), _SAMPLE_ROWS, replace=False)
            self._sample = Sample.of(self._all.x[rows], weight[rows])
        with precision("float64"):
            self._rules = {one: constraints_of(Shape.of(one), self._units) for one in covariances}
        self._seed = seed
        self._num_restarts = num_restarts
        self._max_iter = max_iter
        self._tol = tol

    def cells(self, sizes: Sequence[int], progress: bool) -> dict[Key, Cell]:
        ends: dict[Key, list[Run]] = {}

        def finish(key: Key) -> None:
            ends[key][0] = self._continued(ends[key][0], self._all, self._rules[key[0]], self._tol)

        with (
            serial_blas(),
            ThreadPoolExecutor(num_cores()) as pool,
            closing(self._starts_ahead(sizes)) as starts,
        ):
            for size in counted("select", progress, sizes):
                by_shape = self._of_size(size, next(starts), pool)
                ends |= {(name, size): runs for name, runs in by_shape.items()}
            if self._sample is not self._all:
                bics = self._bics(ends)
                best = max(bics.values(), default=0.0)
                list(pool.map(finish, [key for key in bics if bics[key] > best - _CONTENDING]))
        return {key: self._cell(key, runs) for key, runs in ends.items()}

    def _starts_ahead(self, sizes: Sequence[int]) -> Generator[list[Start], None, None]:
        """Yield each number's starts, which are made while the kernel compiles or runs."""
        with ThreadPoolExecutor(1) as thread:
            yield from thread.map(lambda size: list(self._starts(size)), sizes)

    def _of_size(
        self, size: int, first_starts: list[Start], pool: ThreadPoolExecutor
    ) -> dict[str, list[Run]]:
        def from_starts(starts: list[Start]) -> dict[str, list[Run]]:
            by_shape = pool.map(partial(self._best, starts), self._rules.values())
            return dict(zip(self._rules, by_shape, strict=True))

        by_shape = from_starts(first_starts)
        if size == 1 or self._sample is not self._all:
            return by_shape
        bics = self._bics({(name, size): runs for name, runs in by_shape.items()})
        whole = [key for key in bics if not Shape.of(key[0]).is_diagonal]
        leaders = [
            by_shape[name][0] for name, _ in sorted(whole, key=bics.__getitem__)[-_NUM_LENT:]
        ]
        lent = from_starts([(unpack_products(run.stats), False) for run in leaders])
        ends = (_ranked(runs + lent[name]) for name, runs in by_shape.items())
        return dict(zip(by_shape, pool.map(self._with_other_axes, ends, by_shape), strict=True))

    def _with_other_axes(self, runs: list[Run], name: str) -> list[Run]:
        """Where only the axes are common, the best end starts again along each component's."""
        if not runs or Shape.of(name).code not in ("EVE", "VVE"):
            return runs
        starts = [(unpack_products(runs[0].stats), False)] * (1 + len(runs[0].stats))
        return _ranked(runs + self._best(starts, self._rules[name]))

    def _starts(self, size: int) -> Iterator[Start]:
        x: Any = self._sample.x
        weight: Any = self._sample.weight
        is_wanted = size > 1 and self._num_restarts > 1
        tree = agglomeration.agglomerated(x, weight, size, _TREE_ROWS) if is_wanted else None
        if tree is not None:
            yield self._sample.moments(tree), True
        for number in range(1 if size == 1 else self._num_restarts - (tree is not None)):
            recipe = kmeans.MIXED[number % len(kmeans.MIXED)]
            with on_host():
                rng_key = random.fold_in(random.key(self._seed), number)
                members = kmeans.partition(rng_key, x, weight, size, recipe, True)
                members = kmeans.with_trace(members, kmeans.TRACE, recipe)
            yield self._sample.moments(np.asarray(members)), False

    def _continued(self, run: Run, sample: Sample, rules: Constraints, tol: float) -> Run:
        return run.continued(sample, rules, max(tol, self._tol), self._max_iter)

    def _best(self, starts: list[Start], rules: Constraints) -> list[Run]:
        """Return the runs that did not collapse, best first. The best has seen all the rows."""
        is_whole = self._sample is self._all
        passes = min(_ROUGH_PASSES, self._max_iter)
        runs = []
        for number, (moments, always) in enumerate(starts):
            first = Run.start(moments, rules, number)
            runs.append((first.continued(self._sample, rules, _ROUGH_TOL, passes), always))
        sound = [pair for pair in runs if np.isfinite(pair[0].log_likelihood)]
        sound.sort(key=lambda pair: -pair[0].log_likelihood)
        ends: list[Run] = []
        for run, always in sound:
            if len(ends) < (_NUM_FINISHED if is_whole else 1) or (always and is_whole):
                tol = self._tol if is_whole else _SCREENING_TOL
                run = self._continued(run, self._all, rules, tol)
                ends += [run] * bool(np.isfinite(run.log_likelihood))
            elif not is_whole:
                return [*ends, run]
        return _ranked(ends)

    def _cell(self, key: Key, runs: list[Run]) -> Cell:
        name, size = key
        rules = self._rules[name]
        count = size - 1 + Shape.of(name).num_parameters(size, len(self._units.scale))
        if not runs or np.isnan(runs[0].log_likelihood):
            return Cell(np.nan, np.nan, count, True, list)
        best = runs[0]
        return Cell(
            best.log_likelihood + self._log_jacobian,
            best.log_certainty,
            count,
            best.converged,
            lambda: [run.variables(rules, self._units) for run in runs[:2]],
        )

    def _bics(self, ends: dict[Key, list[Run]]) -> dict[Key, float]:
        """Return the BIC of each cell that has a run which did not collapse."""
        cost = np.log(self._all.weight.sum())
        cells = {key: self._cell(key, runs) for key, runs in ends.items() if runs}
        return {
            key: 2 * one.log_likelihood - cost * one.num_parameters for key, one in cells.items()
        }


def _ranked(runs: list[Run]) -> list[Run]:
    return sorted(runs, key=lambda run: -run.log_likelihood)

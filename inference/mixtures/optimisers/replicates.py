"""The maximum likelihood of many tables at once, for a bootstrap of categories or counts.

Such tables repeat each other's rows, so each is a line of counts over the distinct rows of all. The
components of all runs are taken as those of one large mixture, and a pass of EM over thousands of
runs is then two matrix products. Many starts are tried briefly, and the best few go on to the end
(Biernacki, Celeux and Govaert 2003).
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from ....models.core.labels import Labels, Scores
from ....models.core.prior import runs_on_host
from ....models.families.steps import has_local_statistics, is_tied, kept_positive
from ....models.mixture import ResolvedMixture
from ....models.numerics.backend import on_host
from ....models.weights.finite import DirichletWeights
from ...runtime.cores import num_cores, serial_blas
from . import squarem


class _Search(NamedTuple):
    num_starts: int
    first_cycles: int
    num_finished: int


_BRIEF = _Search(24, 3, 4)  # one of the starts of a default fit
# A table that is searched less well than the data were would tilt the test towards rejecting.
_THOROUGH = _Search(64, 8, 8)
_MOST_CYCLES = 250
_LEAST_GAIN = 1e-4  # of the log likelihood, in a cycle
_SEEDS = 2  # the rows from which a component starts, beside one row's worth of all
_SCORES_AT_ONCE = 2**18


def can_share(resolved: ResolvedMixture) -> bool:
    """Say whether this model's tables can be fitted together. Its likelihood is then bounded."""
    model = resolved.model
    family = resolved.joint.family
    return (
        model.family.inputs.discrete
        and runs_on_host(family)
        and not (has_local_statistics(family) or is_tied(family) or model.textual)
        and type(model.weights) is DirichletWeights
        and not (model.label_columns.names or resolved.columns.anchored)
    )


def maxima(resolved: ResolvedMixture, tables: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return each table's highest log likelihood. `tables` are replicates by rows by columns."""

    @on_host()
    def of_part(part: tuple[np.ndarray, np.ndarray], rng: np.random.Generator) -> np.ndarray:
        return _Runs(resolved, part[0]).searched(part[1], rng, _THOROUGH)[0]

    parts = list(_pooled(tables, _THOROUGH.num_starts * resolved.model.weights.size))
    with serial_blas(), ThreadPoolExecutor(num_cores()) as pool:
        return np.concatenate(list(pool.map(of_part, parts, rng.spawn(len(parts)))))


@on_host()
def best_shares(
    resolved: ResolvedMixture, rows: np.ndarray, weight: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the responsibilities, K by N, at which a brief search ends on one table."""
    examples, kinds = _distinct(rows)
    runs = _Runs(resolved, rows[examples])
    stats = runs.searched(np.bincount(kinds, weight)[None], rng, _BRIEF)[1]
    return runs.expected(stats)[0][:, 0, kinds]


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where each distinct row first stands, and which of those each row equals."""
    filled = np.ascontiguousarray(np.nan_to_num(rows, nan=-1.0))
    whole_rows = filled.view(np.dtype((np.void, filled.shape[1] * filled.itemsize))).ravel()
    return np.unique(whole_rows, return_index=True, return_inverse=True)[1:]


def _pooled(tables: np.ndarray, scores_a_row: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the distinct rows of a few tables at a time, and how often each table has each."""
    rows = tables.reshape(-1, tables.shape[2])
    examples, kinds = _distinct(rows)
    kinds = kinds.reshape(len(tables), -1)
    step = len(tables)
    while step > 1 and step * len(np.unique(kinds[:step])) * scores_a_row > _SCORES_AT_ONCE:
        step = -(-step // 2)
    for first in range(0, len(tables), step):
        used, places = np.unique(kinds[first : first + step], return_inverse=True)
        counts = [
            np.bincount(table, minlength=len(used)) for table in places.reshape(-1, tables.shape[1])
        ]
        yield rows[examples[used]], np.array(counts, float)


class _Runs:
    """Many runs of EM at once. Their statistics are runs by K by numbers, with the count first."""

    def __init__(self, resolved: ResolvedMixture, rows: np.ndarray) -> None:
        self._family: Any = resolved.working.with_missing(rows).family
        self._size = resolved.model.weights.size
        self._rows = self._family.encode(resolved.units.apply(rows))
        every: Any = np.ones((1, len(rows)))
        pooled = self._family.statistics(self._rows, every)
        self._structure: Any = jax.tree.structure(pooled)
        self._edges = np.cumsum([1] + [leaf.size for leaf in jax.tree.leaves(pooled)])

    def _statistics(self, shares: np.ndarray) -> np.ndarray:
        """Sum the statistics, from responsibilities that are K by runs by rows."""
        flat = shares.reshape(-1, shares.shape[2])
        leaves = jax.tree.leaves(self._family.statistics(self._rows, flat))
        stats = np.column_stack([flat @ np.ones(flat.shape[1]), *leaves])
        return stats.reshape(*shares.shape[:2], -1).swapaxes(0, 1)

    def _started(self, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        shares = counts / counts.sum(axis=1, keepdims=True)
        return self._statistics(rng.multinomial(_SEEDS, shares, (self._size, len(counts))) + shares)

    def expected(self, stats: np.ndarray) -> tuple[Any, Any]:
        """Return the responsibilities and the rows' log densities at the estimates from `stats`."""
        flat = stats.swapaxes(0, 1).reshape(-1, stats.shape[2])
        _, *leaves = np.split(flat, self._edges[:-1], axis=1)
        params = self._family.estimate(self._structure.unflatten(leaves))
        scores = self._family.log_likelihood(params, self._rows)
        scores = scores.reshape(self._size, len(stats), -1).swapaxes(0, 1)
        log_weights = np.log(stats[:, :, :1] / stats[:, :, :1].sum(axis=1, keepdims=True))
        shares, log_densities, _ = Labels().smooth(Scores(log_weights, scores))
        return shares.swapaxes(0, 1), log_densities

    def _step(self, stats: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log likelihood, and the next statistics."""
        shares, levels = self.expected(stats)
        shares *= counts
        return np.vecdot(levels, counts), self._statistics(shares)

    def searched(
        self, counts: np.ndarray, rng: np.random.Generator, search: _Search
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the log likelihood and the statistics of each table's best run."""
        each = counts.repeat(search.num_starts, axis=0)
        levels, stats = self._climbed(self._started(each, rng), each, search.first_cycles)
        leaders = _leaders(levels, len(counts), search.num_finished)
        levels, stats = self._climbed(stats[leaders], each[leaders], _MOST_CYCLES)
        best = _leaders(levels, len(counts), 1)
        return levels[best], stats[best]

    def _climbed(
        self, stats: np.ndarray, counts: np.ndarray, num_cycles: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take cycles of SQUAREM, with a stride for each run.

        `squarem.turn` drives one run. The benchmarks' bootstrap test has thousands, which must
        share their matrix products and cost nothing once they have stopped. With a phase for each
        run, as `turn` has, that test takes a third longer.
        """
        stats = stats.copy()
        levels = np.full(len(stats), -np.inf)
        limits: Any = np.full((len(stats), 1, 1), squarem.FIRST_LIMIT)
        going = np.arange(len(stats))
        for _ in range(num_cycles):
            going_counts = counts[going]
            point = self._step(stats[going], going_counts)[1]
            plain, image = self._step(point, going_counts)
            stride, jump = squarem.extrapolated(stats[going], point, image, limits[going], _norms)
            landed = self._step(np.asarray(kept_positive(jump, image)), going_counts)[1]  # type: ignore[arg-type]
            level, following = self._step(landed, going_counts)
            gained = (level >= plain)[:, None, None]
            stats[going] = np.where(gained, following, image)
            longer = squarem.lengthened(limits[going], stride)
            limits[going] = np.where(gained, longer, squarem.shortened(limits[going]))
            level = np.fmax(level, plain)
            gains = level - levels[going]
            levels[going] = level
            if not len(going := going[gains > _LEAST_GAIN]):
                break
        return levels, stats


def _leaders(levels: np.ndarray, num_tables: int, count: int) -> np.ndarray:
    """Return the positions of each table's best runs."""
    by_table = levels.reshape(num_tables, -1)
    ranks = np.argsort(-by_table, axis=1)[:, :count]
    return (ranks + by_table.shape[1] * np.arange(num_tables)[:, None]).ravel()


def _norms(stats: np.ndarray) -> np.ndarray:
    return np.sqrt((stats**2).sum(axis=(1, 2), keepdims=True))

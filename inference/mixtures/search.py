"""The search with which ``auto`` begins: variational Bayes from several starts, in NumPy.

It takes a sample of the rows if they are many. An infinite mixture's ``vb`` only merges, so where
that is not enough, the best optimum is also tried with each of its clusters cut in two. While no
two starts agree, it is also crossed with the other optima.
"""

from typing import Any, NamedTuple

import numpy as np

from ...models.core.components import all_taken
from ...models.core.prior import Variables
from ...models.families.hierarchical.declaration import learnt
from ...models.families.steps import has_local_statistics
from ...models.joint import Joint, JointStatistics
from ...models.numerics.backend import on_host
from ...models.weights.logit import over
from ..engine.keys import new_key
from ..engine.pytrees import leaves_of
from ..engine.run import Run, Schedule
from ..engine.scheme import Optimiser
from ..engine.steps import host_steps
from ..results.convergence import truncation_findings
from .costs import Costs, numbers_of_a_component
from .merging import LEAST_SIZE
from .optimisers.coordinate_ascent import Point
from .optimisers.factor import factor_outcome
from .optimisers.vb import VB, StickVB
from .prepared import MixtureData
from .problem import soft
from .starts import kmeans
from .starts.given import given_start
from .starts.initialisation import Starts
from .starts.partitions import Partitions
from .starts.start import MixtureStart

SAME = 0.5
"""Optima whose ELBOs differ by less count as one."""
RIVAL = 6.0
"""An optimum whose ELBO is further below the best holds next to none of the posterior."""

_LEAST_GAIN = 0.02  # of the ELBO in a cycle, which is enough to rank optima
_MOST_PASSES = 200
_PASSES_AT_ONCE = 8
_ROUNDS_TO_CATCH_UP = 6
_NEAR = 15.0  # a gap in the ELBO at which a slow start may yet be in the best optimum
_PASSES_TO_PART = 16  # before which the halves of a cluster would be merged again unseen
_PASSES_A_START = 20  # that agglomerating an infinite mixture's first clusters costs
_ROWS_A_PARAMETER = 5
_MOST_WHITENED = 100  # columns
_MOST_SPLIT = 6  # clusters
_MOST_MERGED = 32
_NUM_DRAWS = 100


class Optimum(NamedTuple):
    elbo: float
    stats: JointStatistics
    factor: Joint

    @property
    def size(self) -> int:
        return int((self.stats.counts > LEAST_SIZE).sum())

    @property
    def num_statistics(self) -> int:
        """Count those of the components in use, which have about as many parameters."""
        total = sum(leaf.size for leaf in leaves_of(self.stats).values())
        return total * self.size // len(self.stats.counts)


class Search:
    """The optima of some rows that have been found so far, and the estimated seconds it took."""

    def __init__(self, data: MixtureData, costs: Costs, rng: np.random.Generator) -> None:
        self.data = data
        self.ends: list[Optimum] = []  # of each start, best first
        self.seconds = 0.0
        self._costs = costs.for_rows(len(data.cases.cells))
        self._earlier_gaps: list[float] = []
        self._rng = rng
        self._partitions = Partitions(data, rng)
        self._is_infinite = data.resolved.model.weights.infinite
        self.num_starts = 0
        self._has_split = False
        self._num_quiet = 0  # the splits since one last gained

    @property
    def best(self) -> Optimum:
        return self.ends[0]

    @property
    def gaps(self) -> np.ndarray:
        """What the end of each start lacks of the best ELBO, on the rows that it was made for."""
        return np.array([end.elbo - self.best.elbo for end in self.ends] + self._earlier_gaps)

    @property
    def is_confirmed(self) -> bool:
        """Whether a second start has reached the best optimum."""
        return bool((self.gaps > -SAME).sum() > 1)

    @property
    def is_crowded(self) -> bool:
        """Whether an infinite mixture's truncation binds."""
        counts = np.asarray(self.best.stats.counts)
        return self._is_infinite and bool(truncation_findings(counts, False))

    def distinct(self, gap: float) -> list[Optimum]:
        """List the optima that lie within `gap` of the best, once each."""
        kept = self.ends[:1]
        for end in self.ends:
            if self.best.elbo - gap < end.elbo < kept[-1].elbo - SAME:
                kept.append(end)
        return kept

    def go_on(self, seconds: float, enough: int, most: int) -> None:
        """Make starts until there are `enough` and two agree, or `most`, or the time is spent."""
        until = self.seconds + seconds
        while self.num_starts < most and not (self.num_starts >= enough and self.is_confirmed):
            if self.ends and (self.seconds >= until or self.is_crowded):
                return
            end = self.start()
            self.grow(until - self.seconds)
            if enough <= self.num_starts < most and not self.is_confirmed and self.seconds < until:
                self._cross(end)

    def start(self) -> Optimum:
        end = self._add(self._climbed(self._fresh()))
        self.num_starts += 1
        return end

    def _cross(self, latest: Optimum) -> None:
        """Climb from what the best optimum has in common with the latest, or else the next best."""
        others = self.ends[1:2] if latest is self.best else [latest]
        if not others or self._grows or not (self._is_infinite or self._can_merge):
            return
        size = self.data.problem.joint.size
        most = min(3 * size, _MOST_MERGED)
        if self._is_infinite:
            most = 3 * size // 4  # with more, the truncation would seem to bind
        self.seconds += 4 * self._costs.of_pass(most)
        self.seconds += most * self._costs.of_update(most) * (not self._is_infinite)
        pieces = self._partitions.crossed(self.best.factor, others[0].factor, most)
        self._improve(self._climbed(MixtureStart(pieces)))

    def _improve(self, end: Optimum) -> bool:
        """Keep an optimum that was reached from the best if it is better. It confirms nothing."""
        if (gain := end.elbo - self.best.elbo) > SAME:
            self._earlier_gaps = [gap - gain for gap in self._earlier_gaps]
            self._add(end)
        return gain > SAME

    def grow(self, seconds: float) -> None:
        """Cut the best optimum's clusters in two, for as long as that leads to better ones."""
        until = self.seconds + seconds
        while self._may_split and (self.seconds < until or self.best.size == 1):
            recipe = self._cuts[self._num_quiet]
            halves = self._partitions.halved(self.best.factor, self.best.stats.counts, recipe)
            if self._improve(self._climbed(self._parted(halves))):
                self._has_split = True
            else:
                self._num_quiet += 1

    @property
    def _grows(self) -> bool:
        """Merging clusters finds no regressions that cross, and is slow by Newton's method."""
        resolved = self.data.resolved
        return bool(resolved.columns.num_given) or has_local_statistics(resolved.model.family)

    @property
    def _cuts(self) -> list[kmeans.Recipe | None]:
        """List the ways to halve a cluster, in the order of trying. None is not by k-means."""
        if self._grows:
            return [kmeans.CAREFUL, kmeans.RANDOM, None]
        is_wide = self._costs.num_columns > _MOST_WHITENED
        return [kmeans.CAREFUL] if is_wide else [None, kmeans.CAREFUL]

    @property
    def _may_split(self) -> bool:
        """Merges are ranked by hard labels, and so join clusters that overlap.

        With few rows for each parameter none overlap, and among many clusters most splits would
        only peel a tail off.
        """
        if not self._is_infinite or self._num_quiet == len(self._cuts) or self.is_crowded:
            return False
        size = self.best.size
        return self._grows or size == 1 or (size <= _MOST_SPLIT and not self._has_few_rows)

    @property
    def overfits(self) -> bool:
        """Whether the ELBO favours too many clusters.

        It takes a point estimate of the prior's scale matrix, which adapts to tiny clusters if the
        rows are few. A sampler integrates that matrix out.
        """
        learns = bool(learnt(self.data.resolved.model.family)) and self._costs.has_matrices
        return self._is_infinite and learns and self._has_few_rows and not self.is_crowded

    @property
    def _has_few_rows(self) -> bool:
        each = numbers_of_a_component(self.data.resolved.model, self._costs.num_columns)
        return self._costs.num_rows <= _ROWS_A_PARAMETER * each * self.best.size

    def keep_only(self, end: Optimum) -> None:
        self.ends = [end]
        self._earlier_gaps = []
        self.num_starts = 0

    def add_from(self, params: Variables) -> Optimum:
        """Climb from estimates in the data's units, as far as there are sticks for them."""
        joint = self.data.problem.joint
        params = all_taken(params, np.arange(min(len(params["weights"]), joint.size)), joint.dims)
        return self._add(self._climbed(given_start(self.data, soft, params)))

    def move_to(self, data: MixtureData) -> None:
        """Go on from the best optimum, with more rows or more sticks."""
        start = given_start(data, soft, self.best.factor)
        self._earlier_gaps = list(self.gaps[1:])
        self.data = data
        self._partitions = Partitions(data, self._rng)
        self.ends = []
        self._costs = self._costs.for_rows(len(data.cases.cells))
        self._num_quiet = 0
        self._add(self._climbed(start))

    def draws(self) -> Variables:
        """Draw from the best optimum's factor, in the data's units."""
        factor = over(
            self.best.factor, getattr(self.data.problem.joint.weights, "population", None)
        )
        outcome = factor_outcome(Point(self.best.stats, factor), new_key(self._rng), _NUM_DRAWS)
        return self.data.in_data_units(outcome.variables)

    def labels(self) -> np.ndarray:
        """Return each case's most probable cluster at the best optimum."""
        return self._partitions.shares(self.best.factor).argmax(axis=0)

    def _add(self, end: Optimum) -> Optimum:
        if self.ends and end.elbo > self.best.elbo + SAME:
            self._num_quiet = 0
        if np.isfinite(end.elbo) or not self.ends:
            self.ends = sorted(
                [*self.ends, end], key=lambda one: -np.nan_to_num(one.elbo, nan=-np.inf)
            )
        return end

    def _fresh(self) -> MixtureStart:
        joint = self.data.problem.joint
        recipe = kmeans.MIXED[self.num_starts % len(kmeans.MIXED)]
        if self._is_infinite and (
            self._grows or (self._has_split and self.best.size <= 2 * _MOST_SPLIT)
        ):
            size = min(self.best.size if self.ends else 2, joint.size)
            return self._parted(self._partitions.by_kmeans(size, recipe))
        if self._is_infinite:
            self.seconds += _PASSES_A_START * self._costs.of_update(joint.size)
            recipe = kmeans.SEEDS_ONLY if self.num_starts % 2 else kmeans.CAREFUL
        elif self.num_starts % 4 == 1 and self._can_merge:
            size = min(3 * joint.size, _MOST_MERGED)
            self.seconds += 10 * self._costs.of_pass(size) + size * self._costs.of_update(size)
            return MixtureStart(self._partitions.merged_down(size))
        else:
            passes = 30 if has_local_statistics(joint.family) else 5
            self.seconds += passes * self._costs.of_pass(joint.size)
        return Starts(self.data, None, VB()).found(self._rng, [recipe])[0]

    def _parted(self, stats: JointStatistics) -> MixtureStart:
        """Let new clusters move apart, before any merge is tried."""
        self.seconds += 8 * self._costs.of_pass(max(int(np.count_nonzero(stats.counts)), 2))
        return MixtureStart(self._climbed(MixtureStart(stats), _PASSES_TO_PART).stats)

    @property
    def _can_merge(self) -> bool:
        resolved = self.data.resolved
        is_plain = not (
            self._grows or resolved.exchangeable_groups().any() or resolved.columns.anchored
        )
        return is_plain and 1 < resolved.model.size <= _MOST_MERGED / 2

    @on_host()
    def _climbed(self, start: MixtureStart, num_plain: int = 0) -> Optimum:
        """Run ``vb`` to its end, or take `num_plain` passes without its moves."""
        scheme: Optimiser = StickVB(VB()) if self._is_infinite and not num_plain else VB()
        problem = self.data.problem
        rng_key: Any = new_key(self._rng)
        threshold: Any = np.float64(_LEAST_GAIN)
        state: Any = scheme.init(problem, start, rng_key, threshold)
        run = Run(rng_key, np.int32(0), state, threshold, np.False_)
        schedule = Schedule(num_plain or _MOST_PASSES)
        while run.num_steps < schedule.num_steps and not run.converged:
            before = run
            last = min(int(run.num_steps) + _PASSES_AT_ONCE, schedule.num_steps)
            run = host_steps(scheme, problem, run, last, schedule)[0]
            end = Optimum(float(run.state.objective), *run.state.point)
            size = end.size + 1 if self._is_infinite else problem.joint.size
            self.seconds += (run.num_steps - before.num_steps) * self._costs.of_ascent(size)
            gain = end.elbo - before.state.objective
            if self.ends and not self._is_infinite and self._lags(end.elbo, gain):
                break
        return end

    def _lags(self, elbo: float, gain: float) -> bool:
        return self.best.elbo - elbo > max(_ROUNDS_TO_CATCH_UP * gain, _NEAR)

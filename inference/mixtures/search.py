"""The search with which ``auto`` begins: variational Bayes from several starts, in NumPy.

It takes a sample of the rows if they are many. An infinite mixture's ``vb`` only merges, so where
that is not enough, the best optimum is also tried with each of its clusters cut in two.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data.table import Table
from ...models.core.components import by_component
from ...models.core.labels import Labelling, LabelStatistics
from ...models.core.prior import Variables
from ...models.families.steps import coordinates, has_local_statistics
from ...models.joint import Joint, JointStatistics
from ...models.numerics.backend import on_host, xp
from ...models.weights.finite import DirichletWeights
from ...models.weights.logit import over
from ..engine.keys import new_key
from ..engine.pytrees import leaves_of
from ..engine.run import Run, Schedule
from ..engine.scheme import Optimiser
from ..engine.steps import host_steps
from ..results.convergence import truncation_findings
from ..results.description import sample_by_cluster, traits
from .costs import Costs, numbers_of_a_component
from .merging import LEAST_SIZE, agglomerate, by_size, padded_with_empty
from .optimisers.coordinate_ascent import Point
from .optimisers.factor import factor_outcome
from .optimisers.vb import VB, StickVB
from .prepared import MixtureData
from .problem import soft
from .starts import kmeans, refining
from .starts.given import given_start
from .starts.halving import least_gaussian_half
from .starts.initialisation import Starts, case_points
from .starts.start import MixtureStart, sample_rows

SAME = 0.5
"""Optima whose ELBOs differ by less count as one."""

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
_NUM_DESCRIBED = 4
_FEWEST_TO_SPLIT = 4  # rows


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
            self.start()
            self.grow(until - self.seconds)

    def start(self) -> None:
        self._add(self._climbed(self._fresh()))
        self.num_starts += 1

    def grow(self, seconds: float) -> None:
        """Cut the best optimum's clusters in two, for as long as that leads to better ones."""
        until = self.seconds + seconds
        while self._may_split and (self.seconds < until or self.best.size == 1):
            recipe = self._cuts[self._num_quiet]
            parted = self._climbed(MixtureStart(self._halved(recipe)), _PASSES_TO_PART)
            end = self._climbed(MixtureStart(parted.stats))
            if (gain := end.elbo - self.best.elbo) > SAME:
                self._earlier_gaps = [gap - gain for gap in self._earlier_gaps]
                self._add(end)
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
        each = numbers_of_a_component(self.data.resolved.model, self._costs.num_columns)
        has_rows = self._costs.num_rows > _ROWS_A_PARAMETER * each * self.best.size
        return self._grows or self.best.size == 1 or (has_rows and self.best.size <= _MOST_SPLIT)

    def add_from(self, params: Variables) -> Optimum:
        """Climb from estimates in the data's units."""
        return self._add(self._climbed(given_start(self.data, soft, params)))

    def move_to(self, data: MixtureData) -> None:
        """Go on from the best optimum, with more rows or more sticks."""
        start = given_start(data, soft, self.best.factor)
        self._earlier_gaps = list(self.gaps[1:])
        self.data = data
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

    @on_host()
    def described(self, table: Table) -> str:
        """Give the best optimum's shares, and the column that sets each cluster apart."""
        _, weight, rows = self._points()
        cases = self.data.cases[np.arange(len(weight))]
        labels = cases.by_row(rows.labels.decode(self.best.factor.expected_scores(rows)).labels)
        chosen, weight = sample_by_cluster(labels, cases.by_row(weight))
        part = self.data.resolved.model.family_part(table.take(np.arange(1)))
        frame = replace(part, values=cases.cells[chosen], index=pd.RangeIndex(len(chosen))).frame()
        sizes = np.bincount(labels[chosen], weight)
        words = traits(frame, labels[chosen], weight, len(sizes), most=1)
        order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        each = [f"{sizes[k] / sizes.sum():.0%}{' with ' * bool(words[k])}{words[k]}" for k in order]
        more = [f"and {len(each) - _NUM_DESCRIBED} more"] * (len(each) > _NUM_DESCRIBED)
        return (
            f"{len(each)} cluster{'s' * (len(each) > 1)}: {', '.join(each[:_NUM_DESCRIBED] + more)}"
        )

    def _key(self) -> Any:
        return new_key(self._rng)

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
            parted = MixtureStart(self._partitioned(size, recipe))
            return MixtureStart(self._climbed(parted, _PASSES_TO_PART).stats)
        if self._is_infinite:
            self.seconds += _PASSES_A_START * self._costs.of_update(joint.size)
            recipe = kmeans.SEEDS_ONLY if self.num_starts % 2 else kmeans.CAREFUL
        elif self.num_starts % 4 == 1 and self._can_merge:
            return MixtureStart(self._merged())
        else:
            passes = 30 if has_local_statistics(joint.family) else 5
            self.seconds += passes * self._costs.of_pass(joint.size)
        return Starts(self.data, None, VB()).found(self._rng, [recipe])[0]

    @property
    def _can_merge(self) -> bool:
        resolved = self.data.resolved
        is_plain = not (
            self._grows or resolved.exchangeable_groups().any() or resolved.columns.anchored
        )
        return is_plain and 1 < resolved.model.size <= _MOST_MERGED / 2

    @on_host()
    def _merged(self) -> JointStatistics:
        """Start a finite mixture from many clusters, since in many columns few rows ever move."""
        joint = self.data.problem.joint
        size = min(3 * joint.size, _MOST_MERGED)
        family = by_component(joint.family, np.zeros(size, int), joint.size)
        many = Joint(DirichletWeights(size).expand(), family)
        points, weight, rows = self._points()
        members = kmeans.partition(self._key(), points, weight, size, kmeans.CAREFUL, True)
        stats = many.statistics(
            rows._replace(labels=rows.labels.replace(covariates=None)), Labelling(members * weight)
        )
        stats = by_component(by_size(agglomerate(many, stats, joint.size)), slice(joint.size), size)
        self.seconds += 10 * self._costs.of_pass(size) + size * self._costs.of_update(size)
        return stats._replace(
            covariates=joint.weights.statistics(LabelStatistics(stats.counts, None))
        )

    @on_host()
    def _partitioned(self, size: int, recipe: kmeans.Recipe) -> JointStatistics:
        points, weight, rows = self._points()
        members = kmeans.partition(self._key(), points, weight, size, recipe, True)
        return self._statistics(rows, members * weight)

    @on_host()
    def _halved(self, recipe: kmeans.Recipe | None) -> JointStatistics:
        points, weight, rows = self._points()
        shares = rows.labels.smooth(self.best.factor.expected_scores(rows)).responsibilities
        shares = list((shares * weight)[self.best.stats.counts > LEAST_SIZE])
        for share in shares[: self.data.problem.joint.size - len(shares)]:
            if (share > weight / 2).sum() >= _FEWEST_TO_SPLIT:
                if recipe is None:
                    half: Any = least_gaussian_half(points, share)
                else:
                    half = kmeans.partition(self._key(), points, share, 2, recipe, True)[0]
                shares.append(share * half)
                share *= 1 - half
        return self._statistics(rows, np.array(shares))

    def _points(self) -> tuple[Any, Any, Any]:
        """Return the cases as points for k-means, their weights, and their encoded rows."""
        joint = self.data.problem.joint
        cases = self.data.cases[np.arange(len(self.data.cases))]
        x, weight = sample_rows(joint, self.data.resolved.units, cases, self.data.weight, False)
        points = case_points(x.labels, coordinates(joint.family, x.cells), xp.asarray(weight))
        return points, weight, x._replace(cells=joint.family.encode(x.cells))

    def _statistics(self, rows: Any, shares: Any) -> JointStatistics:
        """Sum the statistics of an infinite mixture's first components alone."""
        joint = self.data.problem.joint
        size = max(len(shares), 2)
        first = joint.replace(family=by_component(joint.family, slice(size), joint.size))
        stats = refining.settled(first, rows, xp.pad(shares, ((0, size - len(shares)), (0, 0))))
        self.seconds += 8 * self._costs.of_pass(size)
        return by_size(padded_with_empty(stats, joint.size))

    @on_host()
    def _climbed(self, start: MixtureStart, num_plain: int = 0) -> Optimum:
        """Run ``vb`` to its end, or take `num_plain` passes without its moves."""
        scheme: Optimiser = StickVB(VB()) if self._is_infinite and not num_plain else VB()
        problem = self.data.problem
        rng_key = self._key()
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

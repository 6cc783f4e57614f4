"""Mean-field variational Bayes by coordinate ascent, and on sticks the moves that it lacks."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from jax import Array

from ....models.core.arguments import true_or_false
from ....models.core.components import masked
from ....models.families.hierarchical.prior import at_estimates_of
from ....models.joint import Joint, JointStatistics
from ....models.mixture import Mixture
from ....models.numerics.backend import control, xp
from ...engine.problem import Span
from ...engine.pytrees import select
from ...engine.run import Settings, has_converged
from ...engine.scheme import Scheme, SinglePass, internal, no_objective
from ..merging import LEAST_SIZE, by_size, merge, merge_gains
from ..problem import Assignment, MixtureProblem, PassTotals, hard
from ..starts.start import MixtureStart
from . import squarem
from .coordinate_ascent import AscentState, CoordinateAscent, Point
from .factor import FactorSearch, factor_pass, pass_among

_NUM_CANDIDATES = 6  # the most promising merges, which must all fail before a run ends
_NO_ROWS = 1e-10  # of which the ELBO takes no notice
_RUINOUS_LOSS = 1.0  # of the ELBO, for each row of all the data


@dataclass(frozen=True)
class VB(CoordinateAscent[Joint], FactorSearch[AscentState[Joint]]):
    """Mean-field variational Bayes (Attias 2000).

    With `linear_response`, the draws are widened by what the factor leaves out.
    """

    linear_response: bool = field(default=False, compare=False)  # no step depends on it
    takes_spare_components: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        true_or_false("linear_response", self.linear_response)

    def adapted(self, model: Mixture, num_rows: int) -> tuple[Scheme, Mixture]:
        if self.linear_response and model.textual:
            raise ValueError("linear_response is for tables. For documents, use a sampler.")
        return StickVB(self, assign=self.assign) if model.weights.infinite else self, model

    def runs_on_host(self, joint: Joint) -> bool:
        return True

    def m_step(self, joint: Joint, stats: JointStatistics, current: Joint | None) -> Joint:
        return joint.variational_update(stats, current)

    def e_step(
        self, problem: MixtureProblem, state: AscentState, rng_key: Array, span: Span
    ) -> PassTotals:
        if not problem.joint.weights.infinite:
            return factor_pass(problem, state.trial.estimate, self.assign, span)
        # The empty sticks are all alike, so the first alone is offered the rows that lie far out.
        stats: Any = state.trial.stats
        is_empty = stats.counts <= _NO_ROWS
        is_scored = ~is_empty | (is_empty.cumsum() == 1)
        return pass_among(problem, state.trial.estimate, is_scored, self.assign, span)

    def penalty(self, joint: Joint, point: Point[Joint]) -> Array:
        return -joint.kl_divergence(*point)


@dataclass(frozen=True)
class BayesianKMeans(VB):
    """Variational Bayes with hard labels (Kurihara and Welling 2009)."""

    accelerate: bool = False
    linear_response: bool = internal(False)  # hard labels do not respond to small changes
    assign: Assignment = internal(hard)
    defaults: ClassVar[Settings] = VB.defaults | {"tol": 1e-14}


class InnerSearch(NamedTuple):
    """The coordinate ascent between the moves, and whether it would have stopped on its own."""

    state: AscentState[Joint]
    threshold: Array
    converged: Array


class StickState(NamedTuple):
    ascent: InnerSearch
    fallback: InnerSearch  # where to go on from if the move on trial fails
    on_trial: Array
    turn: Array  # which move is next
    num_quiet: Array  # the moves since the ELBO last gained
    objective: Array

    @property
    def point(self) -> Point[Joint]:
        return self.ascent.state.best


@dataclass(frozen=True)
class StickVB(SinglePass[MixtureProblem, StickState], FactorSearch[StickState]):
    """Between cycles of `inner`, try a move, and keep it only if the ELBO does not fall.

    Every move empties the components that are all but empty and sorts the rest by size (Kurihara,
    Welling and Vlassis 2007). All but one in each round also merge a pair.
    """

    inner: CoordinateAscent[Joint]

    def init(
        self, problem: MixtureProblem, start: MixtureStart, rng_key: Array, threshold: Array
    ) -> StickState:
        no = xp.asarray(False)
        ascent = InnerSearch(self.inner.init(problem, start, rng_key, threshold), threshold, no)
        return StickState(ascent, ascent, no, xp.int32(0), xp.int32(0), no_objective())

    def e_step(
        self, problem: MixtureProblem, state: StickState, rng_key: Array, span: Span
    ) -> PassTotals:
        return self.inner.e_step(problem, state.ascent.state, rng_key, span)

    def after_pass(
        self, problem: MixtureProblem, state: StickState, totals: PassTotals
    ) -> StickState:
        previous, threshold, _ = state.ascent
        stepped = self.inner.after_pass(problem, previous, totals)
        settled = has_converged(self.inner.gain(problem, previous, stepped), threshold)
        gain = stepped.objective - state.objective
        failed = state.on_trial & (~(gain >= 0) | (stepped.cycle.phase == squarem.HALVED))
        search = select(failed, state.fallback, InnerSearch(stepped, threshold, settled))
        ascent = search.state

        due = ~state.on_trial & self.inner.is_judged(ascent.cycle)
        gained = xp.where(state.on_trial, gain > threshold, due & ~search.converged)
        num_quiet = xp.where(gained, 0, state.num_quiet + state.on_trial)
        # After a merge that loses so much, the less promising ones need no trial.
        is_ruinous = state.on_trial & (gain < -_RUINOUS_LOSS * totals.stats.counts.sum())
        num_quiet = xp.where(is_ruinous & (state.turn == 1), 1 + _NUM_CANDIDATES, num_quiet)
        turn = xp.where(state.on_trial & gained, 1, state.turn + state.on_trial)
        turn = (turn % _num_moves(ascent)).astype(xp.int32)

        def moved() -> InnerSearch:
            joint = at_estimates_of(problem.joint, ascent.trial.estimate)
            stats = _move(joint, ascent.trial.stats, turn)
            trial = Point(stats, self.inner.m_step(joint, stats, None))
            cycle = squarem.first_cycle(stats)._replace(max_stride=ascent.cycle.max_stride)
            return search._replace(state=ascent._replace(trial=trial, cycle=cycle))

        following = control.cond(due, moved, lambda: search)
        return StickState(following, search, due, turn, num_quiet, ascent.objective)

    def gain(self, problem: MixtureProblem, previous: StickState, state: StickState) -> Array:
        """Nothing is left to gain once every move has failed in a row."""
        return xp.where(state.num_quiet >= _num_moves(state.fallback.state), 0, xp.inf)


def _num_moves(ascent: AscentState) -> Array:
    occupied = (ascent.best.stats.counts > LEAST_SIZE).sum()
    return 1 + xp.minimum(occupied * (occupied - 1) // 2, _NUM_CANDIDATES)


def _move(joint: Joint, stats: JointStatistics, turn: Array) -> JointStatistics:
    """Prune, merge the `turn`-th best pair unless `turn` is 0, and sort."""
    stats = masked(stats, stats.counts > LEAST_SIZE)

    def merged() -> JointStatistics:
        pair = xp.argsort(-merge_gains(joint, stats).ravel(), stable=True)[turn - 1]
        return merge(stats, *xp.divmod(pair, joint.size))

    return by_size(control.cond(turn > 0, merged, lambda: stats))

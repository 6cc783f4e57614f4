"""The Gibbs sampler: all parameters given the labels, then all labels at once.

A Metropolis step needs the statistics of the same labels at other parameters. The labels are then
drawn again from their key, which takes no memory and works however the rows are spread.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from ....models.core.components import by_component
from ....models.core.prior import Params, Statistics
from ....models.core.updates import is_memoryless
from ....models.families.steps import has_local_statistics, metropolis, statistics_at
from ....models.joint import Joint, JointParams, JointStatistics, Summary
from ....models.numerics.backend import random
from ....models.weights.sticks import Sticks
from ...engine.keys import quick_key
from ...engine.problem import Span
from ...engine.run import Record, Settings
from ...engine.scheme import Sampler, SinglePass, Steps, StepsTogether, init_chain
from ..demands import Demands, runs_in_numba
from ..problem import MixtureProblem, PassTotals, blocked_pass, drawn
from . import together

# Folded into a step's key. A split of it gives the same keys as folding in small numbers does.
_FOR_LABELS, _FOR_METROPOLIS = range(2**20, 2**20 + 2)


class GibbsState(NamedTuple):
    params: JointParams
    totals: PassTotals  # of labels drawn given `params`, once the step's pass is done
    label_key: Array | None = None  # their key's raw words, if a step may have to revisit them


@dataclass(frozen=True)
class Gibbs(Demands, SinglePass[MixtureProblem, GibbsState], Sampler[MixtureProblem, GibbsState]):
    """Data augmentation (Diebolt and Robert 1994). Labels need no memory unless they are kept."""

    # Sweeps are cheap, and correlated where components overlap.
    defaults: ClassVar[Settings] = Sampler.defaults | {"num_samples": 2000}
    shardable: ClassVar[bool] = True
    family_needs: ClassVar[tuple[str, ...]] = ("statistics", "resample")
    takes_spare_components: ClassVar[bool] = True

    def runs_on_host(self, joint: Joint) -> bool:
        return True

    @staticmethod
    def runs_in_numba(problem: MixtureProblem) -> bool:
        """The kernel has no sticks, and knows of neither groups nor known labels."""
        is_plain = problem.group_sizes is None and problem.known is None
        return is_plain and runs_in_numba(problem.joint) and not problem.joint.weights.infinite

    def cpu_steps(self, problem: MixtureProblem) -> Steps | None:
        """On large data, XLA's matrix products are worth their compiling."""
        if not (problem.on_host and self.runs_in_numba(problem)):
            return None
        from .numba_kernels.driver import NumbaChain  # Numba takes a while to load

        return NumbaChain(self, problem, num_moves=0, sweeps=False)

    def steps_together(self, problem: MixtureProblem) -> StepsTogether | None:
        if not problem.on_host or self.runs_in_numba(problem) or len(problem.blocks) > 1:
            return None
        suits = together.can_share_an_array(problem.joint, problem.blocks.shape[2])
        return partial(together.steps_together, self) if suits else None

    def init(
        self, problem: MixtureProblem, params: JointParams, rng_key: Array, num_warmup: int
    ) -> GibbsState:
        state = GibbsState(params, None, _label_key(problem, rng_key))  # type: ignore[arg-type]
        return self.after_pass(problem, state, self.e_step(problem, state, rng_key, problem.span))

    def first_state(
        self, problem: MixtureProblem, start: Any, rng_key: np.ndarray, num_warmup: int
    ) -> GibbsState:
        """Where the statistics are all that a step needs, nothing is compiled for the start."""
        weights = problem.joint.weights
        forgets = is_memoryless(weights) and is_memoryless(problem.joint.family)
        if weights.infinite or problem.on_host or not forgets:
            return super().first_state(problem, start, rng_key, num_warmup)
        shapes = init_chain.shapes(self, problem, start, rng_key, num_warmup)
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        return blank._replace(totals=blank.totals._replace(stats=start.stats))

    def before_pass(self, problem: MixtureProblem, state: GibbsState, rng_key: Array) -> GibbsState:
        """Draw the parameters, given the statistics of the labels."""
        joint = problem.joint
        params, stats = after_metropolis(problem, state, rng_key)
        label_key = _label_key(problem, rng_key)
        if isinstance(joint.weights, Sticks):
            rng_key, swap_key = random.split(rng_key)
            order = joint.weights.swap_labels(swap_key, stats.counts, params.weights)
            stats, params = by_component((stats, params), order, joint.size)
        # The old labels are left behind, since a shared pass would copy them to every core.
        totals = state.totals._replace(labels=None)
        return GibbsState(joint.resample(rng_key, stats, params), totals, label_key)

    def e_step(
        self, problem: MixtureProblem, state: GibbsState, rng_key: Array, span: Span
    ) -> PassTotals:
        return _with_labels(problem, state, state.params.family, rng_key, span, self.keeps_labels)

    def after_pass(
        self, problem: MixtureProblem, state: GibbsState, totals: PassTotals
    ) -> GibbsState:
        return state._replace(totals=totals)

    def restored(
        self, problem: MixtureProblem, state: GibbsState
    ) -> tuple[MixtureProblem, GibbsState]:
        if (labels := state.totals.labels) is None:
            return problem, state
        labels = problem.repadded(np.ravel(labels)).reshape(problem.weight.shape)
        return problem, state._replace(totals=state.totals._replace(labels=labels))

    def current(self, problem: MixtureProblem, state: GibbsState) -> JointParams:
        return state.params

    def record(self, problem: MixtureProblem, state: GibbsState, rng_key: Array) -> Record:
        return problem.record_of(state.params, state.totals)

    def monitored(self, state: GibbsState, log_jacobian: float) -> dict[str, float]:
        return {"log likelihood": float(state.totals.log_density) + log_jacobian}


def _label_key(problem: MixtureProblem, rng_key: Array) -> Array | None:
    if not has_local_statistics(problem.joint.family):
        return None
    return random.bits(random.fold_in(rng_key, _FOR_LABELS), (2,), np.uint32)


def _with_labels(
    problem: MixtureProblem,
    state: GibbsState,
    summarised_at: Params,
    rng_key: Array,
    span: Span,
    keeps_labels: bool = False,
) -> PassTotals:
    """Draw the labels given the state's parameters, and then whatever else each row hides."""
    rng_key = rng_key if state.label_key is None else quick_key(state.label_key)
    label_key, missing_key = random.split(rng_key)

    def summary_of(block: Array) -> Summary:
        key = random.fold_in(missing_key, block)
        family = problem.joint.family
        return lambda cells, shares: statistics_at(family, summarised_at, cells, shares, key)

    score = partial(problem.joint.scores, state.params)
    return blocked_pass(problem, score, drawn(label_key), span, keeps_labels, summary_of)


def after_metropolis(
    problem: MixtureProblem, state: GibbsState, rng_key: Array
) -> tuple[JointParams, JointStatistics]:
    """Move the parameters that cannot be drawn, and return the statistics at them too."""
    params, (_, stats, _), label_key = state
    if label_key is None:
        return params, stats

    def revisit(moved: Params) -> Statistics:
        return _with_labels(problem, state, moved, rng_key, problem.span).stats.family

    key = random.fold_in(rng_key, _FOR_METROPOLIS)
    moved, at_moved = metropolis(problem.joint.family, key, stats.family, params.family, revisit)
    return params._replace(family=moved), stats._replace(family=at_moved)

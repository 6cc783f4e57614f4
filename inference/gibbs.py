"""The conjugate Gibbs sampler: all parameters given the labels, then all labels at once."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from ..models.joint import Pair
from ..models.mixture import Mixture
from .problem import Problem, Span, Tally, drawn, filled_from, sweep
from .sampler import Sampler, begin_chain
from .starts import Start
from .steps import Record, Sweeping


class GibbsState(NamedTuple):
    params: Pair
    tally: Any  # of labels drawn given `params`


@dataclass(frozen=True)
class Gibbs(Sweeping, Sampler):
    """Data augmentation (Diebolt and Robert 1994). Labels need no memory unless they are kept."""

    # Sweeps are cheap, and correlated where components overlap.
    defaults: ClassVar[dict[str, Any]] = Sampler.defaults | {"num_samples": 2000}
    shardable: ClassVar[bool] = True

    def needs(self, model: Mixture) -> tuple[str, ...]:
        return "statistics", "resample"

    def begin(self, problem: Problem, params: Pair, rng_key: Array, num_warmup: Any) -> GibbsState:
        state = GibbsState(params, None)
        return self.after(problem, state, self.visit(problem, state, rng_key, problem.span))

    def first_state(self, problem: Problem, start: Start, rng_key: Array, num_warmup: int) -> Any:
        """Where the statistics are all that a step needs, nothing is compiled for the start."""
        if problem.joint.weights.infinite or not (
            problem.joint.weights.is_memoryless and problem.joint.family.is_memoryless
        ):
            return super().first_state(problem, start, rng_key, num_warmup)
        shapes = begin_chain.eval_shape(self, problem, start, rng_key, num_warmup)
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
        return blank._replace(tally=blank.tally._replace(stats=start.stats))

    def before(self, problem: Problem, state: GibbsState, rng_key: Array) -> GibbsState:
        joint, stats, params = problem.joint, state.tally.stats, state.params
        if joint.weights.infinite:
            rng_key, swap_key = jax.random.split(rng_key)
            order = joint.weights.swap_labels(swap_key, stats.weights, params.weights)
            stats, params = joint.by_component((stats, params), order)
        return GibbsState(joint.resample(rng_key, stats, params), None)

    def visit(self, problem: Problem, state: GibbsState, rng_key: Array, span: Span) -> Tally:
        score = partial(problem.joint.log_joint, state.params)
        label_key, gap_key = jax.random.split(rng_key)
        summarise = filled_from(problem.joint, state.params, gap_key)
        return sweep(problem, score, drawn(label_key), span, self._keep_labels, summarise)

    def after(self, problem: Problem, state: GibbsState, tally: Tally) -> GibbsState:
        return GibbsState(state.params, tally)

    def current(self, problem: Problem, state: GibbsState) -> Pair:
        return state.params

    def record(self, problem: Problem, state: GibbsState, rng_key: Array) -> Record:
        variables = problem.joint.posterior_variables(state.params, state.tally.stats.weights)
        return Record(state.tally.log_density, variables, {}, state.tally.labels)

    def objective(self, state: GibbsState) -> Any:
        return state.tally.log_density

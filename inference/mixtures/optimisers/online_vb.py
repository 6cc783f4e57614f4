"""Variational Bayes that updates its factor after every batch of rows."""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....models.core.arguments import whole_number
from ....models.joint import Joint, JointStatistics
from ...engine.batches import Batches, num_remembered
from ...engine.run import Settings
from ...engine.scheme import internal, no_objective
from ..prepared import MixtureData
from ..problem import MixtureProblem, label_statistics
from ..starts.start import MixtureStart
from .coordinate_ascent import Point
from .factor import FactorSearch, elbo, factor_pass, updated


class OnlineState(NamedTuple):
    point: Point[Joint]
    memory: JointStatistics  # each batch's statistics at its last visit
    objective: Array


@dataclass(frozen=True)
class OnlineVB(FactorSearch[OnlineState]):
    """Memoised variational Bayes (Hughes and Sudderth 2013).

    A batch's statistics replace those of its last visit. So there is no step size, the order of
    the rows does no harm, and the optimum is that of ``vb``.
    """

    batch_size: int = 256
    batches: Batches = internal(Batches())
    defaults: ClassVar[Settings] = FactorSearch.defaults | {"num_restarts": 4, "tol": 1e-6}
    goes_by_row: ClassVar[bool] = True

    def __post_init__(self) -> None:
        whole_number("batch_size", self.batch_size)

    def specialised(self, data: MixtureData, settings: Settings) -> Self:
        labels = np.zeros(data.problem.weight.shape, np.int8)
        stats = jax.eval_shape(label_statistics, data.problem, labels)
        count = num_remembered(-(-len(data.cases) // self.batch_size), stats)
        return replace(self, batches=Batches.of(data.cases.cells, count))

    def _e_step(self, problem: MixtureProblem, factor: Joint, number: Array) -> JointStatistics:
        return factor_pass(problem.window(*self.batches.window(number)), factor).stats

    def init(
        self, problem: MixtureProblem, start: MixtureStart, rng_key: Array, threshold: Array
    ) -> OnlineState:
        factor = problem.joint.variational_update(start.stats, None)
        each = lax.map(partial(self._e_step, problem, factor), jnp.arange(self.batches.num_batches))
        return OnlineState(_point(problem, each, factor), each, no_objective())

    def step(self, problem: MixtureProblem, state: OnlineState, rng_key: Array) -> OnlineState:
        def update(number: Array, state: OnlineState) -> OnlineState:
            factor = state.point.estimate
            stats = self._e_step(problem, factor, number)
            each = jax.tree.map(lambda old, new: old.at[number].set(new), state.memory, stats)
            return state._replace(point=_point(problem, each, factor), memory=each)

        state = lax.fori_loop(0, self.batches.num_batches, update, state)
        return state._replace(objective=elbo(problem, state.point))


def _point(problem: MixtureProblem, each: JointStatistics, current: Joint) -> Point[Joint]:
    """Sum all batches afresh, since subtracting one could leave an empty component below zero."""
    return updated(problem.joint, jax.tree.map(lambda leaf: leaf.sum(axis=0), each), current)

"""Variational Bayes that updates its factor after every batch of rows."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..models.arguments import whole_number
from ..models.joint import Joint, Pair
from ..models.mixture import Mixture
from . import memory
from .ascent import VB, Factored, Point, elbo
from .problem import Problem, sweep, tally_labels
from .scheme import Job
from .starts import Start

_MAX_BATCHES = 64


class OnlineState(NamedTuple):
    point: Point
    memory: Any  # each batch's statistics at its last visit
    objective: Array
    threshold: Array
    converged: Array


def num_remembered(num_batches: int, stats: Any) -> int:
    """Batches grow once there would be too many to remember."""
    return max(
        min(num_batches, _MAX_BATCHES, memory.VARIATIONAL_BUDGET // memory.size_of(stats)), 1
    )


@dataclass(frozen=True)
class OnlineVB(Factored):
    """Memoised variational Bayes (Hughes and Sudderth 2013).

    A batch's statistics replace those of its last visit. So there is no step size, the order of
    the rows does no harm, and the optimum is that of ``vb``.
    """

    batch_size: int = 256
    _edges: tuple[int, ...] = field(default=(), kw_only=True, repr=False)
    _width: int = field(default=0, kw_only=True, repr=False)
    defaults: ClassVar[dict[str, Any]] = VB.defaults | {"num_restarts": 4, "tol": 1e-6}

    def __post_init__(self) -> None:
        whole_number("batch_size", self.batch_size)

    def needs(self, model: Mixture) -> tuple[str, ...]:
        return VB().needs(model)

    def configured(self, job: Job) -> Self:
        values = job.starts.values
        stats = jax.eval_shape(
            tally_labels, job.problem, np.zeros(job.problem.weight.shape, np.int8)
        )
        count = num_remembered(-(-len(values) // self.batch_size), stats)
        edges = np.linspace(0, len(values), count + 1).astype(int)
        width = np.diff(values.counts.indptr[edges]).max() if job.problem.is_sparse else 0
        return replace(self, _edges=tuple(edges.tolist()), _width=max(int(width), 1))

    def _visit(self, problem: Problem, factor: Joint, number: Array) -> Pair:
        edges, size = jnp.array(self._edges), int(np.diff(self._edges).max())
        batch = problem.window(edges[number], edges[number + 1], size, self._width)
        summarise = VB().summary(problem.joint, factor)
        return sweep(batch, factor.expected_log_joint, summarise=summarise).stats

    def begin(
        self, problem: Problem, start: Start, rng_key: Array, threshold: Array
    ) -> OnlineState:
        factor, numbers = problem.joint.refine(start.stats, None), jnp.arange(len(self._edges) - 1)
        each = lax.map(lambda number: self._visit(problem, factor, number), numbers)
        point = _point(problem, each, factor)
        return OnlineState(point, each, threshold - jnp.inf, threshold, jnp.asarray(False))

    def step(self, problem: Problem, state: OnlineState, rng_key: Array) -> OnlineState:
        def update(number: Array, carry: tuple[Point, Pair]) -> tuple[Point, Pair]:
            (_, factor), each = carry
            found = self._visit(problem, factor, number)
            each = jax.tree.map(lambda old, new: old.at[number].set(new), each, found)
            return _point(problem, each, factor), each

        point, each = lax.fori_loop(0, len(self._edges) - 1, update, (state.point, state.memory))
        objective = elbo(problem, point)
        converged = ~(objective - state.objective > state.threshold) & (state.threshold > 0)
        return OnlineState(point, each, objective, state.threshold, converged)


def _point(problem: Problem, each: Pair, current: Joint) -> Point:
    """Summed afresh, since subtracting a batch could leave an empty component below zero."""
    stats = jax.tree.map(lambda leaf: leaf.sum(axis=0), each)
    return Point(stats, problem.joint.refine(stats, current))

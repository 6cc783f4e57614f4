"""Zero-order collapsed variational Bayes (Asuncion et al. 2009; Ishiguro et al. 2017)."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..models.joint import Joint
from ..models.mixture import Mixture
from . import memory
from .ascent import VB, Factored, Point, elbo
from .problem import Problem
from .scheme import Job, Outcome
from .starts import Start


class CVB0State(NamedTuple):
    responsibilities: Array  # N by K
    point: Point
    objective: Array
    threshold: Array
    converged: Array


@dataclass(frozen=True)
class CVB0(Factored):
    """Each row in turn takes the predictive probabilities given the others' soft statistics.

    The updates climb no objective of their own. What is reported is the ELBO of the factor that
    the statistics give, which compares with that of ``vb`` but may fall.
    """

    defaults: ClassVar[dict[str, Any]] = VB.defaults | {"num_restarts": 4, "tol": 1e-7}
    fills_gaps: ClassVar[bool] = False

    def needs(self, model: Mixture) -> tuple[str, ...]:
        return *VB().needs(model), "condition", "log_predictive"

    def run(self, job: Job) -> Outcome:
        needed = (
            memory.size_of(job.problem.weight)
            * job.problem.joint.size
            * job.settings["num_restarts"]
        )
        remedy = "Lower num_restarts, or use method='vb'."
        memory.require(needed, memory.draws_budget(), "The responsibilities", remedy)
        return super().run(job)

    def begin(self, problem: Problem, start: Start, rng_key: Array, threshold: Array) -> CVB0State:
        factor = problem.joint.refine(start.stats, None)
        responsibilities = jax.nn.softmax(factor.expected_log_joint(problem.rows).T)
        point = _point(problem, responsibilities, factor)
        return CVB0State(
            responsibilities, point, threshold - jnp.inf, threshold, jnp.asarray(False)
        )

    def step(self, problem: Problem, state: CVB0State, rng_key: Array) -> CVB0State:
        rows = problem.rows

        def visit(factor: Joint, item: tuple[Array, Array, Array]) -> tuple[Joint, Array]:
            row, (weight, old) = rows[item[0]], item[1:]
            # A row that counts several times is predicted from its other copies too.
            new = factor.update(row, -jnp.minimum(weight, 1) * old).log_predictive(row[None])
            new = jax.nn.softmax(new[:, 0])
            return factor.update(row, weight * (new - old)), new

        items = (jnp.arange(len(rows)), problem.weight.ravel(), state.responsibilities)
        _, responsibilities = lax.scan(visit, state.point.estimate, items)
        point = _point(problem, responsibilities, state.point.estimate)
        objective = elbo(problem, point)
        # The ELBO may stand still as it turns, so the responsibilities must have settled too.
        moved = ((responsibilities - state.responsibilities) ** 2).sum(axis=1) @ items[1]
        settled = ~(jnp.maximum(jnp.abs(objective - state.objective), moved) > state.threshold)
        converged = settled & (state.threshold > 0)
        return CVB0State(responsibilities, point, objective, state.threshold, converged)


def _point(problem: Problem, responsibilities: Array, current: Joint) -> Point:
    stats = problem.joint.statistics(problem.rows, responsibilities.T * problem.weight.ravel())
    return Point(stats, problem.joint.refine(stats, current))

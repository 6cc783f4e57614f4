"""Schemes that search for an optimum, from several starts."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import memory
from .problem import Problem
from .runner import Lane, Schedule
from .scheme import Job, Outcome, Scheme, first_run
from .starts import Start, new_key
from .steps import Record, Run


@dataclass(frozen=True)
class Optimiser(Scheme):
    """A search for an optimum, from several starts. The best restart alone is reported."""

    defaults: ClassVar[dict[str, Any]] = {"num_restarts": 10, "max_iter": 1000, "tol": 1e-8}

    def begin(self, problem: Problem, start: Start, rng_key: Array, threshold: Array) -> Any:
        """The first state. It has the fields ``objective`` and ``converged``.

        The run has converged when the objective gains no more than a positive `threshold`.
        """
        raise NotImplementedError

    def record(self, problem: Problem, state: Any, rng_key: Array) -> Record:
        return Record(state.objective)

    def finished(self, state: Any) -> Any:
        return state.converged

    def objective(self, state: Any) -> Any:
        return state.objective

    def merit(self, problem: Problem, state: Any) -> tuple:
        """What restarts are ranked by."""
        return (state.objective,)

    def means(self, job: Job, state: Any) -> dict[str, Any]:
        """The estimates of the variables, for comparing restarts."""
        draws = self.conclude(job, state, np.zeros(1), np.zeros(2, np.uint32)).variables
        return {name: value.mean(axis=(0, 1)) for name, value in draws.items()}

    def conclude(self, job: Job, state: Any, trace: np.ndarray, rng_key: Any) -> Outcome:
        """The outcome of one restart, in working units."""
        raise NotImplementedError

    def schedule(self, settings: dict[str, Any]) -> Schedule:
        return Schedule(settings["max_iter"])

    def first_runs(self, job: Job, rng: np.random.Generator) -> Iterator[Run]:
        threshold = job.settings["tol"] * job.starts.total_weight
        for start in job.starts.for_restarts(rng, job.settings["num_restarts"], self.assign):
            yield first_run(rng, _begin_search, self, job.problem, start, threshold)

    def sink(self, job: Job, number: int, run: Run) -> list[Record]:
        return [Record(job.earlier.details.runs[number]["trace"])] if job.earlier else []

    def outcome(self, job: Job, lanes: list[Lane]) -> Outcome:
        states = [lane.run.state for lane in lanes]
        traces = [np.concatenate([chunk.objective for chunk in lane.sink]) for lane in lanes]
        finite = [number for number, state in enumerate(states) if np.isfinite(state.objective)]
        best = max(finite or [0], key=lambda number: self.merit(job.problem, states[number]))
        rng_key = new_key(np.random.default_rng(lanes[best].run.rng_key))
        outcome = in_data_units(job, self.conclude(job, states[best], traces[best], rng_key))
        optima = np.array([trace[-1] for trace in traces], dtype=float)
        optima += outcome.objective[-1] - optima[best]
        if job.starts.bound.model.textual and finite:
            outcome.run_topics = [self.means(job, states[number])["topics"] for number in finite]
            outcome.best_run = finite.index(best)
        runs = [
            self.saved(lane.run) | {"trace": trace}
            for lane, trace in zip(lanes, traces, strict=True)
        ]
        return replace(outcome, runs=runs, converged=bool(states[best].converged), optima=optima)


def in_data_units(job: Job, outcome: Outcome) -> Outcome:
    return replace(
        outcome,
        variables=job.starts.in_data_units(outcome.variables),
        point=outcome.point and job.starts.in_data_units(outcome.point),
        objective=outcome.objective.astype(np.float64) + job.starts.log_jacobian,
    )


@partial(jax.jit, static_argnums=0)
def _begin_search(
    scheme: Optimiser, problem: Problem, start: Start, rng_key: Array, threshold: Array
) -> Any:
    return scheme.begin(problem, start, rng_key, jnp.asarray(threshold, dtype=float))


def draw_from_factor(job: Job, draw_batch: Any, rng_key: Any) -> dict[str, np.ndarray]:
    """Draws from a variational fit, as one chain. `draw_batch` maps a key to several of them."""
    rng = np.random.default_rng(rng_key)
    batches = [jax.device_get(draw_batch(new_key(rng)))]
    batch_size = len(batches[0]["weights"])
    each = memory.size_of(batches[0]) // batch_size
    count = job.settings["num_samples"] or min(1000, max(memory.VARIATIONAL_BUDGET // each, 50))
    memory.require(count * each, memory.draws_budget(), "The draws", "Lower num_samples.")
    batches += [draw_batch(new_key(rng)) for _ in range((count - 1) // batch_size)]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[None, :count], *batches)

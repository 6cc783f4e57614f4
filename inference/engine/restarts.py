"""The restarts of an optimiser: starting them, giving up the hopeless, and picking the best."""

from typing import cast

import jax
import numpy as np
from jax import Array

from ..runtime.compiling import jit
from .job import Job
from .keys import new_key
from .problem import PreparedData, Problem, Start, Starts
from .pytrees import Leaves
from .run import Outcome, Record, Run, in_data_units
from .runner import Runs, Task
from .scheme import Optimiser, Scored

_REVIEW_PASSES = 4
_REVIEWS_TO_CATCH_UP = 4
_NEAR = 10.0  # a gap in the objective at which a restart may be in the leader's own optimum


class Restarts(Runs[list[Record]]):
    def __init__(self, job: Job, data: PreparedData, starts: Starts, saved: list[Leaves]) -> None:
        self._scheme = cast(Optimiser, job.scheme)
        self._data = data
        self.job = job
        self.log_jacobian = data.log_jacobian
        self.review_interval = _REVIEW_PASSES * (
            self._scheme.drops_laggards and data.problem.is_large
        )
        rng = np.random.default_rng(job.seed)
        fresh = (self._first_run(start, rng) for start in starts(rng))
        self.tasks = [
            Task(problem, run, [Record(saved[number]["trace"])] if saved else [])
            for number, (problem, run) in enumerate(self.placed(data.problem, fresh, saved))
        ]
        self._given_up = {number for number, leaves in enumerate(saved) if leaves.get("given_up")}

    def _first_run(self, start: Start, rng: np.random.Generator) -> Run:
        threshold = np.asarray(self.job.settings["tol"] * self._data.total_weight, self.job.dtype)
        state = _init(self._scheme, self._data.problem, start, new_key(rng), threshold)
        return Run(new_key(rng), np.int32(0), jax.device_get(state), threshold, np.False_)

    def _finite(self) -> list[int]:
        states = (task.run.state for task in self.tasks)
        return [number for number, state in enumerate(states) if np.isfinite(state.objective)]

    def _best(self) -> int:
        def merit(number: int) -> tuple:
            return self._scheme.merit(self._data.problem, self.tasks[number].run.state)

        return max(self._finite() or [0], key=merit)

    def review(self) -> None:
        """On large data, give up restarts that are far behind and crawling (Biernacki et al. 2003).

        In a poor optimum two components share one cluster, and take hundreds of passes to settle.
        """
        if not self.job.settings["tol"]:
            return
        lead = self.tasks[self._best()].run.state.objective
        behind = {number for number, task in enumerate(self.tasks) if _lags(task, lead)}
        self._mark({one for one in behind if self.is_going(self.tasks[one])}, given_up=True)
        if not self.going():  # the leader may since have collapsed, or its objective fallen
            self._mark(self._given_up - behind, given_up=False)

    def _mark(self, numbers: set[int], given_up: bool) -> None:
        for number in numbers:
            task = self.tasks[number]
            task.run = task.run._replace(converged=np.bool_(given_up))
        self._given_up = self._given_up | numbers if given_up else self._given_up - numbers

    def outcome(self) -> Outcome:
        problem = self._data.problem
        num_draws = self.job.settings.get("num_samples")
        traces = [trace_of(task) for task in self.tasks]
        best = self._best()
        run = self.tasks[best].run
        rng_key = new_key(np.random.default_rng(run.rng_key))
        outcome = self._scheme.finalise(problem, run.state, rng_key, num_draws)
        outcome = in_data_units(outcome, self._data.in_data_units)
        offset = outcome.offset + self.log_jacobian
        outcome.objective = traces[best].astype(float) + offset
        outcome.converged = bool(run.converged)
        outcome.optima = np.array([trace[-1] for trace in traces], dtype=float) + offset
        outcome.runs = [
            self.saved(task.run)
            | {"trace": traces[number], "given_up": np.asarray(number in self._given_up)}
            for number, task in enumerate(self.tasks)
        ]
        if self._data.resolved.model.textual and (finite := self._finite()):
            states = (self.tasks[number].run.state for number in finite)
            outcome.run_means = [
                self._scheme.means(problem, state, num_draws)["topics"] for state in states
            ]
            outcome.best_run = finite.index(best)
        return outcome


def _lags(task: Task[list[Record]], lead: float) -> bool:
    trace = trace_of(task)
    gain = trace[-1] - trace[max(len(trace) - 1 - _REVIEW_PASSES, 0)]
    return bool(lead - task.run.state.objective > max(_REVIEWS_TO_CATCH_UP * gain, _NEAR))


def trace_of(task: Task[list[Record]]) -> np.ndarray:
    """The objective after each step so far."""
    return np.concatenate([chunk.objective for chunk in task.sink])


@jit(static=(0,))
def _init(
    scheme: Optimiser, problem: Problem, start: Start, rng_key: Array, threshold: Array
) -> Scored:
    return scheme.init(problem, start, rng_key, threshold)

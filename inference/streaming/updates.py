"""Taking a variational fit further without its rows: over a stream, or by `Fit.update`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ...data.table import Values
from ..engine.job import Job, scope
from ..engine.keys import new_key
from ..engine.restarts import trace_of
from ..engine.run import Outcome, Record, Run
from ..engine.runner import Runs, Task
from ..kinds.assembly import Source, assemble
from ..kinds.execution import completed
from ..kinds.protocol import ModelKind
from ..results.checkpoints import Checkpoints
from ..results.result import AnyResult, predictor_of
from .first_pass import FirstPass
from .schemes import AddedRows, MemoisedPasses, OverBatches, StreamProblem


class StreamedRun(Runs[list[Record]]):
    """The one run of a streamed scheme. It is not saved, so the fit cannot be resumed."""

    def __init__(self, job: Job, problem: StreamProblem) -> None:
        self._scheme = cast(OverBatches, job.scheme)
        self.job = job
        # Half an update is of no use, and a loop over updates should stop as any loop does.
        self.keeps_work = not isinstance(job.scheme, AddedRows)
        state = self._scheme.first_state(problem)
        rng_key = new_key(np.random.default_rng(job.seed))
        self.tasks = [Task(problem, Run(rng_key, 0, state, job.settings["tol"], False), [])]

    def outcome(self) -> Outcome:
        [task] = self.tasks
        run = task.run
        trace = trace_of(task)
        num_draws = self.job.settings["num_samples"]
        found = self._scheme.finalise(task.problem, run.state, trace, run.rng_key, num_draws)
        return replace(found, converged=bool(run.converged), optima=trace[-1:])


def _taken_further(
    kind: ModelKind,
    job: Job,
    first: AnyResult,
    problem: StreamProblem,
    num_rows: int,
    checkpoints: Checkpoints,
) -> AnyResult:
    source = Source.like(first.details, num_rows)
    known = [one for one in first.details.findings if one.kind in ("data", "settings")]

    def finish(outcome: Outcome) -> AnyResult:
        estimates = problem.updates.estimates(job, outcome)
        return assemble(type(first), kind, job, source, known, outcome, estimates)

    with scope(job):
        result = completed(StreamedRun(job, problem), finish, checkpoints)
    return checkpoints.kept(result)


def fit_stream(
    kind: ModelKind, job: Job, first: AnyResult, seen: FirstPass, checkpoints: Checkpoints
) -> AnyResult:
    """Passes over a stream, from the fit to the sample that its first pass took."""

    def batches() -> Iterator[tuple[Values, np.ndarray]]:
        for batch in seen.stream:
            values = predictor_of(first).table(batch).values
            yield values, np.ones(len(values))

    problem = StreamProblem(kind.streaming_updates(first), batches, seen.num_rows, seen.num_batches)
    job = replace(job, scheme=MemoisedPasses(len(seen.sample)))
    return _taken_further(kind, job, first, problem, seen.num_rows, checkpoints)


def update(
    kind: ModelKind, earlier: AnyResult, new_rows: Any, sample_weight: ArrayLike | None
) -> AnyResult:
    details = earlier.details
    if not details.stats:
        raise ValueError(
            f"update adds to the statistics of a variational fit, and {earlier.method} keeps none. "
            "Fit with vb or online-vb."
        )
    table = predictor_of(earlier).table(new_rows)
    weight = kind.row_weights(sample_weight, len(table))
    weight = np.ones(len(table)) if weight is None else weight
    batch = (table.values[weight > 0], weight[weight > 0])
    problem = StreamProblem(kind.streaming_updates(earlier), lambda: iter([batch]), len(table), 1)
    settings = AddedRows.defaults | {"num_samples": details.settings["num_samples"]}
    seed = details.settings["seed"]
    job = Job(earlier.method, AddedRows(), settings, {}, seed, details.settings["dtype"], False)
    num_rows = details.num_rows + len(table)
    return _taken_further(kind, job, earlier, problem, num_rows, Checkpoints())

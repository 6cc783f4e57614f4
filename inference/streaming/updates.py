"""Taking a variational fit further without its rows: over a stream, or by `Fit.update`."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ...data.containers import in_order_of_rows
from ...data.streams import BATCH_ROWS
from ...data.table import Values, concatenated
from ..engine.batches import MAX_BATCHES
from ..engine.job import Job, scope
from ..engine.keys import new_key
from ..engine.restarts import trace_of
from ..engine.run import Outcome, Record, Run
from ..engine.runner import Runs, Task
from ..kinds.assembly import Source, assemble
from ..kinds.execution import Checkpoints, completed
from ..kinds.protocol import ModelKind
from ..results.convergence import UNFINISHED, Finding
from ..results.fit_data import AnyFit, FitData, labelled
from ..runtime.interruption import uninterrupted
from .first_pass import FirstPass
from .schemes import AddedRows, MemoisedPasses, OverBatches, StreamProblem

_LASTING = ("data", "settings", "stopped early", "unchecked", "narrow intervals")


class StreamedRun(Runs[list[Record]]):
    """The one run of a streamed scheme. It is not saved, so the fit cannot be resumed."""

    def __init__(self, job: Job, problem: StreamProblem) -> None:
        self._scheme = cast(OverBatches, job.scheme)
        self.job = job
        state = self._scheme.first_state(problem)
        rng_key = new_key(np.random.default_rng(job.seed))
        self.tasks = [Task(problem, Run(rng_key, 0, state, job.settings["tol"], False), [])]

    def outcome(self) -> Outcome:
        [task] = self.tasks
        run = task.run
        trace = trace_of(task)
        num_draws = self.job.settings["num_samples"]
        outcome = self._scheme.finalise(task.problem, run.state, run.rng_key, num_draws)
        return replace(outcome, objective=trace, converged=bool(run.converged), optima=trace[-1:])


def _taken_further(
    kind: ModelKind,
    job: Job,
    first: AnyFit,
    problem: StreamProblem,
    source: Callable[[], Source],
    known: list[Finding],
    checkpoints: Checkpoints,
) -> AnyFit:
    def finish(outcome: Outcome) -> AnyFit:
        estimates = problem.updates.estimates(job, outcome)
        return assemble(type(first), kind, job, source(), known, outcome, estimates)

    with scope(job):
        result = completed(StreamedRun(job, problem), finish, checkpoints)
    return checkpoints.kept(result)


def fit_stream(
    kind: ModelKind, job: Job, first: AnyFit, seen: FirstPass, checkpoints: Checkpoints
) -> AnyFit:
    """Fit a whole stream, starting from `first`, the fit to the sample that its first pass took."""
    size = cast(MemoisedPasses, job.scheme).batch_size
    if size:  # smaller ones would only be added up again
        size = max(size, min(seen.num_rows // MAX_BATCHES, BATCH_ROWS))

    predictor = kind.predictor(first)
    blank_counts: dict[int, int] = {}  # by batch, since each pass meets them again

    def batches() -> Iterator[tuple[Values, np.ndarray]]:
        as_read = map(predictor.rows, seen.stream)
        for number, values in enumerate(_recut(as_read, size) if size else as_read):
            blank = first.model.blank_rows(labelled(first, values))
            blank_counts[number] = int(blank.sum())
            yield values, 1.0 * ~blank

    def source() -> Source:
        return Source.like(first.details, seen.num_rows, sum(blank_counts.values()))

    num_batches = -(-seen.num_rows // size) if size else seen.num_batches
    problem = StreamProblem(kind.streaming_updates(first), batches, seen.num_rows, num_batches)
    known = _findings_of(first, "data", "settings")
    return _taken_further(kind, job, first, problem, source, known, checkpoints)


def _recut(batches: Iterator[Values], size: int) -> Iterator[Values]:
    """Cut the batches anew, into `size` rows each."""
    held: list[Values] = []
    for batch in batches:
        held.append(batch)
        if (count := sum(map(len, held))) >= size:
            rows = concatenated(held)
            end = count - count % size
            yield from (rows[first : first + size] for first in range(0, end, size))
            held = [rows[end:]] if end < count else []
    if held:
        yield concatenated(held)


def _findings_of(result: FitData, *kinds: str) -> list[Finding]:
    return [one for one in result.details.findings if one.kind in kinds]


def update(
    kind: ModelKind, earlier: AnyFit, new_rows: Any, sample_weight: ArrayLike | None
) -> AnyFit:
    details = earlier.details
    if not details.stats:
        raise ValueError(
            f"update adds to the statistics of a variational fit, and {earlier.method} keeps none. "
            "Fit with vb or online-vb."
        )
    table = kind.predictor(earlier).table(new_rows)
    sample_weight = in_order_of_rows("sample_weight", sample_weight, new_rows)
    weight = kind.row_weights(sample_weight, len(table))
    blank = earlier.model.blank_rows(table)
    weight = ~blank * (1.0 if weight is None else weight)
    if not weight.any():
        return earlier
    batch = (table.values[weight > 0], weight[weight > 0])
    problem = StreamProblem(kind.streaming_updates(earlier), lambda: iter([batch]), len(table), 1)
    is_sampler = details.approach == "sampler"  # a default fit, which kept its optimum
    settings = AddedRows.defaults | {
        "num_samples": None if is_sampler else details.settings["num_samples"]
    }
    seed = details.settings["seed"]
    method = "vb" if is_sampler else earlier.method
    job = Job(method, AddedRows(), settings, {}, seed, details.settings["dtype"], False)
    num_blank = (details.num_blank or 0) + int(blank.sum())
    source = partial(Source.like, details, details.num_rows + len(table), num_blank)
    # The earlier rows keep their shares, so whatever was in doubt about those still is.
    known = _findings_of(earlier, *_LASTING) + [
        Finding("stopped early", one.cause, "Finish the earlier fit, and update that.")
        for one in _findings_of(earlier, UNFINISHED)
    ]
    if is_sampler or details.options.get("linear_response"):
        cause = "An update keeps no rows, so its intervals are too narrow where components overlap."
        known.append(Finding("narrow intervals", cause, "Fit all the rows together.", False))
    with uninterrupted():  # half an update is of no use
        result = _taken_further(kind, job, earlier, problem, source, known, Checkpoints())
    return replace(result, converged=result.converged and earlier.converged)

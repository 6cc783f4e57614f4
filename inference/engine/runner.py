"""The one loop. It owns the threads, the progress bar, the checkpoints and Ctrl-C."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ...models.numerics.batching import accelerator_batch
from ..runtime.cores import num_cores
from ..runtime.interruption import Interruption
from ..runtime.progress import reporting
from .job import Job, computing
from .problem import Problem
from .pytrees import Leaves, leaves_of, rebuilt
from .run import Outcome, Record, Run
from .scheme import Growing, SinglePass, Steps, StepsTogether, Streamed
from .steps import advanced, as_chunk, compiled_steps, host_steps, shared_steps, vectorised_steps

_TASK_SECONDS = 0.3  # of each task in a round: how soon the progress bar and Ctrl-C are heard
_CHAIN_NUMBERS = 4  # that a step may need for each cell and component, as under Newton's method


class Sink(Protocol):
    """Where the records of a run go, in chunks."""

    def append(self, records: Record, /) -> None: ...


AnySink = TypeVar("AnySink", bound=Sink)


@dataclass
class Task(Generic[AnySink]):
    """A chain or a restart, with the problem on its own device."""

    problem: Any
    run: Run
    sink: AnySink

    def moved_to(self, run: Run, records: Record | None) -> None:
        self.run = run
        if records is not None:
            self.sink.append(records)


Advance = Callable[[list[Task], int], int]
"""It takes runs to the step with this number, and returns how many turns they had to take."""


class Runs(ABC, Generic[AnySink]):
    """The chains or the restarts of a fit."""

    job: Job
    tasks: list[Task[AnySink]]
    log_jacobian = 0.0
    review_interval = 0  # the steps after which all must stand together for `review`, if any

    @abstractmethod
    def outcome(self) -> Outcome:
        """Return what the runs have found so far, and leave them as they are."""

    def review(self) -> None:
        """End the runs that are not worth going on with, or take such runs up again."""

    def is_going(self, task: Task) -> bool:
        return task.run.num_steps < self.job.schedule.num_steps and not task.run.converged

    def going(self) -> list[Task[AnySink]]:
        return list(filter(self.is_going, self.tasks))

    def saved(self, run: Run) -> Leaves:
        return leaves_of(run._replace(state=self.job.scheme.compacted(run.state)))

    def placed(
        self, problem: Problem, fresh: Iterator[Run], saved: Sequence[Leaves]
    ) -> Iterator[tuple[Problem, Run]]:
        """Yield the `saved` runs if there are any, or else the `fresh` ones, with problems."""
        scheme = self.job.scheme
        runs = fresh
        if saved:
            first = next(fresh)
            runs = map(partial(rebuilt, first._replace(state=scheme.compacted(first.state))), saved)
        for number, run in enumerate(runs):
            local, state = scheme.restored(problem, run.state) if saved else (problem, run.state)
            local = local if local.on_host else self.job.placement.for_run(local, number)
            yield local, run._replace(state=state)


class Round(NamedTuple):
    """A point at which the runner looks up from its work."""

    step: int  # that every run has completed
    monitored: dict[str, float]  # of the first run
    midway: bool = False  # whether a further step is partly done


def run_to_end(
    runs: Runs, checkpoint: Callable[[Callable[[], Outcome]], object] | None, interval: float
) -> Outcome:
    """Take the runs to their end, or as far as they get before Ctrl-C.

    `checkpoint` is given a function that makes the outcome so far, since that too may fail.
    """
    job = runs.job
    saved_at = time.monotonic()
    with reporting(job.method, job.progress) as progress, Interruption() as interruption:
        for step, monitored, midway in rounds(runs):
            progress.count(step, job.schedule.num_steps, _shown(monitored))
            due = bool(checkpoint) and not midway and time.monotonic() - saved_at >= interval
            # Until a step is complete there is nothing to keep, and Ctrl-C acts as it always does.
            heard = step > 0 and interruption.poll()
            stop, due = job.placement.hosts.largest([heard, due])
            if stop:
                return _so_far(runs, step)
            if due and checkpoint:
                checkpoint(partial(_so_far, runs, step))
                saved_at = time.monotonic()
    interruption.warn_if_too_late()
    return runs.outcome()


def _so_far(runs: Runs, step: int) -> Outcome:
    return replace(runs.outcome(), stopped_at=step)


def _shown(monitored: dict[str, float]) -> str:
    forms = {name: "," if isinstance(value, int) else ".7g" for name, value in monitored.items()}
    return ", ".join(f"{name} {monitored[name]:{form}}" for name, form in forms.items())


def rounds(runs: Runs) -> Iterator[Round]:
    """Advance the runs, and pause now and then while any has steps left."""
    scheme = runs.job.scheme
    return _streamed_rounds(scheme, runs) if isinstance(scheme, Streamed) else _timed_rounds(runs)


def _streamed_rounds(scheme: Streamed, runs: Runs) -> Iterator[Round]:
    """Step on the caller's thread, to which the source of a stream may be tied."""
    [task] = runs.tasks
    while runs.going():
        parts = scheme.step_in_parts(task.problem, task.run.state)
        try:
            while True:
                yield Round(task.run.num_steps, next(parts), midway=True)
        except StopIteration as end:
            task.run = advanced(scheme, task.problem, task.run, end.value)
        record = scheme.record(task.problem, task.run.state, jnp.asarray(task.run.rng_key))
        task.sink.append(as_chunk(record))
        if runs.going():
            yield Round(task.run.num_steps, scheme.monitored(task.run.state, runs.log_jacobian))


def _timed_rounds(runs: Runs) -> Iterator[Round]:
    """Each round takes all runs to one step, so a checkpoint changes no draw."""
    job = runs.job
    cores = max(num_cores(), len(job.placement.devices))
    stride = 1
    with ThreadPoolExecutor(cores) as pool:
        advance = _way_to_advance(runs, pool, cores)
        while going := runs.going():
            first = min(int(task.run.num_steps) for task in going)
            clock = time.perf_counter()
            last = min(first + stride, job.schedule.num_steps)
            if interval := runs.review_interval:
                last = min(last, (first // interval + 1) * interval)
            seconds = _TASK_SECONDS * advance(going, last)
            pace = (last - first) / (time.perf_counter() - clock + 1e-9)
            stride = max(1, min(int(pace * seconds), 16 * stride))
            stride = int(job.placement.hosts.largest(stride))
            if interval and (last % interval == 0 or not runs.going()):
                runs.review()
            if runs.going():
                yield Round(last, job.scheme.monitored(runs.tasks[0].run.state, runs.log_jacobian))


def _way_to_advance(runs: Runs, pool: ThreadPoolExecutor, cores: int) -> Advance:
    job = runs.job
    if not (job.placement.is_cpu or job.placement.sharded):
        return partial(_on_accelerators, runs, pool, _chains_at_once(runs))
    if together := job.scheme.steps_together(runs.tasks[0].problem):
        return partial(_take_together, job, together)
    steps, in_turn = _way_to_step(runs, pool, cores)

    def advance(tasks: list[Task], last: int) -> int:
        list((map if in_turn else pool.map)(partial(_take, runs, steps, last), tasks))
        return len(tasks) if in_turn else -(-len(tasks) // cores)

    return advance


def _way_to_step(runs: Runs, pool: ThreadPoolExecutor, cores: int) -> tuple[Steps, bool]:
    """Choose what advances a run, and whether the runs take turns instead of a thread each."""
    job = runs.job
    scheme = job.scheme
    if job.placement.sharded:  # every device must meet the sums in one order
        return partial(compiled_steps, scheme), True
    problem = runs.tasks[0].problem
    # Runs that are reviewed end at different times, and would leave cores idle.
    in_turn = (len(runs.tasks) == 1 or runs.review_interval) and not problem.on_host
    if in_turn and cores > 1 and problem.is_large and isinstance(scheme, SinglePass):
        return partial(shared_steps, scheme, pool, cores, job.dtype), True
    steps = scheme.cpu_steps(problem)
    if problem.on_host and not steps:  # short calls to NumPy would only contend for the interpreter
        return partial(host_steps, scheme), not problem.is_large
    steps = steps or partial(compiled_steps, scheme)
    # Compile before the threads start, or each would do so for itself.
    for task in runs.tasks[: len(job.placement.devices) or 1]:
        steps(task.problem, task.run, int(task.run.num_steps), job.schedule)
    return steps, False


def _chains_at_once(runs: Runs) -> int:
    """Restarts end at different steps, and chains that grow get different shapes."""
    if not runs.job.is_sampler or isinstance(runs.job.scheme, Growing):
        return 1
    task = runs.tasks[0]
    cells, state = (sum(map(np.size, jax.tree.leaves(t))) for t in (task.problem, task.run.state))
    return accelerator_batch(_CHAIN_NUMBERS * cells * task.problem.joint.size + state)


def _on_accelerators(
    runs: Runs, pool: ThreadPoolExecutor, at_once: int, tasks: list[Task], last: int
) -> int:
    """Each device has a thread, and runs one program at a time, so that its memory suffices."""
    num_devices = len(runs.job.placement.devices) or 1
    going = set(map(id, tasks))

    def on_device(number: int) -> int:
        here = [task for task in runs.tasks[number::num_devices] if id(task) in going]
        num_turns = -(-len(here) // at_once)
        for group in (here[turn::num_turns] for turn in range(num_turns)):
            if len(group) == 1:
                _take(runs, partial(compiled_steps, runs.job.scheme), last, *group)
            else:
                _take_together(runs.job, partial(vectorised_steps, runs.job.scheme), group, last)
        return num_turns

    return max(pool.map(on_device, range(num_devices)))


def _take(runs: Runs, steps: Steps, last: int, task: Task) -> None:
    """Advance one run to step `last`, unless it converges first."""
    scheme = runs.job.scheme
    with computing(runs.job):
        while task.run.num_steps < last and runs.is_going(task):
            if isinstance(scheme, Growing) and scheme.is_paused(task.run.state):
                task.problem, state = scheme.enlarged(task.problem, task.run.state)
                task.run = task.run._replace(state=state)
            task.moved_to(*steps(task.problem, task.run, last, runs.job.schedule))


def _take_together(job: Job, steps: StepsTogether, tasks: list[Task], last: int) -> int:
    """Advance chains of one device to step `last`, in one turn."""
    with computing(job):
        while tasks[0].run.num_steps < last:
            chains = [task.run for task in tasks]
            moved = steps(tasks[0].problem, chains, last, job.schedule)
            for task, (run, records) in zip(tasks, moved, strict=True):
                task.moved_to(run, records)
    return 1

"""The chains of a sampler: starting them, and collecting their records."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Generic, cast

import jax
import numpy as np

from ..runtime import memory
from .job import Job
from .keys import new_key
from .problem import PreparedData, Problem, Start, Starts
from .pytrees import Leaves, label_dtype
from .run import Outcome, Run
from .runner import AnySink, Runs, Task
from .scheme import Sampler
from .steps import as_chunk, record_now


class Recorder(ABC, Generic[AnySink]):
    """How a kind of model keeps the records of its chains, and sums them up."""

    keeps_labels: bool

    def require_room(self, record_bytes: Callable[[], int]) -> None:
        """Refuse a run whose records would not fit in memory."""

    @abstractmethod
    def sink(self, chain: int, run: Run, restore: bool) -> AnySink:
        """Make the store of a chain's records. With `restore`, it begins with the earlier fit's."""

    @abstractmethod
    def outcome(self, sinks: list[AnySink], runs: list[Leaves]) -> Outcome:
        """Join all chains' records, in the data's units. It may add to the saved states, `runs`."""


def can_keep_labels(num_labels: float, num_components: int) -> bool:
    """Say whether the labels of all draws together are within their budget."""
    return bool(num_labels * np.dtype(label_dtype(num_components)).itemsize <= memory.LABELS_BUDGET)


class Chains(Runs[AnySink]):
    def __init__(
        self, job: Job, data: PreparedData, starts: Starts, saved: list[Leaves], recorder: Recorder
    ) -> None:
        self._scheme = replace(cast(Sampler, job.scheme), keeps_labels=recorder.keeps_labels)
        self._recorder = recorder
        self.job = replace(job, scheme=self._scheme)
        self.log_jacobian = data.log_jacobian
        self.tasks = []
        rng = np.random.default_rng(job.seed)
        fresh = (self._first_run(data.problem, start, rng) for start in starts(rng))
        for chain, (problem, run) in enumerate(self.placed(data.problem, fresh, saved)):
            if chain == 0:
                recorder.require_room(partial(self._record_bytes, problem, run))
            restore = job.schedule.num_kept(run.num_steps) > 0
            self.tasks.append(Task(problem, run, recorder.sink(chain, run, restore)))

    def _first_run(self, problem: Problem, start: Start, rng: np.random.Generator) -> Run:
        num_warmup = self.job.schedule.num_warmup
        state = self._scheme.first_state(problem, start, new_key(rng), num_warmup)
        return Run(new_key(rng), np.int32(0), jax.device_get(state))

    def _record_bytes(self, problem: Problem, run: Run) -> int:
        return memory.size_of(record_now.shapes(self._scheme, problem, run))

    def outcome(self) -> Outcome:
        if self.job.schedule.num_kept(self.tasks[0].run.num_steps):
            sinks = [task.sink for task in self.tasks]
        else:
            sinks = [self._stand_in(chain, task) for chain, task in enumerate(self.tasks)]
        return self._recorder.outcome(sinks, [self.saved(task.run) for task in self.tasks])

    def _stand_in(self, chain: int, task: Task) -> AnySink:
        """Until a first draw is kept, a chain's present state stands in for one."""
        scheme = self._scheme
        problem, state = scheme.restored(task.problem, scheme.compacted(task.run.state))
        sink = self._recorder.sink(chain, task.run, restore=False)
        sink.append(as_chunk(record_now(scheme, problem, task.run._replace(state=state))))
        return sink

"""Schemes that are Markov chains, and the collecting of their draws."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array

from ..models.joint import Pair
from . import memory
from .alignment import permute, renamed
from .problem import Problem, drawn, label_dtype, sweep
from .runner import Lane, Schedule
from .scheme import Job, Outcome, Scheme, first_run
from .starts import Start
from .steps import Record, Run, record_now, record_shapes


@dataclass(frozen=True)
class Sampler(Scheme):
    """A Markov chain. A subclass needs only `step`, if its state is the parameters."""

    defaults: ClassVar[dict[str, Any]] = {
        "num_chains": 4,
        "num_warmup": 500,
        "num_samples": 1000,
        "thinning": 1,
    }
    _keep_labels: bool = field(default=False, kw_only=True, repr=False)

    def begin(self, problem: Problem, params: Pair, rng_key: Array, num_warmup: Any) -> Any:
        """The state of a chain that stands at `params`."""
        return params

    def current(self, problem: Problem, state: Any) -> Pair:
        """The parameters at which a chain stands."""
        return state

    def sample_stats(self, state: Any) -> dict[str, Array]:
        """Per-draw statistics, under ArviZ's names."""
        return {}

    def record(self, problem: Problem, state: Any, rng_key: Array) -> Record:
        joint, params = problem.joint, self.current(problem, state)
        score, assign = partial(joint.log_joint, params), drawn(rng_key)
        tally = sweep(problem, score, assign, keep_labels=self._keep_labels)
        variables = joint.posterior_variables(params, tally.stats.weights)
        return Record(tally.log_density, variables, self.sample_stats(state), tally.labels)

    def reached_truncation(self, state: Any, record: Record) -> Array:
        """Whether an infinite mixture has just used its last component."""
        return record.variables["sizes"][-1] > 0

    def configured(self, job: Job) -> Self:
        label_bytes = np.dtype(label_dtype(job.problem.joint.size)).itemsize
        needed = self._num_draws(job.settings) * job.problem.weight.size * label_bytes
        return replace(self, _keep_labels=job.keep_labels and needed <= memory.LABELS_BUDGET)

    def schedule(self, settings: dict[str, Any]) -> Schedule:
        num_warmup = settings["num_warmup"]
        return Schedule(num_warmup + settings["num_samples"], num_warmup, settings["thinning"])

    def _num_draws(self, settings: dict[str, Any]) -> int:
        return settings["num_chains"] * self.schedule(settings).num_kept()

    def first_runs(self, job: Job, rng: np.random.Generator) -> Iterator[Run]:
        for start in job.starts.for_chains(rng, job.settings["num_chains"], self.assign):
            yield first_run(
                rng, type(self).first_state, self, job.problem, start, job.settings["num_warmup"]
            )

    def first_state(self, problem: Problem, start: Start, rng_key: Array, num_warmup: int) -> Any:
        return begin_chain(self, problem, start, rng_key, num_warmup)

    def sink(self, job: Job, number: int, run: Run) -> Any:
        if number == 0:
            each = memory.size_of(record_shapes(self, *self._standing(job.problem, run)))
            remedy = "Raise thinning, lower num_samples, or use method='vb'."
            needed = each * self._num_draws(job.settings)
            memory.require(needed, memory.draws_budget(), "The draws", remedy)
        if self.schedule(job.settings).num_kept(run.num_steps):
            return Draws(job, [_as_drawn(job.earlier, number, self._keep_labels)])
        return Draws(job, [])

    def _standing(self, problem: Any, run: Run) -> tuple[Any, Run]:
        problem, state = self.revived(problem, self.resting(run.state))
        return problem, run._replace(state=state)

    def filled(self, job: Job, lanes: list[Lane]) -> list[Any]:
        """The sinks. Until a first draw is kept, each chain's present state stands in for one."""
        if self.schedule(job.settings).num_kept(lanes[0].run.num_steps):
            return [lane.sink for lane in lanes]
        sinks = [self.sink(job, number, lane.run) for number, lane in enumerate(lanes)]
        for sink, lane in zip(sinks, lanes, strict=True):
            record = record_now(self, *self._standing(lane.problem, lane.run))
            sink.append(jax.tree.map(lambda leaf: np.asarray(leaf)[None], record))
        return sinks

    def outcome(self, job: Job, lanes: list[Lane]) -> Outcome:
        draws = _joined([chunk for sink in self.filled(job, lanes) for chunk in sink.chunks])
        draws = jax.tree.map(lambda leaf: leaf.reshape(len(lanes), -1, *leaf.shape[1:]), draws)
        runs = [self.saved(lane.run) for lane in lanes]
        return Outcome(draws.variables, draws.objective, runs, draws.sample_stats, draws.labels)


@dataclass
class Draws:
    """A chain's records, in the data's units. Those of an earlier fit can then join them as is."""

    job: Job
    chunks: list[Record]

    def append(self, records: Record) -> None:
        starts, labels = self.job.starts, records.labels
        if labels is not None:
            labels = labels.reshape(len(labels), -1)[:, : len(starts.values)]
        objective = records.objective.astype(np.float64) + self.job.starts.log_jacobian
        variables = starts.in_data_units(records.variables)
        self.chunks.append(Record(objective, variables, records.sample_stats, labels))


def _as_drawn(earlier: Any, chain: int, with_labels: bool) -> Record:
    """A fit's draws of one chain, with the alignment undone."""
    posterior, stats = (
        {name: value.values[chain] for name, value in earlier.idata[group].data_vars.items()}
        for group in ("posterior", "sample_stats")
    )
    order, objective = stats.pop("raw_component"), stats.pop("data_log_likelihood")
    labels, places = posterior.pop("labels", None), np.argsort(order, axis=1)
    labels = renamed(labels, order) if with_labels else None
    variables = {
        name: permute(value, places) if value.ndim > 1 else value
        for name, value in posterior.items()
    }
    return Record(objective, variables, stats, labels)


def _joined(chunks: list[Record]) -> Record:
    """Chunks of records end to end. Those from before an urn grew get empty slots to match."""
    size = max(chunk.variables["weights"].shape[1] for chunk in chunks)
    chunks = [chunk._replace(variables=_widened(chunk.variables, size)) for chunk in chunks]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)


def _widened(variables: dict[str, np.ndarray], size: int) -> dict[str, np.ndarray]:
    held = variables["weights"].shape[1]
    if held == size:
        return variables
    # An empty slot's parameters are a draw from the prior, and can stand for those of new ones.
    spare = variables["sizes"].argmin(axis=1)[:, None]
    slots = (
        np.arange(len(spare))[:, None],
        np.where(np.arange(size) < held, np.arange(size), spare),
    )
    wide = {name: value[slots] if value.ndim > 1 else value for name, value in variables.items()}
    wide["weights"][:, held:] = 0
    return wide


@partial(jax.jit, static_argnums=0)
def begin_chain(
    scheme: Sampler, problem: Problem, start: Start, rng_key: Array, num_warmup: Array
) -> Any:
    draw_key, begin_key = jax.random.split(rng_key)
    return scheme.begin(problem, start.draw(problem.joint, draw_key), begin_key, num_warmup)

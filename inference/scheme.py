"""What an inference scheme is, the job that it is given, and the outcome that it hands back."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import jax
import numpy as np
from tqdm import tqdm

from ..models.joint import Pair
from ..models.mixture import Mixture
from .interruption import Interruption
from .placement import Placement
from .problem import Problem, soft
from .runner import Lane, Runner, Schedule
from .starts import Start, new_key
from .states import Leaves, leaves_of, rebuilt
from .steps import Run, Stepper

GAPS_NEED_PARAMETERS = "it cannot integrate a covariance matrix out where cells are missing"
_MEANINGS = {
    "estimate": "maximum-likelihood estimate",
    "maximise": "posterior mode",
    "condition": "fully conjugate prior",
}


@dataclass(frozen=True)
class Job:
    """One call of `fit`, checked and ready to run."""

    method: str
    settings: dict[str, Any]
    options: dict[str, Any]
    seed: int
    dtype: str
    progress: bool
    placement: Placement = field(default_factory=Placement)
    starts: Any = None  # a mixture's `Starts`, or LDA's `TopicStarts`
    keep_labels: bool = True
    earlier: Any = None  # the `Fit` that is being resumed
    fingerprint: list | None = None  # of the data, if no one process has them all
    checkpoint: Callable[["Outcome"], None] | None = None
    checkpoint_interval: float = 0.0

    @property
    def problem(self) -> Any:
        return self.starts.problem

    @property
    def recorded_settings(self) -> dict[str, Any]:
        shards = {"shards": len(self.placement.devices)} if self.placement.sharded else {}
        return self.settings | {"seed": self.seed, "dtype": self.dtype} | shards


@dataclass
class Outcome:
    """What a scheme found, in the data's units and with its components in no special order."""

    variables: dict[str, np.ndarray]  # chain, draw, ...
    objective: np.ndarray
    runs: list[Leaves] = field(default_factory=list)  # what each needs in order to go on
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    labels: np.ndarray | None = None  # chain, draw, row
    point: dict[str, np.ndarray] | None = None  # exact values, where averaging draws is not needed
    stats: Any = None  # those that give the variational factor, in working units
    factor: Pair | None = None  # its mean weights and its family's statistics, if it can predict
    collapsed: Any = False  # for each component
    reported: np.ndarray | None = None  # the same, if no rows are at hand to tell
    converged: bool = True
    optima: np.ndarray | None = None  # the final objective of each restart
    run_topics: list[np.ndarray] = field(default_factory=list)  # of each run on text
    best_run: int = 0
    stopped_at: int | None = None  # the step, if there are more to take


@dataclass(frozen=True)
class Scheme(Stepper):
    """An entry of the registry. Its public fields are the options that `fit` passes on."""

    defaults: ClassVar[dict[str, Any]]
    objective_name: ClassVar[str] = "log likelihood"
    assign: ClassVar[Any] = staticmethod(soft)
    weights_need: ClassVar[tuple[str, ...]] = ()
    fills_gaps: ClassVar[bool] = True  # whether it has parameters to fill them in from
    shardable: ClassVar[bool] = False  # whether it meets the data only through sums
    truncates: ClassVar[bool] = True  # whether an infinite mixture is held to its truncation

    def needs(self, model: Mixture) -> tuple[str, ...]:
        """The optional methods that the family must implement."""
        return ()

    def refusal(self, model: Any) -> str | None:
        """Why the scheme cannot fit the model, if it cannot."""
        if model.weights.infinite and {"estimate", "maximise"} & set(self.weights_need):
            return "it needs a fixed number of components"
        for part, needs in ((model.weights, self.weights_need), (model.family, self.needs(model))):
            if lacking := [name for name in needs if not part.offers(name)]:
                return f"{type(part).__name__} has no {_MEANINGS.get(lacking[0], lacking[0])}"
        return None

    def prepare(self, model: Mixture, num_rows: int) -> tuple["Scheme", Mixture]:
        """The scheme and the model as `fit` is to run them."""
        return self, model

    def objective(self, state: Any) -> Any:
        """The objective in working units, if the state holds it, for the progress bar."""
        return None

    def describe(self, state: Any, job: Job) -> str:
        objective = self.objective(state)
        return (
            ""
            if objective is None
            else f"{self.objective_name} {objective + job.starts.log_jacobian:.7g}"
        )

    def configured(self, job: Job) -> Self:
        """The scheme, with what it must know when it is compiled."""
        return self

    def schedule(self, settings: dict[str, Any]) -> Schedule:
        raise NotImplementedError

    def first_runs(self, job: Job, rng: np.random.Generator) -> Iterator[Run]:
        raise NotImplementedError

    def sink(self, job: Job, number: int, run: Run) -> Any:
        """Where a run's records go. It begins with those of the job's earlier fit, if any."""
        raise NotImplementedError

    def outcome(self, job: Job, lanes: list[Lane]) -> Outcome:
        """What the lanes have found so far. It leaves them as they are."""
        raise NotImplementedError

    def review(self, job: Job, lanes: list[Lane], step: int) -> None:
        """A chance, between rounds, to end runs that are not worth going on with."""

    def resting(self, state: Any) -> Any:
        """The state without what is too large to save, and can be rebuilt."""
        return state

    def revived(self, problem: Any, state: Any) -> tuple[Any, Any]:
        """The problem and the state with which a run goes on from a `resting` state."""
        return problem, state

    def saved(self, run: Run) -> Leaves:
        return leaves_of(run._replace(state=self.resting(run.state)))

    def lanes(self, job: Job) -> list[Lane]:
        runs, lanes = self.first_runs(job, np.random.default_rng(job.seed)), []
        if job.earlier is not None:
            first = next(runs)
            template = first._replace(state=self.resting(first.state))
            runs = (rebuilt(template, leaves) for leaves in job.earlier.details.runs)
        for number, run in enumerate(runs):
            problem, state = (
                (job.problem, run.state)
                if job.earlier is None
                else self.revived(job.problem, run.state)
            )
            problem = job.placement.for_run(problem, number)
            lanes.append(Lane(problem, run._replace(state=state), self.sink(job, number, run)))
        return lanes

    def run(self, job: Job) -> Outcome:
        """Take the runs to their end, or as far as they get before Ctrl-C."""
        self = self.configured(job)
        lanes = self.lanes(job)
        runner = Runner(self, self.schedule(job.settings), job.dtype, job.placement)
        bar = tqdm(
            desc=job.method,
            initial=int(max(lane.run.num_steps for lane in lanes)),
            total=runner.schedule.num_steps,
            delay=2,
            leave=False,
            disable=not job.progress,
        )
        saved_at = time.monotonic()
        with bar, Interruption() as interruption:
            for step in runner.rounds(lanes):
                self.review(job, lanes, step)
                bar.set_postfix_str(self.describe(lanes[0].run.state, job), refresh=False)
                bar.update(step - bar.n)
                due = time.monotonic() - saved_at >= job.checkpoint_interval
                stop, due = job.placement.hosts.largest(
                    [interruption.poll(), due and bool(job.checkpoint)]
                )
                if stop:
                    return replace(self.outcome(job, lanes), stopped_at=step)
                if due and job.checkpoint:
                    job.checkpoint(replace(self.outcome(job, lanes), stopped_at=step))
                    saved_at = time.monotonic()
        return self.outcome(job, lanes)


def first_run(
    rng: np.random.Generator, begin: Any, scheme: Scheme, problem: Problem, start: Start, extra: Any
) -> Run:
    state = jax.device_get(begin(scheme, problem, start, new_key(rng), extra))
    return Run(new_key(rng), np.int32(0), state)

"""What an inference scheme is: a sampler or an optimiser, and the outcome that each hands back."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from tqdm import tqdm

from ..models.joint import Pair
from ..models.mixture import Mixture
from . import memory
from .problem import Problem, drawn, label_dtype, soft, sweep
from .runner import Record, Run, Runner, Stepper, record_shapes
from .starts import Start, new_key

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
    starts: Any  # a mixture's `Starts`, or LDA's `TopicStarts`
    settings: dict[str, Any]
    seed: int
    dtype: str
    progress: bool
    keep_labels: bool

    @property
    def problem(self) -> Any:
        return self.starts.problem

    @cached_property
    def log_jacobian(self) -> float:
        """What turns the log density of all rows from working units into the data's."""
        return self.starts.log_jacobian


@dataclass
class Outcome:
    """What a scheme found, in working units and with its components in no special order."""

    variables: dict[str, np.ndarray]  # chain, draw, ...
    objective: np.ndarray
    runs: list[Run] = field(default_factory=list)
    sample_stats: dict[str, np.ndarray] = field(default_factory=dict)
    labels: np.ndarray | None = None  # chain, draw, row
    point: dict[str, np.ndarray] | None = None  # exact values, where averaging draws is not needed
    stats: Pair | None = None  # those that give the variational factor
    factor: Pair | None = None  # its mean weights and its family's statistics, if it can predict
    collapsed: Any = False  # for each component
    converged: bool = True
    optima: np.ndarray | None = None  # the final objective of each restart
    run_topics: list[np.ndarray] = field(default_factory=list)  # of each run on text
    best_run: int = 0


@dataclass(frozen=True)
class Scheme(Stepper):
    """An entry of the registry. Its public fields are the options that `fit` passes on."""

    defaults: ClassVar[dict[str, Any]]
    objective_name: ClassVar[str] = "log likelihood"
    assign: ClassVar[Any] = staticmethod(soft)
    weights_need: ClassVar[tuple[str, ...]] = ()
    fills_gaps: ClassVar[bool] = True  # whether it has parameters to fill them in from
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
            "" if objective is None else f"{self.objective_name} {objective + job.log_jacobian:.7g}"
        )

    @contextmanager
    def progress(self, job: Job, total: int) -> Iterator[Callable[[Any, int], None]]:
        """A progress bar that appears only if the run lasts."""
        hidden = not job.progress
        with tqdm(total=total, desc=job.method, delay=2, leave=False, disable=hidden) as bar:

            def show(state: Any, num_steps: int) -> None:
                bar.set_postfix_str(self.describe(state, job), refresh=False)
                bar.update(num_steps)

            yield show

    def run(self, job: Job) -> Outcome:
        raise NotImplementedError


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
        score, assign = partial(joint.log_joint, params), drawn(rng_key, problem)
        tally = sweep(problem, score, assign, keep_labels=self._keep_labels)
        variables = joint.posterior_variables(params, tally.stats.weights)
        return Record(tally.log_density, variables, self.sample_stats(state), tally.labels)

    def reached_truncation(self, state: Any, record: Record) -> Array:
        """Whether an infinite mixture has just used its last component."""
        return record.variables["sizes"][-1] > 0

    def configured(self, job: Job) -> Self:
        """The scheme, with what it must know when it is compiled."""
        label_bytes = np.dtype(label_dtype(job.problem.joint.size)).itemsize
        needed = _num_draws(job.settings) * job.problem.weight.size * label_bytes
        return replace(self, _keep_labels=job.keep_labels and needed <= memory.LABELS_BUDGET)

    def run(self, job: Job) -> Outcome:
        self, settings, rng = self.configured(job), job.settings, np.random.default_rng(job.seed)
        num_warmup = settings["num_warmup"]
        runs = [
            first_run(rng, begin_chain, self, job.problem, start, num_warmup)
            for start in job.starts.for_chains(rng, settings["num_chains"], self.assign)
        ]
        needed = memory.size_of(record_shapes(self, job.problem, runs[0])) * _num_draws(settings)
        remedy = "Raise thinning, lower num_samples, or use method='vb'."
        memory.require(needed, memory.draws_budget(), "The draws", remedy)

        num_steps = num_warmup + settings["num_samples"]
        runner = Runner(self, job.problem, job.dtype, num_steps, num_warmup, settings["thinning"])
        results = runner.run(runs, partial(self.progress, job, num_steps * len(runs)))
        runs = [run for run, _ in results]
        draws = _joined([chunk for _, chunks in results for chunk in chunks])
        draws = jax.tree.map(lambda leaf: leaf.reshape(len(runs), -1, *leaf.shape[1:]), draws)
        labels = draws.labels
        if labels is not None:
            labels = labels.reshape(*labels.shape[:2], -1)[..., : len(job.starts.values)]
        return Outcome(draws.variables, draws.objective, runs, draws.sample_stats, labels)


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

    def resting(self, state: Any) -> Any:
        """The state without what is too large to save, and can be rebuilt."""
        return state

    def conclude(self, job: Job, state: Any, trace: np.ndarray, rng_key: Any) -> Outcome:
        raise NotImplementedError

    def run(self, job: Job) -> Outcome:
        settings, rng = job.settings, np.random.default_rng(job.seed)
        threshold = settings["tol"] * job.starts.weight.sum()
        runs = [
            first_run(rng, _begin_search, self, job.problem, start, threshold)
            for start in job.starts.for_restarts(rng, settings["num_restarts"], self.assign)
        ]
        runner = Runner(self, job.problem, job.dtype, settings["max_iter"])
        watch = partial(self.progress, job, runner.num_steps * len(runs))
        results = [(run, _joined(chunks)) for run, chunks in runner.run(runs, watch)]
        states = [run.state for run, _ in results]
        finite = [number for number, state in enumerate(states) if np.isfinite(state.objective)]
        best = max(finite or [0], key=lambda number: self.merit(job.problem, states[number]))
        run, trace = results[best]
        outcome = self.conclude(job, run.state, trace.objective, new_key(rng))
        optima = np.array([other.objective[-1] for _, other in results], dtype=float)
        optima += outcome.objective[-1] - trace.objective[-1]
        if job.starts.bound.model.textual and finite:
            outcome.run_topics = [self.means(job, states[number])["topics"] for number in finite]
            outcome.best_run = finite.index(best)
        runs = [run._replace(state=self.resting(run.state))]
        return replace(outcome, runs=runs, converged=bool(run.state.converged), optima=optima)


def _joined(chunks: list[Record]) -> Record:
    """Chunks of records end to end. Those from before an urn grew get empty slots to match."""
    if chunks[0].variables is not None:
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


def _num_draws(settings: dict[str, Any]) -> int:
    return settings["num_chains"] * (settings["num_samples"] // settings["thinning"])


def first_run(
    rng: np.random.Generator, begin: Any, scheme: Scheme, problem: Problem, start: Start, extra: Any
) -> Run:
    state = jax.device_get(begin(scheme, problem, start, new_key(rng), extra))
    return Run(new_key(rng), np.int32(0), state)


@partial(jax.jit, static_argnums=0)
def begin_chain(
    scheme: Sampler, problem: Problem, start: Start, rng_key: Array, num_warmup: Array
) -> Any:
    draw_key, begin_key = jax.random.split(rng_key)
    return scheme.begin(problem, start.draw(problem.joint, draw_key), begin_key, num_warmup)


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

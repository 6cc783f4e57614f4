"""The one protocol behind which mixtures, topic models and any further kind of model look alike."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ...data.table import Table
from ...models.core.immutable import Immutable
from ...models.core.prior import Variables
from ...models.model import Model, ResolvedModel
from ..engine.chains import Recorder
from ..engine.job import Job
from ..engine.problem import PreparedData, Start
from ..engine.run import Outcome, Settings
from ..engine.scheme import Scheme
from ..numpyro_bridge.adapter import KernelTarget, Sites
from ..results.alignment import reordered
from ..results.convergence import Finding, Mixing
from ..results.fit_data import AnyFit, FitData
from ..results.prediction import Predictor
from ..results.text.thinning import stride_within, thinned
from ..runtime.hosts import Hosts
from .row_weights import checked_weights

AnyModel = TypeVar("AnyModel", bound=Model)
Prepared = TypeVar("Prepared", bound=PreparedData)


@dataclass(frozen=True)
class Request:
    """What is to be fitted. A `Job` says how."""

    table: Table
    num_given: int  # the last columns, on which the model only conditions
    sample_weight: np.ndarray | None = None
    init: Any = None  # as `fit` takes it, but with each fit in it replaced by a dict
    findings: tuple[Finding, ...] = ()  # that are known before the run
    earlier: FitData | None = None  # the fit that is being resumed
    blank: np.ndarray | None = None  # marks the rows that say nothing, if those are to be left out
    prepared: Any = None  # the `PreparedData` of this request, if a search has made them


def are_several(init: object) -> bool:
    """Whether `init` lists starts, which are dicts, fits or variational factors, and not labels."""
    first = init[0] if isinstance(init, list | tuple) and init else None
    return isinstance(first, Mapping | FitData | Immutable)


def num_given_starts(init: Any) -> int:
    return len(init) if are_several(init) else int(not isinstance(init, str | None))


@dataclass(frozen=True)
class Estimates:
    """What a kind makes of an `Outcome`, with the components in order."""

    resolved: ResolvedModel
    posterior: Variables  # chain, draw, ...
    sample_stats: Variables
    params: Variables
    objective: np.ndarray
    chains: np.ndarray  # those that `params` come from
    mixing: Sequence[Mixing] = ()
    chain_findings: Sequence[Finding] = ()  # a serious one means that chains have not converged
    model_findings: Sequence[Finding] = ()  # about the components, whether or not the run converged
    data_findings: Sequence[Finding] = ()
    factor: tuple[np.ndarray, ...] = ()
    topic_sd: np.ndarray | None = None  # of a fit to documents
    other_topics: Sequence[np.ndarray] = ()  # those of its other runs
    kept_steps: Variables = field(default_factory=dict)  # as in `Outcome`


class ModelKind(ABC, Generic[AnyModel, Prepared]):
    """All that `inference` knows of one kind of model. An instance is for one model.

    To add a kind, subclass `Model` in ``mixzoo.models``, give this class a subclass in a
    subpackage of its own, and list that in ``registry.KINDS``. ``topics/kind.py`` is a short
    example. `fit` then calls these methods, in this order:

    1. `for_data` settles the model, and `row_weights` checks those. Then `refusal` says which
       of the `schemes` can fit it. Any kind may list `NoUTurn` and `StochasticVI` among them,
       since they need only the model's program. ``auto.py`` has a policy for each kind.
    2. `default_thinning` settles that argument, and `require_room` refuses a model that memory
       could not hold.
    3. `prepare` makes the `PreparedData`, whose `Problem` is all that a scheme sees.
    4. For a sampler, `recorder` says how its records are kept.
    5. `starts` makes a `Start` for each chain or restart. Then the runner takes the steps.
    6. `estimates` orders the components, averages the draws, and judges the chains.
       It is also called for each checkpoint, so it must leave the runs as they are.

    The code that all kinds share builds the `Fit` from that, and saves, loads and resumes it.
    The fit predicts through `predictor`. Streams and `Fit.update` go through `streaming_updates`,
    NumPyro's ``MCMC`` through `kernel_target`, and `relabel` through `reordered`.

    Every kind has the posterior variable ``weights``, with an entry for each component. A model
    of documents has ``topics`` too.
    """

    model_class: ClassVar[type[Model]]
    name: ClassVar[str]  # as in "em is for mixtures only"
    schemes: ClassVar[dict[str, Scheme]]
    chain_objective_name: ClassVar[str]  # what the objective of a sampler's records is
    averages_draws: ClassVar[bool]  # whether a sampler's estimates are means of its kept draws

    def __init__(self, model: AnyModel) -> None:
        self.model = model

    def for_data(self, table: Table, hosts: Hosts, num_rows: int) -> tuple[AnyModel, list[Finding]]:
        """Settle the model for these data. The table may be a sample of `num_rows`."""
        return self.model, []

    # Choosing a method

    def refusal(self, scheme: Scheme, table: Table | None = None) -> str | None:
        """Say why the scheme cannot fit the model, or these data, if it cannot."""
        return None

    @abstractmethod
    def default_thinning(self, table: Table, settings: Settings) -> int:
        """Choose the thinning of a sampler with these settings, when the user gives none."""

    def piloted(self, scheme: Scheme, fit_by: Callable[[str], FitData]) -> tuple[AnyModel, Any]:
        """Fix any hyperparameters that the scheme cannot learn, by a fit with another method.

        It returns the model and, if there was such a fit, its estimates as a start.
        """
        return self.model, None

    # Fitting

    def row_weights(self, sample_weight: ArrayLike | None, num_rows: int) -> np.ndarray | None:
        """Check the user's `sample_weight`."""
        return checked_weights(sample_weight, num_rows)

    @abstractmethod
    def require_room(self, table: Table, settings: Settings) -> None:
        """Refuse a model whose runs could not hold a few copies each of its variables."""

    @abstractmethod
    def prepare(self, job: Job, request: Request) -> tuple[Scheme, Prepared]:
        """Return the scheme that is to run, usually the job's, and the data that it runs on."""

    @abstractmethod
    def starts(
        self, job: Job, request: Request, data: Prepared, rng: np.random.Generator
    ) -> Iterable[Start]:
        """Make a start for each chain or restart. Large ones may be made one at a time."""

    @abstractmethod
    def recorder(self, job: Job, request: Request, data: Prepared) -> Recorder: ...

    def without_padding(self, data: Prepared, outcome: Outcome) -> Outcome:
        """Drop the components that the problem has only in order to share compiled code."""
        return outcome

    @abstractmethod
    def estimates(self, job: Job, data: Prepared, outcome: Outcome) -> Estimates: ...

    # Using a fit

    @abstractmethod
    def predictor(self, fit: FitData) -> Predictor: ...

    def as_init(self, params: Variables) -> Variables:
        """Pick the estimates that another fit, of any kind, may start from."""
        return params

    def taken_over(self, params: Variables, source: Model) -> Variables:
        """Pick those of another model's estimates that this one can start from."""
        return params

    @abstractmethod
    def streaming_updates(self, fit: FitData) -> "StreamingUpdates":
        """Open a variational fit to further rows."""

    def reordered(self, fit: AnyFit, order: np.ndarray) -> AnyFit:
        """Make the estimates of a relabelled fit match its draws. Place k takes ``order[k]``."""
        return replace(fit, params=reordered(fit.params, order, fit.details.resolved.dims))

    def with_fewer_draws(self, fit: AnyFit, max_bytes: int) -> AnyFit:
        """Thin the large draws of a fit to documents to this size, if it can spare them."""
        is_sampler = fit.details.approach == "sampler"
        return fit if is_sampler else thinned(fit, stride_within(fit, max_bytes))

    # Inside NumPyro

    @property
    def is_infinite(self) -> bool:
        """Whether the model has more components than its program can hold."""
        return False

    @abstractmethod
    def kernel_target(self, x: Any, **arguments: Any) -> KernelTarget:
        """Make the target of our kernels, from the arguments of the model's program."""

    def first_sites(self, rng_key: Array, args: tuple, kwargs: dict) -> Sites | None:
        """Find a better start for a random walk than NumPyro's own, if there is one."""
        return None


Stats = TypeVar("Stats")
Factor = TypeVar("Factor")


class StreamingUpdates(ABC, Generic[Stats, Factor]):
    """A variational fit as additive statistics, to which batches of rows can be added."""

    stats: Stats  # of the fit that is taken further

    @abstractmethod
    def factor(self, stats: Stats) -> tuple[Factor, float]:
        """Return the variational factor, and its KL divergence from the prior."""

    @abstractmethod
    def e_step(self, factor: Factor, values: Any, weight: np.ndarray) -> tuple[float, Stats]:
        """Return the rows' part of the ELBO, and their statistics."""

    @abstractmethod
    def total_weight(self, stats: Stats) -> float:
        """Count what tolerances are relative to: rows, or tokens."""

    @abstractmethod
    def outcome(self, stats: Stats, rng_key: np.ndarray, num_draws: int | None) -> Outcome:
        """Do what `Optimiser.finalise` does, but in the data's units."""

    @abstractmethod
    def estimates(self, job: Job, outcome: Outcome) -> Estimates:
        """Do what `ModelKind.estimates` does, with no rows at hand."""

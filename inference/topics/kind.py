"""What topic models share as a `ModelKind`, and LDA as one: where each stage of a fit is done."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ...data.advice import argument
from ...data.table import Table
from ...models.core.arguments import argument_or_flag
from ...models.core.prior import Variables
from ...models.lda import LDA
from ...models.topic_model import TopicModel
from ..engine.job import Job
from ..engine.run import Outcome, Settings, name_of_runs, num_runs
from ..engine.scheme import Scheme
from ..kinds.protocol import Estimates, ModelKind, Request
from ..numpyro_bridge.nuts import NoUTurn
from ..numpyro_bridge.svi import StochasticVI
from ..results.convergence import Finding
from ..results.fit_data import AnyFit, FitData
from ..results.text.thinning import stride_within, thinned
from ..runtime import memory
from ..runtime.hosts import Hosts
from .estimates import topic_estimates
from .initialisation import WARM_PASSES, GivenLabels, given_topics, warm_start
from .kernel_target import TopicTarget
from .predictor import TopicPredictor
from .prepared import TopicData
from .recorder import TopicRecorder
from .samplers.gibbs import CollapsedTopicGibbs, PartiallyCollapsedTopicGibbs, TopicGibbs
from .samplers.pilots import SETTLING_PASSES, in_a_sample, seeded_topics
from .updates import TopicUpdates
from .variational import OnlineTopicVB, TopicCVB0, TopicVB

Topical = TypeVar("Topical", bound=TopicModel)

VARIATIONAL: dict[str, Scheme] = {"vb": TopicVB(), "online-vb": OnlineTopicVB()}


class TopicKind(ModelKind[Topical, TopicData]):
    drawn_by_run: ClassVar[str]  # the entry of a saved chain that has a row for each draw
    learns_size: ClassVar[bool] = False  # and so may start from fewer topics than it has room for
    chain_objective_name = "log joint"
    averages_draws = False  # they are one chain's running means, of far more steps than are kept

    def for_data(self, table: Table, hosts: Hosts, num_rows: int) -> tuple[Topical, list[Finding]]:
        frequencies = hosts.total(table.values.counts.sum(axis=0) * (num_rows / len(table)))
        model, cause = self.model.for_corpus(table.values, frequencies)
        remedy = f"Check their spelling, the stop words and {argument_or_flag('min_df')}."
        return model, [Finding("data", cause, remedy, False)] if cause else []

    def default_thinning(self, table: Table, settings: Settings) -> int:
        """Draws of topics take longer to sum up than a Gibbs sweep takes."""
        return settings["thinning"] or (10 if settings["num_samples"] >= 100 else 1)

    def row_weights(self, sample_weight: ArrayLike | None, num_rows: int) -> None:
        if sample_weight is not None:
            name = argument("sample_weight", "--weights")
            raise ValueError(f"{self.name} takes no {name}. Repeat the documents instead.")

    def require_room(self, table: Table, settings: Settings) -> None:
        needed = 24.0 * table.values.lengths.sum()
        memory.require(needed, memory.total() / 2, "The tokens", "Fit fewer documents at once.")
        needed = self.model.size * sum(table.shape) * num_runs(settings)
        runs = argument_or_flag(name_of_runs(settings))
        min_df = argument_or_flag("min_df")
        memory.require_room_for(needed, f"Use fewer topics, lower {runs}, or raise {min_df}.")

    def _given(self, request: Request) -> np.ndarray | None:
        size = self.model.size
        sizes = range(1 if self.learns_size else size, size + 1)
        return given_topics(request.init, sizes, request.table.shape[1])

    def predictor(self, fit: FitData) -> TopicPredictor:
        return TopicPredictor(fit)

    def as_init(self, params: Variables) -> Variables:
        return {"topics": params["topics"]}  # its other variables would not suit a mixture

    def with_fewer_draws(self, fit: AnyFit, max_bytes: int) -> AnyFit:
        """Its estimates are no means of the draws, so a sampler can spare them too."""
        stride = stride_within(fit, max_bytes)
        runs = fit.details.runs
        if fit.details.approach == "sampler":
            name = self.drawn_by_run
            runs = [
                run | {name: run[name][::stride], "stride": run["stride"] * stride} for run in runs
            ]
        return replace(thinned(fit, stride), details=replace(fit.details, runs=runs))

    def streaming_updates(self, fit: FitData) -> TopicUpdates:
        return TopicUpdates(fit)

    def kernel_target(self, x: Any, **arguments: Any) -> TopicTarget:
        return TopicTarget(self.model, x, **arguments)


class LDAKind(TopicKind[LDA]):
    model_class = LDA
    name = "LDA"
    schemes: ClassVar[dict[str, Scheme]] = VARIATIONAL | {
        "cvb0": TopicCVB0(),
        "gibbs": TopicGibbs(),
        "partially-collapsed-gibbs": PartiallyCollapsedTopicGibbs(),
        "collapsed-gibbs": CollapsedTopicGibbs(),
        "nuts": NoUTurn(),
        "svi": StochasticVI(),
    }
    drawn_by_run: ClassVar[str] = "orders"

    def prepare(self, job: Job, request: Request) -> tuple[Scheme, TopicData]:
        self._given(request)  # or raises
        return job.scheme, TopicData.of(self.model, request.table.values, job)

    def starts(
        self, job: Job, request: Request, data: TopicData, rng: np.random.Generator
    ) -> Iterator[Any]:
        """Every chain begins at the topics that are given, but only the first restart does."""
        given = self._given(request)
        # A resumed run needs a start only for its shapes.
        passes = 1 if request.earlier else job.settings.get("max_iter", WARM_PASSES)
        numbers = range(num_runs(job.settings))
        if given is None and isinstance(job.scheme, CollapsedTopicGibbs):
            for _ in numbers:
                yield GivenLabels.at_random(data.problem, rng, job.placement.is_cpu)
        elif given is None and self.model.seeds and not request.earlier:
            for topics in in_a_sample(seeded_topics, self.model, request.table.values, job):
                yield warm_start(data.problem, rng, topics, min(passes, SETTLING_PASSES))
        else:
            for number in numbers:
                first = given if job.is_sampler or number == 0 else None
                yield warm_start(data.problem, rng, first, passes)

    def recorder(self, job: Job, request: Request, data: TopicData) -> TopicRecorder:
        return TopicRecorder(job, request, data)

    def estimates(self, job: Job, data: TopicData, outcome: Outcome) -> Estimates:
        return topic_estimates(job, data.resolved, outcome, data)

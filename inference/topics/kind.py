"""LDA as a `ModelKind`: its schemes, and where each stage of a fit is done."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ...data.table import Table
from ...models.core.prior import Variables
from ...models.lda import LDA
from ..engine.job import Job
from ..engine.run import Outcome, Settings, name_of_runs, num_runs
from ..engine.scheme import Scheme
from ..kinds.budgets import require_room_for
from ..kinds.protocol import Estimates, ModelKind, Request
from ..numpyro_bridge.nuts import NoUTurn
from ..numpyro_bridge.svi import StochasticVI
from ..results.fit_data import FitData
from ..runtime import memory
from .estimates import topic_estimates
from .initialisation import WARM_PASSES, RandomLabels, given_topics, warm_start
from .kernel_target import TopicTarget
from .predictor import TopicPredictor
from .prepared import TopicData
from .recorder import TopicRecorder
from .samplers.gibbs import CollapsedTopicGibbs, PartiallyCollapsedTopicGibbs, TopicGibbs
from .updates import TopicUpdates
from .variational import OnlineTopicVB, TopicCVB0, TopicVB


class TopicKind(ModelKind[LDA, TopicData]):
    model_class = LDA
    name = "LDA"
    schemes: ClassVar[dict[str, Scheme]] = {
        "vb": TopicVB(),
        "online-vb": OnlineTopicVB(),
        "cvb0": TopicCVB0(),
        "gibbs": TopicGibbs(),
        "partially-collapsed-gibbs": PartiallyCollapsedTopicGibbs(),
        "collapsed-gibbs": CollapsedTopicGibbs(),
        "nuts": NoUTurn(),
        "svi": StochasticVI(),
    }
    chain_objective_name = "log joint"
    averages_draws = False  # they are one chain's running means, of far more steps than are kept

    def preferred_methods(
        self, table: Table | None, weight: np.ndarray | None, on_cpu: bool
    ) -> tuple[str, ...]:
        """An accelerator is slow at going token by token."""
        return ("collapsed-gibbs",) if on_cpu else ("vb",)

    def default_thinning(self, table: Table, settings: Settings) -> int:
        """Draws of topics take longer to sum up than a Gibbs sweep takes."""
        return settings["thinning"] or (10 if settings["num_samples"] >= 100 else 1)

    def row_weights(self, sample_weight: ArrayLike | None, num_rows: int) -> None:
        if sample_weight is not None:
            raise ValueError("LDA takes no sample_weight. Repeat the documents instead.")

    def require_room(self, table: Table, settings: Settings) -> None:
        needed = 24.0 * table.values.lengths.sum()
        memory.require(needed, memory.total() / 2, "The tokens", "Fit fewer documents at once.")
        needed = self.model.num_topics * sum(table.shape) * num_runs(settings)
        remedy = f"Use fewer topics, lower {name_of_runs(settings)}, or raise min_df."
        require_room_for(needed, remedy)

    def prepare(self, job: Job, request: Request) -> tuple[Scheme, TopicData]:
        given_topics(request.init, (self.model.num_topics, request.table.shape[1]))  # or raises
        shuffle = isinstance(job.scheme, OnlineTopicVB)
        return job.scheme, TopicData.of(self.model, request.table.values, job, shuffle)

    def starts(
        self, job: Job, request: Request, data: TopicData, rng: np.random.Generator
    ) -> Iterator[Any]:
        """Every chain begins at the topics that are given, but only the first restart does."""
        given = given_topics(request.init, data.problem.joint.shapes.topics)
        # A resumed run needs a start only for its shapes.
        passes = 1 if request.earlier else job.settings.get("max_iter", WARM_PASSES)
        for number in range(num_runs(job.settings)):
            if given is None and isinstance(job.scheme, CollapsedTopicGibbs):
                yield RandomLabels.of(data.problem, rng, job.placement.platform == "cpu")
            else:
                own = given if job.is_sampler or number == 0 else None
                yield warm_start(data.problem, rng, own, passes)

    def recorder(self, job: Job, request: Request, data: TopicData) -> TopicRecorder:
        return TopicRecorder(job, request, data)

    def estimates(self, job: Job, request: Request, data: TopicData, outcome: Outcome) -> Estimates:
        return topic_estimates(job, data.resolved, outcome, data)

    def predictor(self, fit: FitData) -> TopicPredictor:
        return TopicPredictor(fit)

    def as_init(self, params: Variables) -> Variables:
        return {"topics": params["topics"]}  # its other variables would not suit a mixture

    def streaming_updates(self, fit: FitData) -> TopicUpdates:
        return TopicUpdates(fit)

    def kernel_target(self, x: Any, **arguments: Any) -> TopicTarget:
        return TopicTarget(self.model, x, **arguments)

"""The hierarchical Dirichlet process as a `ModelKind`: where it differs from LDA."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from ....models.admixture import Admixture, Sides
from ....models.hdp import HDP
from ...engine.job import Job
from ...engine.run import Outcome, num_runs
from ...engine.scheme import Scheme
from ...kinds.protocol import Estimates, Request
from ...results.fit_data import AnyFit, FitData
from ...results.text.thinning import bytes_of_draws, without_large_draws
from ..initialisation import TopicStart
from ..kind import VARIATIONAL, TopicKind
from ..prepared import TopicData
from ..updates import TopicUpdates
from .in_use import estimates_in_use
from .recorder import SparseRecorder
from .search import DirectAssignment, Pilot, first_labels, pilots


class HDPKind(TopicKind[HDP]):
    model_class = HDP
    name = "HDP"
    schemes: ClassVar[dict[str, Scheme]] = VARIATIONAL | {"collapsed-gibbs": DirectAssignment()}
    drawn_by_run: ClassVar[str] = "labels"
    learns_size: ClassVar[bool] = True

    _pilots: list[Pilot]  # from `prepare`, which needs their sizes, to `starts`

    def prepare(self, job: Job, request: Request) -> tuple[Scheme, TopicData]:
        """A variational factor has a stick for each topic of its pilots, and one for the rest."""
        given = self._given(request)
        corpus = request.table.values
        if job.is_sampler:
            return job.scheme, TopicData.of(self.model, corpus, job)
        if request.earlier:
            size = len(request.earlier.details.stats["counts"])
        else:
            self._pilots = pilots(self.model, corpus, job, given)
            size = min(max(len(one.topics) for one in self._pilots) + 1, self.model.size)
        data = TopicData.of(replace(self.model, truncation=size), corpus, job)
        return job.scheme, replace(data, resolved=data.resolved._replace(model=self.model))

    def starts(
        self, job: Job, request: Request, data: TopicData, rng: np.random.Generator
    ) -> Iterator[Any]:
        problem = data.problem
        given = self._given(request)
        for number in range(num_runs(job.settings)):
            if job.is_sampler:
                yield first_labels(problem, rng, given, job.placement.is_cpu)
            elif request.earlier:  # it needs a start only for its shapes
                nothing = Sides(*map(np.zeros, problem.joint.shapes))
                yield TopicStart(nothing, problem.joint.first_concentrations)
            else:
                yield self._pilots[number].start(problem)

    def recorder(self, job: Job, request: Request, data: TopicData) -> SparseRecorder:
        return SparseRecorder(job, request, data)

    def estimates(self, job: Job, data: TopicData, outcome: Outcome) -> Estimates:
        return estimates_in_use(job, data.resolved, outcome, data, data.total_weight)

    def with_fewer_draws(self, fit: AnyFit, max_bytes: int) -> AnyFit:
        """Its topics may be so many that one draw a chain is too much. It resumes without any."""
        fit = super().with_fewer_draws(fit, max_bytes)
        return without_large_draws(fit) if bytes_of_draws(fit) > max_bytes else fit

    def streaming_updates(self, fit: FitData) -> TopicUpdates:
        return _Updates(fit)


class _Updates(TopicUpdates):
    """The statistics have a row for each of the factor's sticks, whether or not it is in use."""

    def _joint(self, lengths: np.ndarray, size: int) -> Admixture:
        model = self._resolved.model.replace(truncation=size)
        return model.expand(lengths, self._resolved.columns.names)

    def estimates(self, job: Job, outcome: Outcome) -> Estimates:
        return estimates_in_use(job, self._resolved, outcome, None, outcome.stats.counts.sum())

"""A variational topic model as counts of words, to which streams and `Fit.update` add."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data import Corpus
from ...models.admixture import Admixture, Sides
from ...models.core.documents import Documents
from ...models.numerics.backend import on_host
from ...models.topic_model import ResolvedTopics
from ..engine.batches import summed_over_parts
from ..engine.job import Job
from ..engine.pytrees import rebuilt
from ..engine.run import Outcome
from ..kinds.protocol import Estimates, StreamingUpdates
from ..results.fit_data import FitData
from ..runtime.compiling import jit
from ..runtime.devices import Placement
from .estimates import topic_estimates
from .variational import TopicStats, dirichlet_outcome, settled, with_kl_divergence

_CPU_DOCUMENTS = 512  # at once
_ACCELERATOR_DOCUMENTS = 4096
_LOCAL_PASSES = 30  # that settle a document's proportions

_dirichlets = jit()(with_kl_divergence)


class TopicUpdates(StreamingUpdates[np.ndarray, Array]):
    """Updates whose factor is the topics' expected logs. Learnt concentrations stay fixed."""

    def __init__(self, fit: FitData) -> None:
        self._resolved = cast(ResolvedTopics, fit.details.resolved)
        joint = self._joint(np.ones(1), len(fit.details.stats["counts"]))
        template = TopicStats(joint.first_concentrations, np.zeros(0))
        self._concentrations, self.stats = rebuilt(template, fit.details.stats)
        with on_host():
            self._priors = joint.dirichlets(self._concentrations)

    def _joint(self, lengths: np.ndarray, size: int) -> Admixture:
        return self._resolved.model.expand(lengths, self._resolved.columns.names)

    def factor(self, stats: np.ndarray) -> tuple[Array, float]:
        logs, kl_divergence = _dirichlets(self._priors.topics, stats)
        return logs, float(kl_divergence)

    def e_step(self, factor: Array, values: Corpus, weight: np.ndarray) -> tuple[float, np.ndarray]:
        size = _CPU_DOCUMENTS if Placement().is_cpu else _ACCELERATOR_DOCUMENTS

        def of_part(rows: slice) -> tuple[float, np.ndarray]:
            documents = Documents.of(values[rows], size)
            return _e_step(self._priors.proportions, factor, documents)

        return summed_over_parts(of_part, len(values), size)

    def total_weight(self, stats: np.ndarray) -> float:
        return stats.sum()

    def outcome(self, stats: np.ndarray, rng_key: np.ndarray, num_draws: int | None) -> Outcome:
        """All the documents stand as one, whose proportions are the topics' weights."""
        totals = stats.sum(axis=1)[None]
        joint = self._joint(totals.sum(axis=1), len(stats))
        counts = Sides(totals, stats)
        outcome = dirichlet_outcome(joint, self._concentrations, counts, rng_key, num_draws)
        for variables in (outcome.variables, outcome.point or {}):
            variables.pop("proportions", None)
        return outcome

    def estimates(self, job: Job, outcome: Outcome) -> Estimates:
        return topic_estimates(job, self._resolved, outcome, None)


@jit()
def _e_step(alpha: Array, log_topics: Array, documents: Documents) -> tuple[Array, Array]:
    even = jnp.ones((len(documents), len(alpha)), log_topics.dtype)
    level, counts = settled(documents, alpha, log_topics, even, _LOCAL_PASSES)
    return level, counts.topics

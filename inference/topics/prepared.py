"""A corpus, ready for a topic model to be fitted to it."""

from dataclasses import dataclass

import numpy as np

from ...data import Corpus
from ...models.core.columns import Columns
from ...models.core.prior import Variables
from ...models.families.data_checks import unrepeated_words
from ...models.topic_model import ResolvedTopics, TopicModel
from ..engine.job import Job
from ..results.convergence import Finding
from .problem import TopicProblem


@dataclass(frozen=True)
class TopicData:
    """The `PreparedData` of a topic model."""

    resolved: ResolvedTopics
    problem: TopicProblem
    corpus: Corpus  # this process's documents, in the order of `problem`
    places: np.ndarray | slice  # where each of the user's documents lies among those of `problem`
    findings: list[Finding]
    log_jacobian = 0.0  # counts have no units to change

    @classmethod
    def of(cls, model: TopicModel, corpus: Corpus, job: Job) -> "TopicData":
        places: np.ndarray | slice = job.placement.hosts.own(len(corpus))
        if job.method == "online-vb":  # its batches are runs of documents
            order = np.random.default_rng(job.seed).permutation(len(corpus))
            corpus = corpus[order]
            places = np.argsort(order)
        problem = TopicProblem.of(model, corpus, job.placement.shards)
        findings = [Finding("data", *doubt) for doubt in unrepeated_words(corpus)]
        return cls(model.resolve(Columns(corpus.vocabulary)), problem, corpus, places, findings)

    @property
    def total_weight(self) -> float:
        return self.problem.num_tokens

    def in_data_units(self, variables: Variables) -> Variables:
        """Counts have no units. The proportions become this process's, in the user's order."""
        if "proportions" not in variables:
            return variables
        return variables | {"proportions": variables["proportions"][..., self.places, :]}

"""Where variational restarts begin: at the topics that a short chain finds in a sample.

Variational updates can neither open a topic nor merge two, so their number must be found first.
"""

from typing import NamedTuple

import jax
import numpy as np

from ....data import Corpus
from ....models.hdp import HDP, Franchise
from ...engine.job import Job
from ..initialisation import TopicStart, warmed
from ..problem import TopicProblem
from ..samplers.pilots import SETTLING_PASSES, in_a_sample, warmed_up
from .in_use import in_use
from .search import first_labels, searching_step


class Pilot(NamedTuple):
    """The topics that a short chain left in use, the largest first."""

    topics: np.ndarray
    concentrations: Franchise  # with the log weights of those alone

    def start(self, problem: TopicProblem) -> TopicStart:
        """Start at the pilot's topics. The other sticks get flat topics, and next to no weight."""
        first = jax.device_get(problem.joint).first_concentrations
        spare = problem.joint.size - len(self.topics)
        topics = np.pad(self.topics, ((0, spare), (0, 0)), constant_values=1 / self.topics.shape[1])
        logs = self.concentrations.log_weights
        logs = np.append(logs, np.full(spare, logs.min() - np.log(100.0 * max(spare, 1))))
        logs -= np.logaddexp.reduce(logs)
        padded = self.concentrations._replace(log_weights=logs, order=first.order)
        padded = jax.tree.map(lambda new, old: new.astype(old.dtype), padded, first)
        return warmed(problem, topics, True, SETTLING_PASSES, padded)


def pilots(model: HDP, corpus: Corpus, job: Job, given: np.ndarray | None) -> list[Pilot]:
    """Run a pilot for each restart. Only the first begins at topics that are `given`."""

    def search(problem: TopicProblem, rng: np.random.Generator, number: int) -> Pilot:
        start = first_labels(problem, rng, None if number else given, True)
        chain, topics = warmed_up(problem, start, searching_step, rng)
        weights = chain.lists.totals / problem.num_tokens
        used = np.argsort(-weights)[: in_use(weights, problem.num_tokens).sum()]
        learnt = chain.concentrations
        return Pilot(topics[used], learnt._replace(log_weights=learnt.log_weights[used]))

    return in_a_sample(search, model, corpus, job)

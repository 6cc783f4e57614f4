"""Where variational restarts begin: at the topics that a short chain finds in a sample.

Variational updates can neither open a topic nor merge two, so their number must be found first.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from ....data import Corpus
from ....models.hdp import HDP, Franchise
from ....models.numerics.backend import on_host
from ...engine.job import Job
from ...engine.run import num_runs
from ...runtime.cores import num_cores
from ...runtime.progress import activity
from ..initialisation import TopicStart, warmed
from ..problem import TopicProblem, means
from .in_use import in_use
from .search import first_labels, searching_step

_SAMPLE_TOKENS = 500_000
_NUM_STEPS = 250
_SETTLING_PASSES = 20


class Pilot(NamedTuple):
    """The topics in use, the largest first."""

    topics: np.ndarray
    concentrations: Franchise  # with the log weights of those alone

    def start(self, problem: TopicProblem) -> TopicStart:
        """The other sticks get flat topics, and next to no weight."""
        first = jax.device_get(problem.joint).first_concentrations
        spare = problem.joint.size - len(self.topics)
        topics = np.pad(self.topics, ((0, spare), (0, 0)), constant_values=1 / self.topics.shape[1])
        own = self.concentrations.log_weights
        own = np.append(own, np.full(spare, own.min() - np.log(100.0 * max(spare, 1))))
        found = self.concentrations._replace(
            log_weights=own - np.logaddexp.reduce(own), order=first.order
        )
        found = jax.tree.map(lambda new, old: new.astype(old.dtype), found, first)
        return warmed(problem, topics, True, _SETTLING_PASSES, found)


def pilots(model: HDP, corpus: Corpus, job: Job, given: np.ndarray | None) -> list[Pilot]:
    """One for each restart. Only the first begins at topics that are `given`.

    Several hosts pool their samples, and each then finds the same topics.
    """
    hosts = job.placement.hosts
    rng = np.random.default_rng(job.seed)
    share = _SAMPLE_TOKENS / hosts.total(corpus.lengths.sum())
    filled = np.flatnonzero(corpus.lengths)
    picked = rng.permutation(filled)[: int(np.ceil(share * len(filled)))]
    problem = jax.device_get(TopicProblem.of(model, hosts.joined(corpus[np.sort(picked)])))

    def pilot(number: int) -> Pilot:
        own = np.random.default_rng([job.seed, number])
        return _searched(problem, own, None if number else given)

    with activity("finding the topics in a sample"), ThreadPoolExecutor(num_cores()) as pool:
        return list(pool.map(pilot, range(num_runs(job.settings))))


@on_host()
def _searched(problem: TopicProblem, rng: np.random.Generator, given: np.ndarray | None) -> Pilot:
    from ..samplers.numba_steps import CollapsedChain, labelled_tokens  # Numba is slow to load

    start = first_labels(problem, rng, given, True)
    labelled = labelled_tokens(problem, start.labels)
    chain = CollapsedChain(problem.joint, labelled, start.concentrations)
    for step in range(_NUM_STEPS):
        chain = searching_step(chain, rng, step, _NUM_STEPS)
    weights = chain.lists.totals / problem.num_tokens
    used = np.argsort(-weights)[: in_use(weights, problem.num_tokens).sum()]
    found = chain.concentrations
    topics = means(problem.joint.conditioned(found, chain.counts())).topics
    return Pilot(topics[used], found._replace(log_weights=found.log_weights[used]))

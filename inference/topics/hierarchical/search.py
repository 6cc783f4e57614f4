"""Finding the topics while a chain warms up. The steps that are kept are plain Gibbs steps.

A Gibbs sampler opens topics slowly, and is slower still to close those that it does not need. So a
chain starts with too many, and the warm-up hurries the surplus out.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import numpy as np

from ....data import Corpus
from ....models.admixture import Sides
from ....models.hdp import HDP, Franchise
from ...engine.job import Job
from ...engine.pytrees import label_dtype
from ...engine.run import Settings
from ...engine.scheme import Steps
from ..initialisation import GivenLabels, TopicStart, warmed
from ..problem import TopicProblem
from ..samplers.gibbs import CollapsedTopicGibbs, TopicGibbs
from ..samplers.pilots import SETTLING_PASSES, in_a_sample, warmed_up
from .in_use import in_use, least_tokens

if TYPE_CHECKING:
    from ..samplers.numba_steps import CollapsedChain

FIRST_ALPHA = 0.1  # for each topic of a start
_FIRST_SWEEPS = 20  # with that alpha, since random labels would teach the chain a huge one
_SHARE_OF_WARMUP = 0.9
_MERGING_INTERVAL = 15
_SHARPENING = 1.1
"""The power to which β is raised. A topic that others could stand in for then withers, while one
that the words call for keeps its tokens."""


@dataclass(frozen=True)
class DirectAssignment(CollapsedTopicGibbs):
    """The collapsed sampler of Teh et al. (2006, section 5.3), on truncated sticks."""

    defaults: ClassVar[Settings] = TopicGibbs.defaults | {"num_samples": 200}

    def cpu_steps(self, problem: TopicProblem) -> Steps | None:
        from ..samplers.numba_steps import CollapsedSteps  # Numba takes a while to load

        return CollapsedSteps(self.keeps_labels, searching_step)


def searching_step(
    chain: "CollapsedChain", rng: np.random.Generator, step: int, num_warmup: int
) -> "CollapsedChain":
    from .merging import merged

    if step >= _SHARE_OF_WARMUP * num_warmup:
        return chain.step(rng)
    if step >= _FIRST_SWEEPS:
        if (step - _FIRST_SWEEPS) % _MERGING_INTERVAL == 0:
            chain = merged(chain)
        chain.resample(rng)
        sharpened = _SHARPENING * chain.concentrations.log_weights
        sharpened -= np.logaddexp.reduce(sharpened)
        chain.concentrations = chain.concentrations._replace(log_weights=sharpened)
    chain.sweep(rng)
    return chain


def first_labels(
    problem: TopicProblem, rng: np.random.Generator, given: np.ndarray | None, on_cpu: bool
) -> GivenLabels:
    """Label tokens at random among as many topics as could be in use, or under `given` topics."""
    joint = jax.device_get(problem.joint)
    plenty = np.clip(problem.num_tokens / (2 * least_tokens(problem.num_tokens)), 2, joint.size)
    size = int(plenty) if given is None else len(given)
    labels = rng.integers(size, size=problem.num_tokens, dtype=label_dtype(joint.size))
    if given is not None:
        from ..samplers.numba_steps import labelled_tokens, sweep_given  # Numba is slow to load

        labelled = labelled_tokens(problem, labels, size)
        for _ in range(_FIRST_SWEEPS):
            sweep_given(labelled, Sides(FIRST_ALPHA, None), Sides(None, given), rng, 1)
        labels = labelled.labels.view(labels.dtype)
    first: Franchise = joint.first_concentrations
    log_weights = np.where(np.arange(joint.size) < size, -np.log(size), -np.inf)
    first = first._replace(log_weights=log_weights.astype(first.log_weights.dtype))
    if joint.alpha.is_learnt:
        first = first._replace(documents=np.full_like(first.documents, FIRST_ALPHA * size))
    return GivenLabels(labels, first, on_cpu)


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
    """Run a short chain on a sample for each variational restart, the first from `given` topics.

    Variational updates can neither open a topic nor merge two, so their number must be found first.
    """

    def search(problem: TopicProblem, rng: np.random.Generator, number: int) -> Pilot:
        start = first_labels(problem, rng, None if number else given, True)
        chain, topics = warmed_up(problem, start, searching_step, rng)
        weights = chain.lists.totals / problem.num_tokens
        used = np.argsort(-weights)[: in_use(weights, problem.num_tokens).sum()]
        learnt = chain.concentrations
        return Pilot(topics[used], learnt._replace(log_weights=learnt.log_weights[used]))

    return in_a_sample(search, model, corpus, job)

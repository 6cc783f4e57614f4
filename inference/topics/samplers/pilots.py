"""Short collapsed chains on a sample of the documents, whose topics other methods start from."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, TypeVar

import jax
import numpy as np

from ....data import Corpus
from ....models.numerics.backend import on_host
from ....models.topic_model import TopicModel
from ...engine.job import Job
from ...engine.run import num_runs
from ...runtime.cores import num_cores
from ...runtime.progress import activity
from ..initialisation import GivenLabels
from ..problem import TopicProblem, means

if TYPE_CHECKING:
    from .numba_steps import CollapsedChain

Result = TypeVar("Result")

SETTLING_PASSES = 20  # of EM, that fit all the documents' proportions to a pilot's topics
_SAMPLE_TOKENS = 500_000
_NUM_STEPS = 250


def in_a_sample(
    search: Callable[[TopicProblem, np.random.Generator, int], Result],
    model: TopicModel,
    corpus: Corpus,
    job: Job,
) -> list[Result]:
    """Run `search` on a sample of the documents once for each run, given the run's number.

    Several hosts pool their samples, and each then finds the same topics.
    """
    hosts = job.placement.hosts
    rng = np.random.default_rng(job.seed)
    share = _SAMPLE_TOKENS / hosts.total(corpus.lengths.sum())
    filled = np.flatnonzero(corpus.lengths)
    picked = rng.permutation(filled)[: int(np.ceil(share * len(filled)))]
    problem = jax.device_get(TopicProblem.of(model, hosts.joined(corpus[np.sort(picked)])))
    if (eta := problem.joint.eta).seeds is not None and share < 1:
        eta = eta.replace(seeds=(share * eta.seeds).astype(eta.seeds.dtype))
        problem = problem.replace(joint=problem.joint.replace(eta=eta))

    @on_host()
    def pilot(number: int) -> Result:
        return search(problem, np.random.default_rng([job.seed, number]), number)

    with activity("finding the topics in a sample"), ThreadPoolExecutor(num_cores()) as pool:
        return list(pool.map(pilot, range(num_runs(job.settings))))


def warmed_up(
    problem: TopicProblem,
    start: GivenLabels,
    advance: Callable[..., "CollapsedChain"],
    rng: np.random.Generator,
) -> tuple["CollapsedChain", np.ndarray]:
    """Run a chain through its warm-up, and return it with the means of its topics."""
    from .numba_steps import CollapsedChain, labelled_tokens  # Numba is slow to load

    labelled = labelled_tokens(problem, start.labels)
    chain = CollapsedChain(problem.joint, labelled, start.concentrations)
    for step in range(_NUM_STEPS):
        chain = advance(chain, rng, step, _NUM_STEPS)
    return chain, means(problem.joint.conditioned(chain.concentrations, chain.counts())).topics


def seeded_topics(problem: TopicProblem, rng: np.random.Generator, _: int) -> np.ndarray:
    """Find topics by a chain, since under EM a seeded topic may lose its subject to another."""
    from .numba_steps import seeking_step

    return warmed_up(problem, GivenLabels.at_random(problem, rng, True), seeking_step, rng)[1]

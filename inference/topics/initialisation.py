"""Where LDA's chains and restarts begin."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...models.core.arguments import one_of
from ...models.lda import Admixture, Sides, TopicParams, conditioned
from ..engine.keys import new_key
from ..engine.pytrees import label_dtype
from ..runtime.compiling import jit
from .problem import TopicProblem, means

WARM_PASSES = 100
_WARM_TOKENS = 2 * 10**8  # beyond which a large corpus gets fewer passes, down to 10


class TopicStart(NamedTuple):
    counts: Sides

    def draw(self, joint: Admixture, rng_key: Array | None) -> TopicParams:
        """The means, which are well inside the simplex. Starts differ enough without noise."""
        probs = means(conditioned(joint.first_concentrations, self.counts))
        return TopicParams(joint.first_concentrations, Sides(*map(jnp.log, probs)))


@jit()
def seeded(problem: TopicProblem, rng_key: Array) -> Array:
    """Rough topics: the words of a random document each, over a noisy copy of the corpus's."""
    document_key, noise_key = jax.random.split(rng_key)
    documents = problem.documents
    shape = problem.joint.shapes.topics
    tokens = jax.random.uniform(document_key, shape[:1]) * (problem.num_tokens - 1)
    chosen = jnp.searchsorted(problem.tokens.offsets[:-1], tokens, side="right") - 1
    own = jax.nn.one_hot(chosen, len(documents)) / documents.lengths[chosen, None]
    shares = jnp.concatenate([jnp.ones((1, len(documents))), own])
    sums = problem.over_entries(
        lambda part: part.added_to(jnp.zeros((len(shares), shape[1])), shares)
    )
    common = 1 + sums[0]
    noise = 1e-3 + jax.random.exponential(noise_key, shape)
    return noise * common / common.sum() + sums[1:]


@jit()
def warmed(
    problem: TopicProblem, topics: Array, keep_topics: bool = False, passes: int = WARM_PASSES
) -> TopicStart:
    """Passes of EM with posterior means for parameters, from rough `topics`.

    Variational Bayes rounds small counts down to nothing, and so would keep its first accidents.
    """
    joint = problem.joint
    log_topics = jnp.log(topics)

    def improve(step: Array, start: TopicStart) -> TopicStart:
        logs = start.draw(joint, None).logs
        logs = logs._replace(topics=jnp.where(keep_topics | (step == 0), log_topics, logs.topics))
        return TopicStart(problem.share_out(logs)[1])

    nothing = TopicStart(Sides(*map(jnp.zeros, joint.shapes)))
    count = jnp.minimum(passes, max(_WARM_TOKENS // problem.num_tokens, 10))
    return lax.fori_loop(0, count, improve, nothing)


class RandomLabels(NamedTuple):
    """A start for a sampler that soon forgets it, and so needs no warm one."""

    labels: np.ndarray
    on_cpu: bool

    @classmethod
    def of(cls, problem: TopicProblem, rng: np.random.Generator, on_cpu: bool) -> "RandomLabels":
        size = problem.joint.size
        labels = rng.integers(size, size=len(problem.tokens.words), dtype=label_dtype(size))
        return cls(labels, on_cpu)


def given_topics(init: object, shape: tuple[int, int]) -> np.ndarray | None:
    """The topics that `init` gives to start from, if any."""
    if init is None or (isinstance(init, str) and init == "random"):
        return None
    if not (isinstance(init, Mapping) and "topics" in init):
        raise ValueError("For LDA, init must be 'random', a Fit, or a dict with 'topics'.")
    for name in init:  # the others are what a fit's params hold too, and follow from the topics
        one_of("A key of init", name, ("topics", "weights", "proportions", "alpha", "eta"))
    topics = np.asarray(init["topics"], float)
    valid = topics.shape == shape and (topics >= 0).all()
    if not (valid and np.allclose(topics.sum(axis=1), 1, atol=1e-4)):
        raise ValueError(f"init['topics'] must have shape {shape}, and rows of probabilities.")
    return np.maximum(topics, 1e-30)


def warm_start(
    problem: TopicProblem, rng: np.random.Generator, given: np.ndarray | None, passes: int
) -> TopicStart:
    topics = seeded(problem, new_key(rng)) if given is None else given
    return warmed(problem, topics, given is not None, min(passes, WARM_PASSES))

"""Where a topic model's chains and restarts begin."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...models.admixture import Admixture, Sides, TopicParams
from ...models.core.arguments import one_of
from ...models.topic_model import PARAMS
from ..engine.keys import new_key
from ..engine.pytrees import label_dtype
from ..runtime.compiling import jit
from .problem import TopicProblem, means
from .seeding import follow_seeds

WARM_PASSES = 100
_WARM_TOKENS = 2 * 10**8  # beyond which a large corpus gets fewer passes, down to 10


class TopicStart(NamedTuple):
    counts: Sides
    concentrations: Any

    def draw(self, joint: Admixture, rng_key: Array | None) -> TopicParams:
        """Return the means, well inside the simplex. Starts differ enough without noise."""
        probs = means(joint.conditioned(self.concentrations, self.counts))
        return TopicParams(self.concentrations, Sides(*map(jnp.log, probs)))


@jit()
def rough_topics(problem: TopicProblem, rng_key: Array) -> Array:
    """Give each topic the words of a random document, over a noisy copy of the corpus's.

    A seeded topic takes the words that are commoner in the documents that have its seeds.
    """
    document_key, noise_key = jax.random.split(rng_key)
    documents = problem.documents
    shape = problem.joint.shapes.topics
    tokens = jax.random.uniform(document_key, shape[:1]) * (problem.num_tokens - 1)
    chosen = jnp.searchsorted(problem.tokens.offsets[:-1], tokens, side="right") - 1
    document_weights = jax.nn.one_hot(chosen, len(documents)) / documents.lengths[chosen, None]
    if (seeds := problem.joint.eta.seeds) is not None:
        hits = problem.over_entries(lambda part: part.project(1.0 * (seeds > 0)))
        tokens = (hits @ documents.lengths)[:, None]
        document_weights = jnp.where(tokens > 0, hits / tokens, document_weights)
    shares = jnp.concatenate([jnp.ones((1, len(documents))), document_weights])
    sums = problem.over_entries(
        lambda part: part.added_to(jnp.zeros((len(shares), shape[1])), shares)
    )
    common = 1 + sums[0]
    noise = 1e-3 + jax.random.exponential(noise_key, shape)
    common /= common.sum()
    words = sums[1:]
    if seeds is not None:
        excess = jnp.maximum(words - common, 1e-30)
        words = jnp.where(tokens > 0, excess / excess.sum(axis=1, keepdims=True), words)
    return noise * common + words


@jit()
def warmed(
    problem: TopicProblem,
    topics: Array,
    keep_topics: bool = False,
    passes: int = WARM_PASSES,
    concentrations: Any = None,
) -> TopicStart:
    """Improve rough `topics` by passes of EM, with posterior means for parameters.

    Variational Bayes rounds small counts down to nothing, and so would keep its first accidents.
    """
    joint = problem.joint
    log_topics = jnp.log(topics)

    def improve(step: Array, start: TopicStart) -> TopicStart:
        logs = start.draw(joint, None).logs
        logs = logs._replace(topics=jnp.where(keep_topics | (step == 0), log_topics, logs.topics))
        return start._replace(counts=problem.share_out(logs)[1])

    nothing = TopicStart(
        Sides(*map(jnp.zeros, joint.shapes)), concentrations or joint.first_concentrations
    )
    count = jnp.minimum(passes, max(_WARM_TOKENS // problem.num_tokens, 10))
    return lax.fori_loop(0, count, improve, nothing)


class GivenLabels(NamedTuple):
    """A start of the collapsed sampler."""

    labels: np.ndarray
    concentrations: Any
    on_cpu: bool

    @classmethod
    def at_random(
        cls, problem: TopicProblem, rng: np.random.Generator, on_cpu: bool
    ) -> "GivenLabels":
        """Label the tokens at random, since under LDA a chain soon forgets its start."""
        size = problem.joint.size
        labels = rng.integers(size, size=len(problem.tokens.words), dtype=label_dtype(size))
        if problem.joint.eta.seeds is not None:
            follow_seeds(labels, problem, rng)
        return cls(labels, problem.joint.first_concentrations, on_cpu)


def given_topics(init: object, sizes: range, num_words: int) -> np.ndarray | None:
    """The topics that `init` gives to start from, if any. Their number must be among `sizes`."""
    if init is None or (isinstance(init, str) and init == "random"):
        return None
    if not (isinstance(init, Mapping) and "topics" in init):
        raise ValueError("For LDA and HDP, init must be 'random', a Fit, or a dict with 'topics'.")
    for name in init:  # the others are what a fit's params hold too, and follow from the topics
        one_of("A key of init", name, PARAMS)
    topics = np.asarray(init["topics"], float)
    valid = topics.shape[1:] == (num_words,) and len(topics) in sizes and (topics >= 0).all()
    if not (valid and np.allclose(topics.sum(axis=1), 1, atol=1e-4)):
        shape = f"({'at most ' * (len(sizes) > 1)}{sizes[-1]}, {num_words})"
        raise ValueError(f"init['topics'] must have shape {shape}, and rows of probabilities.")
    return np.maximum(topics, 1e-30)


def warm_start(
    problem: TopicProblem, rng: np.random.Generator, given: np.ndarray | None, passes: int
) -> TopicStart:
    topics = rough_topics(problem, new_key(rng)) if given is None else given
    return warmed(problem, topics, given is not None, min(passes, WARM_PASSES))

"""Where LDA's chains and restarts begin."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...data import Corpus
from ...models.lda import Admixture, BoundLDA, Sides, TopicParams, conditioned
from ..placement import Placement
from ..starts import new_key
from .problem import TopicProblem, means

WARM_PASSES = 100
_WARM_TOKENS = 2 * 10**8  # beyond which a large corpus gets fewer passes, down to 10


class TopicStart(NamedTuple):
    counts: Sides

    def draw(self, joint: Admixture, rng_key: Array | None) -> TopicParams:
        """The means, which are well inside the simplex. Starts differ enough without noise."""
        probs = means(conditioned(joint.first_concentrations, self.counts))
        return TopicParams(joint.first_concentrations, Sides(*map(jnp.log, probs)))


@jax.jit
def seeded(problem: TopicProblem, rng_key: Array) -> Array:
    """Rough topics: the words of a random document each, over a noisy copy of the corpus's."""
    document_key, noise_key = jax.random.split(rng_key)
    documents, shape = problem.documents, problem.joint.shapes.topics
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


@jax.jit
def warmed(
    problem: TopicProblem, topics: Array, keep_topics: Any = False, passes: Any = WARM_PASSES
) -> TopicStart:
    """Passes of EM with posterior means for parameters, from rough `topics`.

    Variational Bayes rounds small counts down to nothing, and so would keep its first accidents.
    """
    joint, log_topics = problem.joint, jnp.log(topics)

    def improve(step: Array, start: TopicStart) -> TopicStart:
        logs = start.draw(joint, None).logs
        logs = logs._replace(topics=jnp.where(keep_topics | (step == 0), log_topics, logs.topics))
        return TopicStart(problem.share_out(logs)[1])

    nothing = TopicStart(Sides(*map(jnp.zeros, joint.shapes)))
    passes = jnp.minimum(passes, max(_WARM_TOKENS // problem.num_tokens, 10))
    return lax.fori_loop(0, passes, improve, nothing)


@dataclass(frozen=True)
class TopicStarts:
    """The starts of one fit, made one at a time because they are large."""

    bound: BoundLDA
    problem: TopicProblem
    values: Corpus
    init: Any
    passes: int
    own: slice  # this process's documents, among all
    log_jacobian = 0.0  # counts have no units to change

    @classmethod
    def of(
        cls, bound: BoundLDA, corpus: Corpus, init: Any, max_iter: int | None, placement: Placement
    ) -> "TopicStarts":
        if isinstance(init, Mapping) and "topics" in init:
            init = np.asarray(init["topics"], float)
            shape = (bound.model.num_topics, corpus.shape[1])
            if (
                init.shape != shape
                or not (init >= 0).all()
                or not np.allclose(init.sum(axis=1), 1, atol=1e-4)
            ):
                raise ValueError(
                    f"init['topics'] must have shape {shape}, and rows of probabilities."
                )
            init = np.maximum(init, 1e-30)
        elif init is None or (isinstance(init, str) and init == "random"):
            init = None
        else:
            raise ValueError("For LDA, init must be 'random', a Fit, or a dict with 'topics'.")
        return cls(
            bound,
            TopicProblem.of(bound.model, corpus, placement.shards),
            corpus,
            init,
            min(max_iter or WARM_PASSES, WARM_PASSES),
            placement.hosts.own(len(corpus)),
        )

    @property
    def total_weight(self) -> float:
        return self.problem.num_tokens

    def in_data_units(self, variables: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return variables

    def for_chains(self, rng: np.random.Generator, count: int, _: Any) -> Iterator[TopicStart]:
        return (self._start(rng, self.init) for _ in range(count))

    def for_restarts(self, rng: np.random.Generator, count: int, _: Any) -> Iterator[TopicStart]:
        return (self._start(rng, None if number else self.init) for number in range(count))

    def _start(self, rng: np.random.Generator, given: np.ndarray | None) -> TopicStart:
        topics = seeded(self.problem, new_key(rng)) if given is None else given
        return warmed(self.problem, topics, given is not None, self.passes)

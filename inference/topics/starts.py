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
from .problem import TopicProblem, means, share_out

WARM_PASSES = 30


class TopicStart(NamedTuple):
    counts: Sides

    def draw(self, joint: Admixture, rng_key: Array | None) -> TopicParams:
        """The means, which are well inside the simplex. Starts differ enough without noise."""
        probs = means(conditioned(joint.first_concentrations, self.counts))
        return TopicParams(joint.first_concentrations, Sides(*map(jnp.log, probs)))


@jax.jit
def warmed(problem: TopicProblem, topics: Array, keep_topics: Any = False) -> TopicStart:
    """Passes of EM with posterior means for parameters, from rough `topics`.

    Variational Bayes rounds small counts down to nothing, and so would keep its first accidents.
    """
    joint, log_topics = problem.joint, jnp.log(topics)

    def improve(step: Array, start: TopicStart) -> TopicStart:
        logs = start.draw(joint, None).logs
        logs = logs._replace(topics=jnp.where(keep_topics | (step == 0), log_topics, logs.topics))
        return TopicStart(share_out(problem.documents, logs)[1])

    nothing = TopicStart(Sides(*map(jnp.zeros, joint.shapes)))
    return lax.fori_loop(0, WARM_PASSES, improve, nothing)


@dataclass(frozen=True)
class TopicStarts:
    """The starts of one fit, made one at a time because they are large."""

    bound: BoundLDA
    problem: TopicProblem
    values: Corpus
    init: Any

    @classmethod
    def of(cls, bound: BoundLDA, corpus: Corpus, init: Any) -> "TopicStarts":
        if isinstance(init, Mapping) and "topics" in init:
            init, shape = (
                np.asarray(init["topics"], float),
                (bound.model.num_topics, corpus.shape[1]),
            )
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
        return cls(bound, TopicProblem.of(bound.model, corpus), corpus, init)

    @property
    def weight(self) -> np.ndarray:
        return self.values.lengths

    def for_chains(self, rng: np.random.Generator, count: int) -> Iterator[TopicStart]:
        return (self._start(rng, self.init) for _ in range(count))

    def for_restarts(self, rng: np.random.Generator, count: int, _: Any) -> Iterator[TopicStart]:
        return (self._start(rng, None if number else self.init) for number in range(count))

    def _start(self, rng: np.random.Generator, given: np.ndarray | None) -> TopicStart:
        topics = rng.exponential(size=self.problem.joint.shapes.topics) if given is None else given
        return warmed(self.problem, topics, given is not None)

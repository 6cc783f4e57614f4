"""An LDA model with its corpus, and the fused pass that shares the tokens out softly."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data import Corpus
from ...models.documents import Documents
from ...models.lda import LDA, Admixture, Sides, tokens_of


class Tokens(NamedTuple):
    owners: Any
    words: Any
    offsets: Any  # N + 1: where each document's tokens begin


class TopicProblem(NamedTuple):
    """All that compiled code needs."""

    joint: Admixture
    documents: Documents
    tokens: Tokens

    @classmethod
    def of(cls, model: LDA, corpus: Corpus) -> "TopicProblem":
        tokens = Tokens(*tokens_of(corpus), np.append(0, corpus.lengths.cumsum()))
        return jax.device_put(
            cls(model.expand(corpus.lengths, corpus.shape[1]), Documents.of(corpus), tokens)
        )

    @property
    def weight(self) -> Array:
        """What tolerances are relative to: tokens here, as rows are in a mixture."""
        return self.joint.lengths

    @property
    def is_large(self) -> bool:
        """Whether the runner should share a lone run's passes among the cores."""
        return False


def share_out(documents: Documents, logs: Sides, with_topics: bool = True) -> tuple[Array, Sides]:
    """Give each token to the topics in proportion to exp(logs), and count.

    Also returns the log of the normalisers: the log likelihood, if `logs` are of parameters.
    """
    (left, left_top), (right, right_top) = _scaled(logs.proportions), _scaled(logs.topics.T)

    def visit(carry: tuple, owners: Array, words: Array, counts: Array) -> tuple[tuple, None]:
        level, by_document, by_word = carry
        mass = left[owners] * right[words]
        total = mass.sum(axis=1)
        shares = mass * (counts / total)[:, None]
        level += counts @ (jnp.log(total) + left_top[owners] + right_top[words])
        by_word = by_word.at[words].add(shares) if with_topics else by_word
        return (level, by_document.at[owners].add(shares), by_word), None

    start = (jnp.sum(documents.log_orders), jnp.zeros_like(left), jnp.zeros_like(right))
    level, by_document, by_word = documents.fold(visit, start)[0]
    return level, Sides(by_document, by_word.T)


def _scaled(logs: Array) -> tuple[Array, Array]:
    """Rows that peak at 1, and the logs of their scales. No product of two entries underflows."""
    top = logs.max(axis=1)
    return jnp.exp(jnp.maximum(logs - top[:, None], 0.45 * np.log(np.finfo(logs.dtype).tiny))), top


def means(dirichlets: Sides) -> Sides:
    """The means of Dirichlets with these parameters, in NumPy or in JAX as they come."""
    return Sides(*(side / side.sum(axis=1, keepdims=True) for side in dirichlets))


def mean_squares(probs: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The second moments of Dirichlets with these means and these sums of parameters."""
    return (probs + 1 / totals) * probs * (totals / (totals + 1))

"""An LDA model with its corpus, and the fused pass that shares the tokens out softly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data import Corpus
from ...models.documents import Documents, chunked
from ...models.immutable import Immutable, static
from ...models.lda import LDA, Admixture, Sides, tokens_of
from ..hosts import Hosts
from ..placement import Shards


class Tokens(NamedTuple):
    owners: Any
    words: Any
    offsets: Any  # N + 1: where each document's tokens begin


class TopicProblem(Immutable):
    """All that compiled code needs.

    With `shards`, the entries and the tokens are sharded. What has a row for each document is not.
    """

    joint: Admixture
    documents: Any  # `Documents`
    tokens: Any  # `Tokens`
    num_tokens: int = static()
    shards: Any = static(None)

    @classmethod
    def of(cls, model: LDA, corpus: Corpus, shards: Shards | None = None) -> "TopicProblem":
        hosts = shards.hosts if shards else Hosts()
        lengths, documents = hosts.joined(corpus.lengths), Documents.of(corpus)
        joint, offsets = model.expand(lengths, corpus.shape[1]), np.append(0, lengths.cumsum())
        owners, words = tokens_of(corpus)
        if shards is None:
            tokens = Tokens(owners, words, offsets)
            return jax.device_put(cls(joint, documents, tokens, len(words)))
        first = np.int32(hosts.own(len(corpus)).start)
        entries = (documents.owners + first, documents.words, documents.counts)
        entries = _dealt(shards, entries, (0, 0, 0))
        log_orders = hosts.joined(documents.log_orders)
        whole = {"offsets": None, "lengths": joint.lengths, "log_orders": log_orders, "width": 0}
        documents = documents.replace(
            owners=entries[0], words=entries[1], counts=entries[2], **whole
        )
        # A padding token is out of range, and so is counted nowhere.
        owners, words = _dealt(shards, (owners + first, words), (len(lengths), corpus.shape[1]))
        return cls(joint, documents, Tokens(owners, words, offsets), int(offsets[-1]), shards)

    def over_entries(self, function: Callable[[Documents], Any]) -> Any:
        """What `function` adds up over the documents' entries, wherever those are."""
        whole = self.documents
        if self.shards is None:
            return function(whole)

        def of_piece(entries: dict[str, Array], number: Array) -> tuple[Any, None]:
            piece = whole.replace(**entries, log_orders=whole.log_orders * (number == 0))
            return function(piece), None

        entries = {"owners": whole.owners, "words": whole.words, "counts": whole.counts}
        return self.shards.reduce(of_piece, entries)[0]

    def share_out(self, logs: Sides) -> tuple[Array, Sides]:
        return self.over_entries(lambda documents: share_out(documents, logs))

    @property
    def weight(self) -> Array:
        """What tolerances are relative to: tokens here, as rows are in a mixture."""
        return self.joint.lengths

    @property
    def is_large(self) -> bool:
        """Whether the runner should share a lone run's passes among the cores."""
        return False


def _dealt(shards: Shards, arrays: tuple, paddings: tuple) -> tuple:
    """This process's vectors in equal pieces for its devices."""
    count = len(shards.local)
    each = chunked(int(shards.hosts.largest(-(-len(arrays[0]) // count))))
    padded = [
        np.pad(one, (0, count * each - len(one)), constant_values=padding).reshape(count, each)
        for one, padding in zip(arrays, paddings, strict=True)
    ]
    return shards.joined(list(zip(*padded, strict=True)))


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

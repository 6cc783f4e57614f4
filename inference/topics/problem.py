"""A topic model with its corpus, and the fused pass that shares the tokens out softly."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...data import Corpus
from ...models.admixture import Admixture, Sides, TopicParams, log_likelihood, tokens_of
from ...models.core.arguments import AnyArray
from ...models.core.documents import Documents, chunked
from ...models.core.immutable import Immutable, static
from ...models.topic_model import TopicModel
from ..engine.pytrees import Tree, label_dtype
from ..engine.run import Record
from ..runtime.compiling import jit
from ..runtime.devices import Shards
from ..runtime.hosts import Hosts
from . import sweeps
from .sweeps import Tokens, TokenState


class TopicProblem(Immutable):
    """A topic model with its corpus, as compiled code takes them.

    With `shards`, the entries and the tokens are sharded. What has a row for each document is not.
    """

    joint: Admixture
    documents: Documents
    tokens: Tokens
    num_tokens: int = static()
    shards: Shards | None = static(None)

    # XLA makes its passes, which are not in blocks.
    on_host = False
    is_large = False
    span = (0, 1)

    @classmethod
    def of(cls, model: TopicModel, corpus: Corpus, shards: Shards | None = None) -> "TopicProblem":
        hosts = shards.hosts if shards else Hosts()
        lengths = hosts.joined(corpus.lengths)
        documents = Documents.of(corpus)
        joint = model.expand(lengths, corpus.vocabulary)
        offsets = np.append(0, lengths.cumsum())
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

    @classmethod
    def of_matrix(cls, model: TopicModel, counts: Array, lengths: np.ndarray) -> "TopicProblem":
        """Build the problem from traced counts, whose rows are known to add up to `lengths`."""
        num_words = counts.shape[1]
        num_tokens = int(lengths.sum())
        cells = jnp.arange(counts.size, dtype=jnp.int32)
        cells = jnp.repeat(cells, counts.ravel().astype(jnp.int32), total_repeat_length=num_tokens)
        tokens = Tokens(*jnp.divmod(cells, num_words), jnp.append(0, lengths.cumsum()))
        joint = model.expand(jnp.asarray(lengths), tuple(map(str, range(num_words))))
        return cls(joint, Documents.of(counts), tokens, num_tokens)

    def over_entries(self, function: Callable[[Documents], Tree]) -> Tree:
        """Add up the results of `function` over the documents' entries, on whichever devices."""
        whole = self.documents
        if self.shards is None:
            return function(whole)

        def of_piece(entries: dict[str, Array], number: Array) -> tuple[Tree, None]:
            piece = whole.replace(**entries, log_orders=whole.log_orders * (number == 0))
            return function(piece), None

        entries = {"owners": whole.owners, "words": whole.words, "counts": whole.counts}
        return self.shards.reduce(of_piece, entries)[0]

    def share_out(self, logs: Sides) -> tuple[Array, Sides]:
        return self.over_entries(lambda documents: share_out(documents, logs))

    def log_likelihood(self, params: TopicParams) -> Array:
        return log_likelihood(params.logs, self.documents).sum()

    def record(self, params: TopicParams, rng_key: Array, keeps_labels: bool) -> Record:
        return self.record_of(self.draw_labels(params, rng_key), keeps_labels, params)

    def record_of(
        self, state: TokenState, keeps_labels: bool, drawn: TopicParams | None = None
    ) -> Record:
        """Record the counts, from which the recorder works out means, and any drawn parameters."""
        objective = _log_joint(self.joint, state.concentrations, state.counts)
        variables = (state.concentrations, state.counts, drawn)
        return Record(objective, variables, {}, state.labels if keeps_labels else None)

    def draw_labels(self, params: TopicParams, rng_key: Array) -> TokenState:
        """Draw the tokens' topics given the parameters."""
        label_key, draw_key = jax.random.split(rng_key)
        probs = Sides(*map(jnp.exp, params.logs))
        return self.drawn_at_once(probs, params.concentrations, label_key, draw_key)

    def drawn_at_once(
        self, probs: Sides, concentrations: Any, label_key: Array, draw_key: Array
    ) -> TokenState:
        """Draw all labels. Sharded tokens return only their counts, as the next step needs."""

        def labels_of(tokens: Tokens, rng_key: Array) -> Array:
            return sweeps.draw_all(tokens, probs, jax.random.uniform(rng_key, tokens.words.shape))

        def of_piece(tokens: Tokens, number: Array) -> tuple[Sides, None]:
            labels = labels_of(tokens, jax.random.fold_in(label_key, number))
            return sweeps.count(tokens, labels, self.joint.shapes), None

        if self.shards is None:
            return self.counted(labels_of(self.tokens, label_key), concentrations, draw_key)
        counts = self.shards.reduce(of_piece, self.tokens._replace(offsets=None))[0]
        return TokenState(None, counts, concentrations, jax.random.key_data(draw_key))

    def counted(self, labels: Array, concentrations: Any, draw_key: Array) -> TokenState:
        counts = sweeps.count(self.tokens, labels, self.joint.shapes)
        labels = labels.astype(label_dtype(self.joint.size))
        return TokenState(labels, counts, concentrations, jax.random.key_data(draw_key))

    @property
    def weight(self) -> AnyArray:
        """The tokens of each document."""
        return self.joint.lengths


_log_joint = jit()(Admixture.log_marginal)


def _dealt(shards: Shards, arrays: tuple, paddings: tuple) -> tuple:
    """Cut this process's vectors into equal, padded pieces for its devices."""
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
    left, left_top = _scaled(logs.proportions)
    right, right_top = _scaled(logs.topics.T)

    def visit(carry: tuple, owners: Array, words: Array, counts: Array) -> tuple:
        level, by_document, by_word = carry
        mass = left[owners] * right[words]
        total = mass.sum(axis=1)
        shares = mass * (counts / total)[:, None]
        level += counts @ (jnp.log(total) + left_top[owners] + right_top[words])
        by_word = by_word.at[words].add(shares) if with_topics else by_word
        return level, by_document.at[owners].add(shares), by_word

    start = (jnp.sum(documents.log_orders), jnp.zeros_like(left), jnp.zeros_like(right))
    level, by_document, by_word = documents.summed(visit, start, len(logs.topics))
    return level, Sides(by_document, by_word.T)


def _scaled(logs: Array) -> tuple[Array, Array]:
    """Scale rows to peak at 1, so that no product underflows, and return the log scales too."""
    top = logs.max(axis=1)
    return jnp.exp(jnp.maximum(logs - top[:, None], 0.45 * np.log(np.finfo(logs.dtype).tiny))), top


def means(dirichlets: Sides) -> Sides:
    """The means of Dirichlets with these parameters, in NumPy or in JAX as they come."""
    return Sides(*(side / side.sum(axis=1, keepdims=True) for side in dirichlets))

"""What LDA and the hierarchical Dirichlet process share: the program, and meeting a vocabulary."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from ..data import Corpus
from ..data.conversion import as_corpus
from .admixture import Admixture, Sides, log_likelihood, tokens_of
from .core.arguments import AnyArray, is_traced, one_of
from .core.columns import Columns
from .core.documents import Documents
from .core.handlers import refuse_plates
from .model import LATENTS, Model
from .program import enumerated_labels
from .text_program import TextArguments, simulated

PARAMS: dict[str, tuple[str, ...]] = {
    "topics": ("component", "word"),
    "weights": ("component",),
    "proportions": ("observation", "component"),
    "alpha": ("component",),
    **dict.fromkeys(("eta", "concentration", "document_concentration"), ()),
}
"""The estimates that a fit may have, and their dimensions."""


class TopicModel(Model):
    """A model in which each token has a topic. Subclasses have the fields `eta` and `latents`."""

    textual = True

    def __call__(
        self,
        x: Any = None,
        *,
        num_rows: int | None = None,
        given: Any = None,
        latents: str | None = None,
    ) -> Array | None:
        """The NumPyro program.

        Parameters
        ----------
        x
            The observed documents.
        num_rows, given
            Simulate documents of the lengths in `given`, and return the dense site ``obs``. With
            `x`, set `num_rows`; `x` then supplies the vocabulary and by default the lengths.
        """
        latents = vars(self)["latents"] if latents is None else latents
        one_of("latents", latents, LATENTS)
        refuse_plates(self)
        model = self
        if not (x is None or is_traced(x)):
            x = as_corpus(x)
            model = self.for_corpus(x)[0]
        observed, lengths, columns = TextArguments.of(x, num_rows, given, self.num_words)
        prior = model.expand(lengths, columns.names)
        params = prior.sites()
        numpyro.deterministic("weights", prior.variables(params)["weights"])
        if observed is None:
            return simulated(
                lengths, jnp.exp(params.logs.proportions) @ jnp.exp(params.logs.topics)
            )
        if latents == "enumerated":
            _enumerated(params.logs, observed)
            return None
        with numpyro.plate("document", len(lengths)):
            return numpyro.factor("obs", log_likelihood(params.logs, Documents.of(observed)))

    @property
    def num_words(self) -> int:
        """The size of vocabulary that the prior implies, or 1 if it suits any."""
        eta = vars(self)["eta"]
        return 1 if isinstance(eta, dist.Gamma) else np.size(eta)

    def coords(self, columns: Columns) -> dict[str, tuple[str, ...]]:
        return {"word": columns.names}

    def for_corpus(
        self, corpus: Corpus, frequencies: np.ndarray | None = None
    ) -> tuple[Self, str | None]:
        """Set all that depends on the words, and return that model with any warning's text.

        `frequencies` are each word's tokens, if `corpus` is only a part of the documents.
        """
        return self, None

    def resolve(self, columns: Columns) -> "ResolvedTopics":
        return ResolvedTopics(self, columns)

    def expand(self, lengths: AnyArray, vocabulary: Sequence[str]) -> Admixture:
        raise NotImplementedError


class ResolvedTopics(NamedTuple):
    """A topic model that has met its vocabulary. Counts have no units to change."""

    model: TopicModel
    columns: Columns

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """The dimensions of each variable. ``squares`` holds the topics' second moments."""
        return PARAMS | {"num_topics": (), "labels": ("token",), "squares": PARAMS["topics"]}

    def exchangeable_groups(self) -> np.ndarray:
        return self.model.expand(np.ones(1), self.columns.names).exchangeable_groups()


def _enumerated(logs: Sides, corpus: Corpus) -> None:
    owners, words = tokens_of(corpus)
    numpyro.factor("orders", Documents.of(corpus).log_orders.sum())
    with numpyro.plate("token", len(words)):
        prior = dist.Categorical(logits=logs.proportions[owners], validate_args=False)
        labels = enumerated_labels(prior)
        numpyro.factor("obs", logs.topics[labels, words])

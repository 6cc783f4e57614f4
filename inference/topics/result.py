"""The result of fitting LDA."""

from functools import cached_property
from typing import Any

import jax
import numpy as np

from ...data import Corpus
from ...models.dirichlet import floored_log
from ...models.documents import Documents
from ...models.lda import Sides, log_likelihood
from ..completion import generators
from ..precision import precision
from ..result import fitted_rows
from ..text_result import TextFit

_NUM_PARTICLES = 100


class TopicFit(TextFit):
    """A fitted LDA model. New documents are judged under the topics and alpha of ``params``."""

    @cached_property
    def labels(self) -> np.ndarray:
        """The largest topic of each fitted document."""
        if "proportions" not in self.params:
            fitted_rows(self, "labels")
        return self.params["proportions"].argmax(axis=1)

    def predict(self, x: Any) -> np.ndarray:
        """The largest topic of each document."""
        return self.predict_proba(x).argmax(axis=1)

    def predict_proba(self, x: Any) -> np.ndarray:
        """Each document's topic proportions, N by K. An empty one gets the prior mean."""
        from .folding import proportions

        matrix = self._rows(x).counts
        found = proportions(self._by_word, self._alpha, matrix.indptr, matrix.indices, matrix.data)
        return found / found.sum(axis=1, keepdims=True)

    def log_prob(self, x: Any) -> np.ndarray:
        """The log probability of each document's counts given its length, with all constants.

        The proportions are integrated out by a left-to-right particle filter, which is seeded by
        the document itself. On the log scale its estimates are a little low.
        """
        from .folding import log_sequence_prob

        corpus = self._rows(x)
        found = [
            log_sequence_prob(
                self._by_word,
                self._alpha,
                rng.permutation(np.repeat(words, counts)),
                _NUM_PARTICLES,
                rng,
            )
            for words, counts, rng in generators(corpus)
        ]
        return found + Documents.of(corpus).log_orders

    @cached_property
    def _by_word(self) -> np.ndarray:
        return np.ascontiguousarray(self.params["topics"].T)

    @cached_property
    def _alpha(self) -> np.ndarray:
        alpha = self.params.get("alpha", self.model.alpha)
        return np.array(np.broadcast_to(alpha, self.model.num_topics), float)

    def _fitted_proportions(self) -> np.ndarray:
        return self.params["proportions"]

    def _typicality(self, corpus: Corpus) -> np.ndarray:
        return self.params["proportions"]

    def _new_proportions(self, draw: dict[str, np.ndarray], rng: np.random.Generator) -> np.ndarray:
        return rng.dirichlet(draw.get("alpha", self._alpha))

    def _log_likelihoods(self, corpus: Corpus) -> np.ndarray:
        """Given each draw's own proportions."""
        posterior, documents = self.idata["posterior"], Documents.of(corpus)
        if "proportions" not in posterior:
            raise ValueError("The draws of the proportions were too large to keep. Raise thinning.")
        probs = Sides(
            *(
                posterior[name].values.reshape(-1, *posterior[name].shape[2:])
                for name in Sides._fields
            )
        )
        with precision("float64"):
            return np.array(
                jax.lax.map(
                    lambda one: log_likelihood(Sides(*map(floored_log, one)), documents), probs
                )
            )

"""How a fitted topic model judges documents: under the topics and the alpha of its ``params``."""

from functools import cached_property
from typing import Any

import jax
import numpy as np

from ...data import Corpus
from ...models.admixture import Sides, log_likelihood
from ...models.core.documents import Documents
from ...models.core.prior import Variables
from ...models.numerics.dirichlet import floored_log
from ..results.fit_data import fitted_rows
from ..results.text.prediction import TextPredictor
from ..results.text.quality import generators
from ..runtime.precision import precision

_NUM_PARTICLES = 100


class TopicPredictor(TextPredictor):
    @cached_property
    def _by_word(self) -> np.ndarray:
        return np.ascontiguousarray(self.fit.params["topics"].T)

    @cached_property
    def _alpha(self) -> np.ndarray:
        alpha: Any = self.fit.params.get("alpha", getattr(self.fit.model, "alpha", None))
        return np.array(np.broadcast_to(alpha, len(self.fit.params["weights"])), float)

    def fitted_labels(self) -> np.ndarray:
        if "proportions" not in self.fit.params:
            fitted_rows(self.fit, "labels")
        return self.fitted_proportions().argmax(axis=1)

    def memberships(self, values: Corpus | None = None) -> np.ndarray:
        from .folding import proportions  # Numba takes a while to load

        corpus = fitted_rows(self.fit, "predict_proba without x") if values is None else values
        matrix = corpus.counts
        totals = proportions(self._by_word, self._alpha, matrix.indptr, matrix.indices, matrix.data)
        return totals / totals.sum(axis=1, keepdims=True)

    def log_prob(self, values: Corpus) -> np.ndarray:
        from .folding import log_sequence_prob

        logs = []
        for words, counts, rng in generators(values):
            tokens = rng.permutation(np.repeat(words, counts))
            logs.append(log_sequence_prob(self._by_word, self._alpha, tokens, _NUM_PARTICLES, rng))
        return logs + Documents.of(values).log_orders

    def fitted_proportions(self) -> np.ndarray:
        return self.fit.params["proportions"]

    def new_proportions(self, draw: Variables, rng: np.random.Generator) -> np.ndarray:
        return rng.dirichlet(draw.get("alpha", self._alpha))

    def log_likelihoods(self, values: Corpus) -> np.ndarray:
        """Score the documents under each draw's topics and proportions."""
        posterior = self.fit.idata["posterior"]
        documents = Documents.of(values)
        if "proportions" not in posterior:
            raise ValueError("The draws of the proportions were too large to keep. Raise thinning.")
        draws = (posterior[name].values for name in Sides._fields)
        probs = Sides(*(side.reshape(-1, *side.shape[2:]) for side in draws))

        def score(draw: Sides) -> jax.Array:
            return log_likelihood(Sides(*map(floored_log, draw)), documents)

        with precision(self.fit.details.settings["dtype"]):
            return np.array(jax.lax.map(score, probs))

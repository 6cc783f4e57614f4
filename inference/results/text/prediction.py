"""What the predictors of all text models share: reading new documents, and simulating them."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import rel_entr

from ....data import Corpus
from ....data.conversion import as_corpus
from ....data.table import Table
from ....models.core.arguments import whole_number
from ....models.core.prior import Variables
from ....models.text_program import checked_lengths
from .. import datatree
from ..description import sample_by_cluster
from ..fit_data import fitted_rows, known_labels_of, text_details
from ..prediction import Imputation, Predictor

_NUM_WORDS = 5


class TextPredictor(Predictor):
    @cached_property
    def _blank(self) -> Corpus:
        """A corpus without documents, which has the fit's vocabulary and tokenizer."""
        words = self.fit.details.resolved.columns.names
        nothing = sparse.csr_array((0, len(words)))
        return Corpus(nothing, words, tokenizer=text_details(self.fit).tokenizer)

    def table(self, x: Any, blank_unknown: bool = False) -> Table:
        """Read new documents over the fit's vocabulary. Unknown words are always skipped."""
        return Table.of_corpus(as_corpus(x, self._blank))

    def fitted_table(self, values: Corpus) -> Table:
        text = text_details(self.fit)
        held = "constant_data" in self.fit.idata
        texts = datatree.excerpts_of(self.fit.idata) if held else values.texts
        attrs = {} if text.column is None else {"column": text.column}
        corpus = replace(values, texts=texts, tokenizer=text.tokenizer, attrs=attrs)
        return replace(Table.of_corpus(corpus), known=known_labels_of(self.fit))

    @abstractmethod
    def fitted_proportions(self) -> np.ndarray:
        """Each fitted document's share in each topic."""

    def typicality(self, corpus: Corpus) -> np.ndarray:
        """How typical each fitted document is of each topic. Only the ranks matter."""
        return self.fitted_proportions()

    @abstractmethod
    def new_proportions(self, draw: Variables, rng: np.random.Generator) -> np.ndarray:
        """The topic proportions of a new document, given one draw of the variables."""

    def describe_clusters(self) -> pd.DataFrame:
        """A word sets a topic apart by its term in the divergence from the corpus's words."""
        corpus = fitted_rows(self.fit, "describe_clusters")
        topics = self.fit.params["topics"]
        terms = rel_entr(topics, self.fit.params["weights"] @ topics)
        leading = np.argsort(-terms, axis=1, kind="stable")[:, :_NUM_WORDS]
        words = ["; ".join(corpus.vocabulary[word] for word in row) for row in leading]
        labels = self.fitted_labels()
        rows, weight = sample_by_cluster(labels, self.fitted_weights())
        return self._described(self.memberships(corpus[rows]), labels[rows], weight, words)

    def impute(self, x: Any, num_draws: int, seed: int) -> Imputation:
        raise ValueError("Documents have no missing cells. Use predict_proba for a part of one.")

    def sample(self, num_rows: int | None, given: Any, rng: np.random.Generator) -> Corpus:
        if given is None:
            given = fitted_rows(self.fit, "sample without given").lengths
            if num_rows is not None:
                given = rng.choice(given, whole_number("num_rows", num_rows))
        lengths = checked_lengths(given)
        if num_rows not in (None, len(lengths)) or not len(lengths):
            raise ValueError("Pass given with one length for each document.")
        chains = rng.choice(self.fit.details.chains, len(lengths))
        draws = rng.integers(self.fit.idata["posterior"].sizes["draw"], size=len(lengths))
        rows = map(sparse.csr_array, self._simulated(chains, draws, lengths, rng))
        return Corpus(sparse.vstack(list(rows)), self._blank.vocabulary)

    def replicated(self, values: Corpus, rng: np.random.Generator) -> np.ndarray:
        shape = (*self.fit.idata["posterior"]["weights"].shape[:2], len(values))
        chains, draws, rows = np.indices(shape).reshape(3, -1)
        return np.concatenate(list(self._simulated(chains, draws, values.lengths[rows], rng)))

    def _simulated(
        self, chains: np.ndarray, draws: np.ndarray, lengths: np.ndarray, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """Simulate a document of each length, under its own draw, as counts that are 1 by V."""
        arrays = datatree.arrays_in(self.fit.idata)
        arrays = {name: arrays[name] for name in ("weights", "topics", "alpha") if name in arrays}
        for chain, number, length in zip(chains, draws, lengths, strict=True):
            draw = {
                name: value[chain, number].astype(float, copy=False)
                for name, value in arrays.items()
            }
            probs = self.new_proportions(draw, rng) @ draw.get("topics", self.fit.params["topics"])
            yield rng.multinomial(length, probs / probs.sum(), size=1)

"""What a fit to documents adds to `Fit`: top words, typical documents, perplexity and coherence."""

import warnings
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import scipy

from ....data import Corpus, TextWarning
from ....models.core.arguments import between_0_and_1, one_of, whole_number
from .. import datatree
from ..fit_data import FitData, fitted_rows, text_details, topic_index
from . import quality
from .prediction import TextPredictor


class TextResult(FitData):
    """The methods that only a fit to documents has."""

    _predictor: TextPredictor

    @property
    def _subject(self) -> str:
        return f"{len(self.params['weights'])} topic(s) to {self.details.num_rows} documents"

    @property
    def vocabulary(self) -> tuple[str, ...]:
        """The words, in the order of the columns of ``params["topics"]``."""
        return self.details.resolved.columns.names

    @property
    def stability(self) -> np.ndarray:
        """The probability mass that each topic shares with its match in another run: 0 to 1.

        It is a mean over the other chains or restarts, and NaN if there were none.
        """
        return text_details(self).stability

    def top_words(self, n: int = 10, *, relevance: float = 1.0, prob: float = 0.95) -> pd.DataFrame:
        """Each topic's leading words, indexed by topic and rank.

        Parameters
        ----------
        relevance
            The λ of Sievert and Shirley (2014): 1 ranks words by their probability in the topic,
            and 0 by how much that exceeds their probability in the corpus. Try 0.6.
        prob
            The probability of the interval from ``lower`` to ``upper``. It is that of a Beta
            distribution with the posterior's mean and variance, within the best run's mode.

        Returns
        -------
        pandas.DataFrame
            ``word``, ``probability``, ``lower`` and ``upper``. A point estimate has no interval.
        """
        between_0_and_1("prob", prob)
        ids = self._top_ids(n, relevance)
        mean, sd = (
            np.take_along_axis(one, ids, 1).ravel()
            for one in (self.params["topics"], text_details(self).topic_sd)
        )
        table = self._ranked(
            ids.shape[1], word=np.array(self.vocabulary, object)[ids.ravel()], probability=mean
        )
        if self.details.approach != "point":
            with np.errstate(divide="ignore", invalid="ignore"):
                size = mean * (1 - mean) / sd**2 - 1
                table["lower"], table["upper"] = scipy.stats.beta.interval(
                    prob, size * mean, size * (1 - mean)
                )
        return table

    def typical_documents(self, n: int = 3) -> pd.DataFrame:
        """Each topic's most typical fitted documents, indexed by topic and rank.

        Under LDA and HDP they have the most of the topic. In a mixture, their words favour it the
        most. Of documents with the same counts of words, only the first can appear.
        The columns are ``document`` (its position), ``name``, ``share`` and ``text`` (its start).
        """
        corpus = fitted_rows(self, "typical_documents")
        distinct = _distinct_documents(corpus)
        scores = self._predictor.typicality(corpus)[distinct]
        rows = distinct[np.argsort(-scores.T, axis=1, kind="stable")[:, : whole_number("n", n)]]
        shares = np.take_along_axis(self._predictor.fitted_proportions().T, rows, 1).ravel()
        picked = corpus[rows.ravel()]
        table = self._ranked(rows.shape[1], document=rows.ravel(), name=picked.names, share=shares)
        return table.assign(text=datatree.excerpts_of(self.idata)[rows.ravel()])

    def coherence(self, measure: str = "npmi", n: int = 10, *, documents: Any = None) -> np.ndarray:
        """How often each topic's `n` top words share a document, as a mean over their pairs.

        Parameters
        ----------
        measure : {"npmi", "umass"}
            Higher is better for both. NPMI runs from -1 to 1, and is 0 for unrelated words.
        documents
            Those in which to count. By default, the fitted ones.
        """
        one_of("measure", measure, quality.MEASURES)
        corpus = (
            fitted_rows(self, "coherence") if documents is None else self._predictor.rows(documents)
        )
        top = self._top_ids(n)
        absent = np.unique(top[corpus.counts.sum(axis=0)[top] == 0])
        if len(absent) and (documents is not None or measure == "umass"):
            examples = ", ".join(repr(self.vocabulary[word]) for word in absent[:3])
            message = (
                f"{len(absent):,} top word(s), such as {examples}, are in none of the documents, "
                "which lowers their topics' coherence. Count in more documents, or lower n."
            )
            warnings.warn(message, TextWarning, stacklevel=2)
        return quality.coherence(corpus, top, measure)

    def perplexity(self, documents: Any, held_out: Any = None) -> float:
        """The perplexity of half of each document's tokens, predicted from the other half.

        Lower is better. With `held_out`, as from `Corpus.split`, those are the tokens to predict,
        from all of `documents`.
        """
        seen = self._predictor.rows(documents)
        seen, held = (
            quality.halves(seen) if held_out is None else (seen, self._predictor.rows(held_out))
        )
        if len(seen) != len(held):
            raise ValueError(
                f"held_out has {len(held)} documents. Give one for each of {len(seen)}."
            )
        return quality.perplexity(self._predictor.memberships(seen), self.params["topics"], held)

    def describe_topics(self, n: int = 10, *, relevance: float = 1.0) -> pd.DataFrame:
        """One row a topic: its ``share``, ``stability``, NPMI ``coherence`` and top ``words``."""
        table = pd.DataFrame({"share": self.params["weights"], "stability": self.stability})
        table["coherence"] = self.coherence() if "observed_data" in self.idata else np.nan
        table["words"] = [
            ", ".join(self.vocabulary[word] for word in row) for row in self._top_ids(n, relevance)
        ]
        return table.set_axis(topic_index(self))

    def to_pyldavis(self) -> dict[str, Any]:
        """The arguments of ``pyLDAvis.prepare``. Its page shows topic k as circle k + 1."""
        corpus = fitted_rows(self, "to_pyldavis")
        return {
            "topic_term_dists": self.params["topics"],
            "doc_topic_dists": self._predictor.fitted_proportions(),
            "doc_lengths": corpus.lengths,
            "vocab": list(self.vocabulary),
            "term_frequency": corpus.counts.sum(axis=0),
            "sort_topics": False,
            "start_index": 1,  # the page takes 0 for no topic at all
        }

    def _ranked(self, count: int, **columns: np.ndarray) -> pd.DataFrame:
        levels = [topic_index(self), pd.RangeIndex(count)]
        codes = np.indices(tuple(map(len, levels))).reshape(2, -1)
        return pd.DataFrame(columns, pd.MultiIndex(levels, codes, names=["topic", "rank"]))

    def _top_ids(self, n: int, relevance: float = 1.0) -> np.ndarray:
        if not 0 <= relevance <= 1:
            raise ValueError(f"relevance must lie from 0 to 1, not {relevance!r}.")
        topics = self.params["topics"]
        scores = topics / (self.params["weights"] @ topics + 1e-300) ** (1 - relevance)
        return np.argsort(-scores, axis=1, kind="stable")[:, : whole_number("n", n)]


def _distinct_documents(corpus: Corpus) -> np.ndarray:
    """The position of the first document with each bag of words, but for the empty bag."""
    matrix = corpus.counts
    bags = pd.Index(
        [
            matrix.indices[first:last].tobytes() + matrix.data[first:last].tobytes()
            for first, last in pairwise(matrix.indptr)
        ]
    )
    return np.flatnonzero(~bags.duplicated() & (corpus.lengths > 0))

"""What a fit to documents adds to `Fit`: top words, typical documents, perplexity and coherence."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, stats

from ..data import Corpus, Tokenizer
from ..data.conversion import as_corpus
from ..models.arguments import one_of, whole_number
from ..models.text_program import checked_lengths
from . import coherence, completion, datatree
from .result import Fit, fitted_rows


class TextDetails(NamedTuple):
    tokenizer: Tokenizer | None
    column: str | None  # of the file from which the texts came
    topic_sd: np.ndarray  # K, V
    stability: np.ndarray


class TextFit(Fit):
    """A fitted mixture of documents. A topic has the same number in every member.

    New documents may be raw text, which is treated as the fitted text was, lists of tokens, a
    `Corpus` or counts. Words outside the vocabulary are skipped, with a `TextWarning`.
    """

    def __repr__(self) -> str:
        return (
            f"<Fit of {len(self.params['weights'])} topic(s) to {self.details.num_rows} documents "
            f"by {self.method}: {'converged' if self.converged else 'not converged'}>"
        )

    @property
    def vocabulary(self) -> tuple[str, ...]:
        """The words, in the order of the columns of ``params["topics"]``."""
        return self.details.bound.columns.names

    @property
    def stability(self) -> np.ndarray:
        """The probability mass that each topic shares with its match in another run: 0 to 1.

        It is a mean over the other chains or restarts, and NaN if there were none.
        """
        return self.details.text.stability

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
        if not 0 < prob < 1:
            raise ValueError(f"prob must lie between 0 and 1, not {prob!r}.")
        ids = self._top_ids(n, relevance)
        mean, sd = (
            np.take_along_axis(one, ids, 1).ravel()
            for one in (self.params["topics"], self.details.text.topic_sd)
        )
        table = _ranked(
            ids.shape, word=np.array(self.vocabulary, object)[ids.ravel()], probability=mean
        )
        if self.details.kind != "point":
            with np.errstate(divide="ignore", invalid="ignore"):
                size = mean * (1 - mean) / sd**2 - 1
                table["lower"], table["upper"] = stats.beta.interval(
                    prob, size * mean, size * (1 - mean)
                )
        return table

    def typical_documents(self, n: int = 3) -> pd.DataFrame:
        """Each topic's most typical fitted documents, indexed by topic and rank.

        Under LDA they have the most of the topic. In a mixture, their words favour it the most.
        The columns are ``document`` (its position), ``name``, ``share`` and ``text`` (its start).
        """
        corpus = fitted_rows(self, "typical_documents")
        scores = np.where(corpus.lengths[:, None] > 0, self._typicality(corpus), -np.inf)
        count = min(whole_number("n", n), np.count_nonzero(corpus.lengths))
        rows = np.argsort(-scores.T, axis=1, kind="stable")[:, :count]
        shares = np.take_along_axis(self._fitted_proportions().T, rows, 1).ravel()
        picked = corpus[rows.ravel()]
        table = _ranked(rows.shape, document=rows.ravel(), name=picked.names, share=shares)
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
        one_of("measure", measure, coherence.MEASURES)
        corpus = fitted_rows(self, "coherence") if documents is None else self._rows(documents)
        return coherence.coherence(corpus, self._top_ids(n), measure)

    def perplexity(self, documents: Any, held_out: Any = None) -> float:
        """The perplexity of half of each document's tokens, predicted from the other half.

        Lower is better. With `held_out`, as from `Corpus.split`, those are the tokens to predict,
        from all of `documents`.
        """
        seen = self._rows(documents)
        seen, held = completion.halves(seen) if held_out is None else (seen, self._rows(held_out))
        if len(seen) != len(held):
            raise ValueError(
                f"held_out has {len(held)} documents. Give one for each of {len(seen)}."
            )
        return completion.perplexity(self.predict_proba(seen), self.params["topics"], held)

    def describe_topics(self, n: int = 10, *, relevance: float = 1.0) -> pd.DataFrame:
        """One row a topic: its ``share``, ``stability``, NPMI ``coherence`` and top ``words``."""
        table = pd.DataFrame({"share": self.params["weights"], "stability": self.stability})
        table["coherence"] = self.coherence() if "observed_data" in self.idata else np.nan
        table["words"] = [
            ", ".join(self.vocabulary[word] for word in row) for row in self._top_ids(n, relevance)
        ]
        return table.rename_axis("topic")

    def to_pyldavis(self) -> dict[str, Any]:
        """The arguments of ``pyLDAvis.prepare``, set so that it keeps the topics' numbers."""
        corpus = fitted_rows(self, "to_pyldavis")
        return {
            "topic_term_dists": self.params["topics"],
            "doc_topic_dists": self._fitted_proportions(),
            "doc_lengths": corpus.lengths,
            "vocab": list(self.vocabulary),
            "term_frequency": corpus.counts.sum(axis=0),
            "sort_topics": False,
            "start_index": 0,
        }

    def sample(self, num_rows: int | None = None, *, given: Any = None, seed: int = 0) -> Any:
        """A `Corpus` of posterior predictive documents, each from a draw of its own.

        Parameters
        ----------
        given
            Their lengths. By default, those of the fitted documents, or `num_rows` of those.
        """
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        if given is None:
            given = fitted_rows(self, "sample without given").lengths
            given = (
                given if num_rows is None else rng.choice(given, whole_number("num_rows", num_rows))
            )
        lengths = checked_lengths(given)
        if num_rows not in (None, len(lengths)) or not len(lengths):
            raise ValueError("Pass given with one length for each document.")
        chains = rng.choice(self.details.chains, len(lengths))
        draws = rng.integers(self.idata["posterior"].sizes["draw"], size=len(lengths))
        rows = map(sparse.csr_array, self._simulated(chains, draws, lengths, rng))
        return Corpus(sparse.vstack(list(rows)), self.vocabulary)

    def _simulated(self, chains: Any, draws: Any, lengths: Any, rng: np.random.Generator) -> Any:
        """Rows of counts, each 1 by V."""
        posterior = self.idata["posterior"]
        arrays = {
            name: posterior[name].values
            for name in ("weights", "topics", "alpha")
            if name in posterior
        }
        for chain, number, length in zip(chains, draws, lengths, strict=True):
            draw = {
                name: value[chain, number].astype(float, copy=False)
                for name, value in arrays.items()
            }
            probs = self._new_proportions(draw, rng) @ draw["topics"]
            yield rng.multinomial(length, probs / probs.sum(), size=1)

    def _new_proportions(self, draw: dict[str, np.ndarray], rng: np.random.Generator) -> np.ndarray:
        return rng.multinomial(1, draw["weights"] / draw["weights"].sum())

    def _replicated(self, values: Any, rng: np.random.Generator) -> np.ndarray:
        chains, draws, rows = np.indices(
            (*self.idata["posterior"]["weights"].shape[:2], len(values))
        ).reshape(3, -1)
        return np.concatenate(list(self._simulated(chains, draws, values.lengths[rows], rng)))

    def _top_ids(self, n: int, relevance: float = 1.0) -> np.ndarray:
        if not 0 <= relevance <= 1:
            raise ValueError(f"relevance must lie from 0 to 1, not {relevance!r}.")
        topics = self.params["topics"]
        scores = topics / (self.params["weights"] @ topics + 1e-300) ** (1 - relevance)
        return np.argsort(-scores, axis=1, kind="stable")[:, : whole_number("n", n)]

    def _fitted_proportions(self) -> np.ndarray:
        return self.predict_proba(fitted_rows(self, "this"))

    def _typicality(self, corpus: Corpus) -> np.ndarray:
        """The mean log lift of a document's tokens, shrunk so that the shortest do not win."""
        topics = self.params["topics"] + 1e-300
        lifts = corpus.counts @ np.log(topics / (self.params["weights"] @ topics)).T
        return lifts / (corpus.lengths + corpus.lengths.mean())[:, None]

    @cached_property
    def _blank(self) -> Corpus:
        """No documents, but the fit's vocabulary and tokenizer."""
        nothing = sparse.csr_array((0, len(self.vocabulary)))
        return Corpus(nothing, self.vocabulary, tokenizer=self.details.text.tokenizer)

    def _rows(self, x: Any) -> Any:
        return as_corpus(x, self._blank)


def _ranked(shape: tuple[int, ...], **columns: Any) -> pd.DataFrame:
    return pd.DataFrame(
        columns, pd.MultiIndex.from_product(map(range, shape), names=["topic", "rank"])
    )

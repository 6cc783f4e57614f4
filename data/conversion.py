"""Converting whatever a user passes as documents to a `Corpus`, over a fit's vocabulary if any."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import regex
from scipy import sparse

from .advice import TextWarning, argument
from .containers import (
    holds_numbers,
    numbering_of,
    require_file_order,
    require_same_numbering,
    unwrapped,
)
from .corpus import SEVERAL_WORDS, Corpus, of_documents
from .words.tokenizer import Tokenizer, with_function_of

_SEVERAL_HAN = regex.compile(r"\p{Han}.|.\p{Han}")


def as_corpus(data: Any, like: Corpus | None = None) -> Corpus:
    """Check `data` and convert it. With `like`, the result has its vocabulary."""
    corpus = converted(data, like)
    if not len(corpus):
        raise ValueError("There are no documents. Give at least one.")
    if like is None:
        if not corpus.counts.nnz:
            limits = argument("min_df and max_df", "--min-df and --max-df")
            raise ValueError(
                f"The documents have no words. Check the stop words, {limits}, and "
                "that this is the right column."
            )
        return corpus
    if corpus.vocabulary == like.vocabulary:
        return corpus
    if corpus.texts is not None and corpus is data:
        tokenizer = with_function_of(_tokenizer_for(like), corpus.tokenizer)
        corpus = Corpus.from_texts(corpus.texts, tokenizer=tokenizer, names=corpus.names)
    return _matched(corpus, like)


def _tokenizer_for(like: Corpus) -> Tokenizer:
    """Return the corpus's tokenizer, or else one that keeps every word that it might know."""
    if like.tokenizer:
        return like.tokenizer
    lowercase = all(word == word.lower() for word in like.vocabulary)
    has_han_words = any(map(_SEVERAL_HAN.search, like.vocabulary))
    return Tokenizer(None, lowercase, 1, segmented=None if has_han_words else False)


def converted(data: Any, like: Corpus | None) -> Corpus:
    if isinstance(data, Corpus):
        return data
    if isinstance(data, str | bytes) or hasattr(data, "__fspath__"):
        raise TypeError(
            "Expected documents, not one string. Put it in a list, or call read_corpus."
        )
    data = unwrapped(data)
    if not hasattr(data, "shape") and not isinstance(data, Mapping):
        data = list(data)
    if _holds_counts(data):
        return Corpus(data)
    if like is None:
        return of_documents(data, None)
    has_phrases = like.tokenizer is None and any(map(SEVERAL_WORDS.search, like.vocabulary))
    return of_documents(data, _tokenizer_for(like), expects_phrases=has_phrases)


def _holds_counts(data: Any) -> bool:
    if isinstance(data, pd.DataFrame):
        return holds_numbers(data)
    if not isinstance(data, list):
        return sparse.issparse(data) or (np.ndim(data) == 2 and holds_numbers(np.ravel(data)))
    rows = [row for row in data if isinstance(row, list | tuple | np.ndarray) and len(row)]
    if not rows or not isinstance(rows[0][0], Real):
        return False
    if len(rows) < len(data) or len({len(row) for row in rows}) > 1:
        raise ValueError(
            "Rows of numbers are counts, but these differ in length. Give each a count for "
            "every word, or give the tokens as strings."
        )
    return True


def _matched(corpus: Corpus, like: Corpus) -> Corpus:
    """Match words by name, or by number if either side has only numbers."""
    size = len(like.vocabulary)
    if _is_numbered(corpus) and corpus.tokenizer is None:
        # LDA-C states no width, so its last id says nothing of the vocabulary that it means.
        open_ended = corpus.attrs.get("format") == "ldac"
        width = corpus.shape[1]
        if width == size and not open_ended:
            return replace(corpus, vocabulary=like.vocabulary)
        # A fit that knows words by their ids may have been pruned of some.
        by_id = all(word.isdecimal() for word in like.vocabulary)
        if not by_id or (_is_numbered(like) and width > size) or (width < size and not open_ended):
            raise ValueError(
                f"The counts have ids up to {width - 1} and no words, but the fit has {size} "
                f"words, with ids from 0 to {size - 1}. Give a column for each, or a vocabulary."
            )
    elif _is_numbered(like):
        raise ValueError("The fit knows its words by number only. Give a matrix of counts.")
    matched = over_vocabulary(corpus, like.vocabulary)
    if skipped := corpus.counts.sum() - matched.counts.sum():
        known = set(like.vocabulary)
        used = (corpus.vocabulary[word] for word in np.unique(corpus.counts.indices))
        unseen = [word for word in used if word not in known]
        warnings.warn(
            f"Skipped {skipped:,} of {corpus.counts.sum():,} tokens: {len(unseen):,} word(s), such "
            f"as {', '.join(map(repr, unseen[:3]))}, are not in the fit's vocabulary.",
            TextWarning,
            stacklevel=5,
        )
    return matched


def over_vocabulary(corpus: Corpus, vocabulary: Sequence[str]) -> Corpus:
    """Keep the counts of these words, in this order."""
    if corpus.vocabulary == vocabulary:
        return corpus
    entries = corpus.counts.tocoo()
    columns = pd.Index(vocabulary).get_indexer(pd.Index(corpus.vocabulary, dtype=object))
    places = columns[entries.col]
    known = places >= 0
    cells = (entries.data[known], (entries.row[known], places[known]))
    counts = sparse.coo_array(cells, shape=(len(corpus), len(vocabulary)))
    return replace(corpus, counts=counts, vocabulary=vocabulary)


def merged_names(lists: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """Unite the words or levels of several parts, in their common order or else sorted."""
    if all(tuple(names) == tuple(lists[0]) for names in lists):
        return tuple(lists[0])
    names = {name for part in lists for name in part}
    return tuple(sorted(names, key=int if all(map(str.isdecimal, names)) else None))


def _is_numbered(corpus: Corpus) -> bool:
    words = corpus.vocabulary
    return bool(words) and all(word == str(place) for place, word in enumerate(words))


def by_document(table: Any, names: np.ndarray, numbering: str | None) -> Any:
    """Order a table's rows as the documents, if its index has every document's name."""
    if not isinstance(table, pd.DataFrame | pd.Series):
        return table
    labels = pd.Index(list(map(str, table.index)))
    if not labels.is_unique or len(set(names)) < len(names):
        return table
    places = labels.get_indexer(pd.Index(names))
    if (places < 0).any():
        if numbering and len(table) == len(names) and not numbering_of(table.index):
            require_file_order("table", pd.Index(np.array(names, int), name=numbering))
        return table
    if list(names) != list(map(str, range(len(names)))):
        if len(table) > len(names):
            require_same_numbering("table", numbering_of(table.index), numbering)
        return table.iloc[places]
    if len(table) == len(names) and not table.index.equals(pd.RangeIndex(len(table))):
        message = (
            "The documents are numbered from 0, and the table's index has those numbers in "
            "another order. Its rows were taken as they stand. Pass table.sort_index() to match "
            "them by number, or table.reset_index(drop=True) if their order is right."
        )
        warnings.warn(message, TextWarning, stacklevel=5)
    return table

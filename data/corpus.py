"""Documents as sparse counts of words: what every text input becomes."""

import re
import warnings
from array import array
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .advice import TextWarning, argument
from .containers import as_numbers, numbering_of, one_column, unwrapped
from .words.stop_words import likely_language
from .words.tokenizer import Splitter, Tokenizer, as_tokenizer

MAX_TOKENS = 2**31 - 1
_PROSE_WORDS = 5  # more than a phrase that serves as a token has
_SEVERAL_COLUMNS = "These look like a table with several columns. Pass the one that holds the text."
SEVERAL_WORDS = re.compile(r"\S\s+\S|[\u0e00-\u0eff\u3040-\u9fff]{4}")
"""It matches two words, or a run of Thai, Lao, kana or Han, which have no spaces."""
_SURROGATE = re.compile("[\ud800-\udfff]")


@dataclass(frozen=True, eq=False, repr=False)
class Corpus:
    """Documents as bags of words. Memory follows the number of tokens.

    Parameters
    ----------
    counts
        Documents by words, sparse or dense. It is kept as a SciPy ``csr_array``.
    vocabulary
        The words of the columns, or a dict between words and columns. By default, a frame's own
        or else their numbers.
    names
        A name for each document. By default, a frame's index or else its number.
    texts, tokenizer
        The raw text, and what made words of it. `from_texts` sets both.
    attrs
        Notes: a bundled corpus's ``credit``, or the ``format`` and ``column`` that were read.

    Examples
    --------
    >>> Corpus.from_texts(["Taxes and trade", "", "trade, trade"]).counts.toarray()
    array([[1, 1], [0, 0], [0, 2]], dtype=int32)
    """

    counts: Any
    vocabulary: Any = None
    _: KW_ONLY
    names: Any = None
    texts: Any = None
    tokenizer: Tokenizer | None = None
    attrs: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        given = unwrapped(self.counts)
        counts = _matrix(given)
        if counts.ndim != 2:
            raise ValueError("counts must be a matrix of documents by words.")
        num_documents, num_words = counts.shape
        names: Any = range(num_documents)
        words: Any = range(num_words)
        if isinstance(given, pd.DataFrame):
            names = given.index
            is_made_up = all(name == f"column_{n}" for n, name in enumerate(given))  # by Polars
            words = words if is_made_up else given.columns
        words = words if self.vocabulary is None else listed_words(self.vocabulary)
        names = names if self.names is None else self.names
        checked: dict[str, Any] = {
            "vocabulary": _checked_words(words, num_words),
            "names": _listed("names", names, num_documents),
            "texts": None if self.texts is None else _listed("texts", self.texts, num_documents),
        }
        if self.names is None and isinstance(names, pd.Index) and numbering_of(names):
            checked["attrs"] = self.attrs | {"numbering": names.name}
        vars(self).update(checked, counts=_checked_counts(counts, checked["vocabulary"]))

    @classmethod
    def from_texts(
        cls,
        documents: Iterable[Any],
        *,
        tokenizer: Tokenizer | Splitter | None = None,
        min_df: float = 1,
        max_df: float = 1.0,
        names: Any = None,
    ) -> "Corpus":
        """Count the words of strings, or of lists of tokens, which are taken as they are.

        Parameters
        ----------
        documents
            A missing one, such as None or NaN, is empty. The keys of a dict or a series are names.
        tokenizer
            By default ``Tokenizer()``, which leaves out English stop words. It may also be a
            function from a text to its tokens, which are then taken as they are.
        min_df, max_df
            As for `pruned`.
        """
        corpus = of_documents(documents, as_tokenizer(tokenizer), names)
        if tokenizer and corpus.tokenizer is None:
            message = (
                "Lists of tokens are taken as they are, so the tokenizer was not used. Leave it "
                "out, or pass strings."
            )
            warnings.warn(message, TextWarning, stacklevel=2)
        return corpus.pruned(min_df, max_df)

    def __repr__(self) -> str:
        sizes = len(self), self.counts.sum(), len(self.vocabulary)
        return "<Corpus of {:,} documents, {:,} tokens and {:,} words>".format(*sizes)

    def __len__(self) -> int:
        return self.counts.shape[0]

    def __getitem__(self, documents: Any) -> "Corpus":
        """Return the documents that a slice, a mask or a list of positions picks."""
        rows = np.atleast_1d(np.arange(len(self))[documents])
        texts = None if self.texts is None else self.texts[rows]
        picked = object.__new__(Corpus)  # the vocabulary needs no second check
        vars(picked).update(
            vars(self), counts=self.counts[rows], names=self.names[rows], texts=texts
        )
        return picked

    @property
    def shape(self) -> tuple[int, int]:
        return self.counts.shape

    @property
    def lengths(self) -> np.ndarray:
        """The number of tokens in each document."""
        return self.counts.sum(axis=1)

    def pruned(self, min_df: float = 1, max_df: float = 1.0) -> "Corpus":
        """Drop the words that are in fewer than `min_df` or more than `max_df` documents.

        An integer is a number of documents, and a float a share of them.
        """
        frequency = np.bincount(self.counts.indices, minlength=len(self.vocabulary))
        kept = kept_words(frequency, len(self), min_df, max_df)
        if len(kept) == len(self.vocabulary):
            return self
        return replace(
            self, counts=self.counts[:, kept], vocabulary=[self.vocabulary[w] for w in kept]
        )

    def split(self, held_out: float = 0.1, *, seed: int = 0) -> tuple["Corpus", "Corpus"]:
        """Split each document in two: a token goes to the second corpus with chance `held_out`."""
        if not 0 < held_out < 1:
            raise ValueError(f"held_out must lie between 0 and 1, not {held_out!r}.")
        second = self.counts.copy()
        second.data = np.random.default_rng(seed).binomial(second.data, held_out)
        whole = replace(self, texts=None)
        return replace(whole, counts=self.counts - second), replace(whole, counts=second)


def kept_words(frequency: np.ndarray, num_documents: int, min_df: float, max_df: float) -> Any:
    low = _limit(argument("min_df", "--min-df"), min_df, num_documents)
    high = _limit(argument("max_df", "--max-df"), max_df, num_documents)
    return np.flatnonzero((frequency >= low) & (frequency <= high))


def asks_for_all(min_df: float, max_df: float) -> bool:
    """Say whether the limits on document frequency are the defaults, which keep every word."""
    return (type(min_df), min_df, type(max_df), max_df) == (int, 1, float, 1)


def well_formed(text: str) -> str:
    """Put U+FFFD for half a character, such as a cut emoji, which pandas and netCDF cannot hold."""
    return text if text.isascii() else _SURROGATE.sub("\ufffd", text)


def of_documents(
    documents: Any, tokenizer: Tokenizer | None, names: Any = None, expects_phrases: bool = False
) -> Corpus:
    """Count the words of strings, which `tokenizer` splits, or of lists of tokens."""
    if isinstance(documents, str):
        raise TypeError("Expected documents, not one string. Give a list or a column.")
    documents = one_column(documents)
    if isinstance(documents, pd.DataFrame):
        raise ValueError(_SEVERAL_COLUMNS)
    numbering = names is None and isinstance(documents, pd.Series) and numbering_of(documents.index)
    attrs = {"numbering": numbering} if numbering else {}
    if isinstance(documents, Mapping | pd.Series):
        names = list(documents.keys()) if names is None else names
        documents = [one for _, one in documents.items()]
    documents = [_document(number, one) for number, one in enumerate(documents)]
    if not expects_phrases:
        documents = _unless_rows(documents)
    if not any(isinstance(one, str) and one for one in documents) and any(documents):
        return _counted(documents, names=names, attrs=attrs)
    if any(one and not isinstance(one, str) for one in documents):
        raise ValueError("Some documents are strings and some are lists. Give one kind.")
    texts = [one or "" for one in documents]
    splitter = (tokenizer or Tokenizer()).for_texts(texts)
    words = map(splitter, texts if splitter.split is None else map(well_formed, texts))
    corpus = _counted(words, names=names, texts=texts, tokenizer=splitter, attrs=attrs)
    if tokenizer is None and (
        name := likely_language(corpus.vocabulary, corpus.counts.sum(axis=0))
    ):
        remedy = argument(
            f"tokenizer=Tokenizer({name!r}) to Corpus.from_texts", f"--stop-words {name}"
        )
        message = (
            f"The text looks {name.title()}, but only English stop words were left out. Pass "
            f"{remedy}."
        )
        warnings.warn(message, TextWarning, stacklevel=3)
    return corpus


def _unless_rows(documents: list) -> list:
    """Catch the rows of a database's table, which would pass for lists of very long tokens."""
    rows = [one for one in documents if one]
    if any(isinstance(one, str) for one in rows) or len({len(one) for one in rows}) != 1:
        return documents
    if len(rows[0]) == 1 and any(SEVERAL_WORDS.search(text) for [text] in rows):
        return ["".join(one) for one in documents]
    columns = zip(*rows[:100], strict=True)
    if any(np.median([len(cell.split()) for cell in cells]) >= _PROSE_WORDS for cells in columns):
        raise ValueError(_SEVERAL_COLUMNS)
    return documents


def _document(number: int, document: Any) -> Any:
    if isinstance(document, str):
        return document
    if isinstance(document, Iterable) and not isinstance(document, bytes | dict):
        tokens = list(document)
        if all(isinstance(token, str) for token in tokens):
            return tokens if all(map(str.isascii, tokens)) else list(map(well_formed, tokens))
        if len(tokens) == 1 and pd.isna(tokens[0]) is True:
            return []
    elif pd.isna(document) is True:
        return []
    raise ValueError(
        f"Document {number} is {document!r:.60}. Give a string, or a list of strings. "
        "Counts need a matrix of documents by words."
    )


def _counted(documents: Iterable[Sequence[str]], **details: Any) -> Corpus:
    ids: dict[str, int] = {}
    words = array("i")
    counts = array("i")
    offsets = [0]
    for tokens in documents:
        bag = Counter(tokens)
        words.extend(ids.setdefault(word, len(ids)) for word in bag)
        counts.extend(bag.values())
        offsets.append(len(words))
    matrix = sparse.csr_array(
        (np.array(counts), np.array(words), offsets), (len(offsets) - 1, len(ids))
    )
    vocabulary = sorted(ids)
    return Corpus(matrix[:, [ids[word] for word in vocabulary]], vocabulary, **details)


def _matrix(counts: Any) -> Any:
    """Convert the counts to a matrix. Sparse ones stay sparse, even in a frame."""
    if isinstance(counts, pd.DataFrame) and counts.size:
        kinds = counts.dtypes
        if all(isinstance(one, pd.SparseDtype) and one.fill_value == 0 for one in kinds):
            return counts.sparse.to_coo()
    return counts if sparse.issparse(counts) else as_numbers(counts)


def _checked_counts(counts: Any, vocabulary: Any) -> Any:
    matrix = sparse.csr_array(counts, copy=True)

    def place(entry: Any) -> str:
        return f"Document {np.searchsorted(matrix.indptr, entry, side='right') - 1}"

    if (bad := (matrix.indices < 0) | (matrix.indices >= len(vocabulary))).any():
        raise ValueError(
            f"{place(bad.argmax())} has the word id {matrix.indices[bad][0]}. Ids run from 0 to "
            f"{len(vocabulary) - 1}: correct it, or give the whole vocabulary."
        )
    whole = np.isfinite(matrix.data) & (matrix.data == np.floor(matrix.data))
    if (bad := ~(whole & (matrix.data >= 0))).any():
        raise ValueError(
            f"{place(bad.argmax())}, word {vocabulary[matrix.indices[bad][0]]!r}: "
            f"{matrix.data[bad][0]} is not a count. Give whole numbers from 0 up, not tf-idf."
        )
    if matrix.data.sum(dtype=float) > MAX_TOKENS:
        raise ValueError(f"The corpus has more than {MAX_TOKENS:,} tokens. Take a sample of it.")
    parts = (
        part.astype(np.int32, copy=False) for part in (matrix.data, matrix.indices, matrix.indptr)
    )
    matrix = sparse.csr_array(tuple(parts), matrix.shape)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def listed_words(vocabulary: Any) -> list:
    """List words in the order of their ids. scikit-learn maps words to ids, and gensim back."""
    vocabulary = one_column(vocabulary)
    if isinstance(vocabulary, pd.Series) and vocabulary.index.inferred_type == "string":
        vocabulary = vocabulary.to_dict() if vocabulary.dtype.kind in "iu" else vocabulary
    if isinstance(vocabulary, Mapping):
        for pairs in (vocabulary.items(), ((number, word) for word, number in vocabulary.items())):
            by_id = dict(pairs)
            if by_id.keys() == set(range(len(vocabulary))):
                return [by_id[number] for number in range(len(by_id))]
    return list(vocabulary)


def _checked_words(words: Any, size: int) -> tuple[str, ...]:
    words = tuple(_listed("vocabulary", words, size))
    if len(set(words)) < size:
        repeated = Counter(words).most_common(1)[0][0]
        raise ValueError(
            f"The vocabulary has {repeated!r} twice. Add up its columns, or rename one."
        )
    if unsavable := [word for word in words if "\0" in word]:
        raise ValueError(f"The word {unsavable[0]!r} holds a null character. Remove it.")
    return words


def _listed(name: str, values: Any, size: int) -> np.ndarray:
    listed = np.array([well_formed(str(value)) for value in one_column(values)], dtype=object)
    if len(listed) != size:
        raise ValueError(f"{name} has {len(listed)} entries, but the counts need {size}.")
    return listed


def _limit(name: str, value: Any, num_documents: int) -> float:
    if isinstance(value, Integral) and int(value) >= 0:
        return int(value)
    if isinstance(value, Real) and 0 <= float(value) <= 1:
        return round(float(value) * num_documents, 9)
    raise ValueError(
        f"{name} is {value!r}. Give a number of documents, or a share from 0.0 to 1.0."
    )

"""Reading documents for the command."""

import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ..data import Corpus, Tokenizer
from ..data.corpus_files import CorpusFile
from ..data.files import STANDARD_INPUT
from ..data.parsing.decoding import read_text
from ..data.words.stop_words import LANGUAGES, code_of, stop_words_of
from .flag_values import names_in, numbers
from .flags import NewSource, TextFile, Words
from .terminal import notify

if TYPE_CHECKING:
    from ..inference import Fit


def open_documents(path: Path, text: TextFile, words: Words, encoding: str | None) -> CorpusFile:
    file = CorpusFile(path, text.format, text.text_column, text.vocabulary, encoding=encoding)
    if words.stop_words is not None or words.phrases:
        stop_words = _stop_words(words.stop_words or "english")
        file.tokenizer = Tokenizer(stop_words, phrases=bool(words.phrases))
    if words.min_df:
        file.min_df = _limit("--min-df", words.min_df)
    if words.max_df:
        file.max_df = _limit("--max-df", words.max_df)
    return file


def read_new_documents(path: Path, source: NewSource, result: "Fit") -> tuple[Corpus, pd.DataFrame]:
    """Read documents and the cells beside them, from the fitted column if the file has that."""
    from ..inference.inspection import about

    file = open_documents(path, source.text, Words(), source.encoding)
    text = about(result).text
    with warnings.catch_warnings():
        if file.column is None and text and text.column:
            warnings.filterwarnings("ignore", ".* the text column that was named")
            as_fitted = replace(file, column=text.column)
            if str(path) == STANDARD_INPUT:  # it can be read only once
                file = as_fitted
            else:
                with suppress(ValueError):
                    corpus, others = as_fitted.read()
                    if corpus.attrs.get("column") == text.column:
                        return corpus, others
        corpus, others = file.read()
    notify("Note", f"Read {len(corpus):,} document(s) {_source(corpus)}.")
    return corpus, others


def _source(corpus: Corpus) -> str:
    column = corpus.attrs.get("column")
    return f"from the column {column!r}" if column else f"in the format {corpus.attrs['format']}"


def announce(corpus: Corpus, stop_words: str | None, opening: str = "Read") -> None:
    empty = (corpus.lengths == 0).sum()
    remarks = [f"{opening} a c{repr(corpus)[2:-1]} {_source(corpus)}."]
    remarks += [f"{empty:,} are empty, and keep their place."] if empty else []
    if corpus.tokenizer and corpus.tokenizer.segmented:
        remarks += ["Spaces separate its Chinese or Japanese words."]
    if corpus.tokenizer and corpus.tokenizer.phrases:
        remarks += [f"{len(corpus.tokenizer.phrases):,} phrases were joined."]
    if corpus.tokenizer and stop_words is None:
        remarks += ["English stop words were left out: see --stop-words."]
    notify("Note", " ".join(remarks))


def _stop_words(text: str) -> list[str]:
    """Gather the words of --stop-words. A file comes before a language of its name, but English."""
    if text == "none":
        return []
    words: list[str] = []
    for name in [text] if Path(text).exists() else names_in(text):
        if name != "english" and Path(name).exists() and not Path(name).is_dir():
            words += read_text(Path(name)).replace(",", " ").split()
        elif code_of(name):
            words += stop_words_of(name)
        else:
            raise ValueError(
                f"--stop-words is {text!r}. Give none, a file of words, or a language: "
                f"{', '.join(LANGUAGES)}."
            )
    return words


def _limit(flag: str, text: str) -> float:
    return int(text) if text.isdecimal() else numbers(flag, text)

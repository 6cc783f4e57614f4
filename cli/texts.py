"""The command's dealings with documents: reading them, and the table of topics."""

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..data import Corpus, Tokenizer
from ..data.corpus_files import with_other_columns
from ..data.display import escaped
from ..data.files import STANDARD_INPUT
from ..data.parsing.decoding import read_text
from ..data.words.stop_words import LANGUAGES, code_of, stop_words_of
from .declaring import names_in, numbers
from .flags import TextFile
from .terminal import notify

if TYPE_CHECKING:
    from ..inference import Fit
    from ..inference.inspection import TextFit


def reading_options(
    encoding: str | None,
    format: str | None,
    text_column: str | None,
    vocabulary: Path | None,
    stop_words: str | None = None,
    phrases: bool | None = None,
    min_df: str | None = None,
    max_df: str | None = None,
) -> dict[str, Any]:
    """The keywords of `read_corpus`."""
    tokenizer = None
    if stop_words is not None or phrases:
        tokenizer = Tokenizer(_stop_words(stop_words or "english"), phrases=bool(phrases))
    limits = {
        name: _limit(name, text) for name, text in (("min_df", min_df), ("max_df", max_df)) if text
    }
    file = {"format": format, "column": text_column, "vocabulary": vocabulary, "encoding": encoding}
    return file | limits | {"tokenizer": tokenizer}


def read_new_documents(
    path: Path, encoding: str | None, file: TextFile, result: "Fit"
) -> tuple[Corpus, pd.DataFrame]:
    """From the column that was fitted, if the file has one of that name; and the other columns."""
    from ..inference.inspection import about

    text = about(result).text
    fitted = text and text.column
    with warnings.catch_warnings():
        if file.text_column is None:  # then it is we who name one, in case the file has it
            warnings.filterwarnings("ignore", ".* the text column that was named")
        if fitted and file.text_column is None and str(path) == STANDARD_INPUT:
            file = replace(file, text_column=fitted)  # it has one reading
        elif fitted and file.text_column is None:
            with suppress(ValueError):
                options = reading_options(encoding, file.format, fitted, file.vocabulary)
                corpus, others = with_other_columns(path, **options)
                if corpus.attrs.get("column") == fitted:
                    return corpus, others
        corpus, others = with_other_columns(path, **reading_options(encoding, **vars(file)))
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
    """A file comes before a language of the same name, but for English."""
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


def _limit(name: str, text: str) -> float:
    return int(text) if text.isdecimal() else numbers("--" + name.replace("_", "-"), text)


def topic_table(result: "TextFit") -> pd.DataFrame:
    """The topics as text, for the terminal."""
    table = result.describe_topics(8).dropna(axis="columns", how="all").rename(index=str)
    return table.map(lambda cell: cell if isinstance(cell, str) else f"{cell:.2f}")


def as_text(cell: str) -> str:
    """A cell that a spreadsheet will not take for a formula, nor a terminal for a command."""
    formula = re.match(r"\s*[=+\-@]|[\t\r]", cell) and not re.fullmatch(r"-[0-9.]+", cell)
    return "'" * bool(formula) + escaped(cell)

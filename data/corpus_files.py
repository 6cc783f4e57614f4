"""Reading documents from a folder or a file."""

import csv
import io
import json
import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .advice import TextWarning, argument
from .corpus import SEVERAL_WORDS, Corpus, asks_for_all, listed_words, well_formed
from .display import listed_names
from .files import suffix_of, without_gz
from .parsing.decoding import read_text
from .parsing.limits import MAX_NESTING, require_few_columns, require_filled
from .reading import TableFile, named
from .table import as_table
from .words.tokenizer import Splitter, Tokenizer, as_tokenizer

FORMATS = ("lines", "csv", "jsonl", "ldac", "uci", "mtx", "counts")
_BY_SUFFIX = {
    ".csv": "csv",
    ".tsv": "csv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".ldac": "ldac",
    ".lda-c": "ldac",
}
_BY_START = {
    "mtx": r"%%MatrixMarket",
    "uci": r"(\s*\d+\s*\n){3}\s*\d+\s+\d+\s+\d",
    "ldac": r"(0\s*\n)*\s*\d+([ \t]+-?\d+:\d+)+\s*(\n|$)",
}
_NAME_HEADERS = ("", "id", "doc", "doc_id", "document", "name", "title")
_TEXT_SUFFIXES = (".txt", ".text", ".md", ".rst", "")


def read_corpus(
    path: str | os.PathLike[str],
    format: str | None = None,
    *,
    column: str | None = None,
    vocabulary: Any = None,
    tokenizer: Tokenizer | Splitter | None = None,
    min_df: float = 1,
    max_df: float = 1.0,
    encoding: str | None = None,
) -> Corpus:
    """Read a folder of text files, or one file of documents. Files may be gzipped.

    Parameters
    ----------
    format : {"lines", "csv", "jsonl", "ldac", "uci", "mtx", "counts"}
        A document a line; a text column of CSV or JSON Lines; LDA-C; UCI bag of words; Matrix
        Market, documents by words; a dense table of counts. By default the file's name and its
        first lines tell. In a table of counts, a first column of short, distinct values names the
        documents if its header is empty, ``id``, ``doc``, ``doc_id``, ``document``, ``name`` or
        ``title``. A folder is read in sorted order, with its subfolders.
    column
        The column that holds the text, if there is a choice.
    vocabulary
        For the formats of counts: the words, or a file with one a line. By default ``NAME.vocab``,
        ``NAME.SUFFIX.vocab`` or ``vocab.NAME.txt`` beside the file, a table's header, or else the
        words' numbers.
    tokenizer, min_df, max_df
        As for `Corpus.from_texts`.
    encoding
        By default UTF-8, UTF-16 or, with a `TextWarning`, the likeliest Windows code page.
    """
    file = CorpusFile(Path(path), format, column, vocabulary, tokenizer, min_df, max_df, encoding)
    return file.read()[0]


@dataclass
class CorpusFile:
    """A file or a folder of documents, with the arguments of `read_corpus`."""

    path: Path
    format: str | None = None
    column: str | None = None
    vocabulary: Any = None
    tokenizer: Any = None
    min_df: float = 1
    max_df: float = 1.0
    encoding: str | None = None

    def __post_init__(self) -> None:
        self.tokenizer = as_tokenizer(self.tokenizer)
        if self.format not in (None, *FORMATS):
            raise ValueError(
                f"There is no format {self.format!r}. Choose from {', '.join(FORMATS)}."
            )

    def read(self) -> tuple[Corpus, pd.DataFrame]:
        """Return the corpus, and the cells that stand beside its texts in a table."""
        if self.path.is_dir():
            if self.format or self.column:
                self._warn_of_unused("format" if self.format else "text column", "a folder")
            corpus = self._of_texts(_folder(self.path, self.encoding), format="folder")
            others = pd.DataFrame()
        else:
            corpus, others = self.documents_in(read_text(self.path, self.encoding))
        # Unless limits are asked for, words that never occur keep their ids.
        limits = (self.min_df, self.max_df)
        return corpus if asks_for_all(*limits) else corpus.pruned(*limits), others

    def documents_in(self, text: str, whole: bool = True) -> tuple[Corpus, pd.DataFrame]:
        """Parse the file's text, or a run of its lines, into a corpus and the cells beside it."""
        kind, content = self._parsed(re.sub("\r\n?", "\n", text), whole)
        if isinstance(content, pd.DataFrame):
            texts = _text_column(content, self.column, self.path)
            corpus = self._of_texts(texts, format=kind, column=texts.name)
            return corpus, content.drop(columns=texts.name)
        if self.column:
            self._warn_of_unused("text column", f"in the format {kind}")
        if isinstance(content, pd.Series):
            return self._of_texts(content, format=kind), pd.DataFrame()
        if self.tokenizer is not None:
            settings = argument("the tokenizer's settings", "--stop-words and --phrases")
            raise ValueError(f"{self.path} holds counts, not raw text. Leave out {settings}.")
        content.attrs["format"] = kind
        return content, pd.DataFrame()

    def _parsed(self, text: str, whole: bool) -> tuple[str, pd.Series | pd.DataFrame | Corpus]:
        """Return the format, with the texts by name, a table that has them, or their counts."""
        path = self.path
        if not text.strip() and (whole or self.format != "lines"):
            raise ValueError(f"{path} is empty. Give a file with documents in it.")
        if not self.format and suffix_of(path) == ".json":
            raise ValueError(f"{path} is JSON. Save it with one object a line, as a .jsonl file.")
        declared = self.format or _BY_SUFFIX.get(suffix_of(path))
        sniffed = (name for name, start in _BY_START.items() if re.match(start, text[:100_000]))
        kind = declared or next(sniffed, "csv" if self.column else "lines")
        if not whole and kind in ("uci", "mtx"):
            raise ValueError(f"{path} is {kind}, which cannot be streamed. Save it as LDA-C.")
        lines = text.removesuffix("\n").split("\n")
        if kind == "lines":
            return kind, pd.Series(lines, [f"line {n}" for n in range(1, len(lines) + 1)], object)
        if kind in ("csv", "jsonl"):
            table = _csv(text, path) if kind == "csv" else _json_lines(lines, path)
            if self.format or self.column or kind == "jsonl" or not _holds_counts(table):
                return kind, table
        words = _vocabulary(self.vocabulary, path, self.encoding)
        if kind in ("csv", "counts"):
            return "counts", _dense(path, text, words)
        if words is None:
            _warn_of_vocabulary_nearby(path)
        counts = _ldac(lines, words, path) if kind == "ldac" else _coordinates(text, kind, path)
        return kind, Corpus(counts, words)

    def _of_texts(self, texts: pd.Series, **attrs: Any) -> Corpus:
        if self.vocabulary is not None:
            raise ValueError(
                f"{self.path} was read as raw text, which needs no vocabulary. Name its format."
            )
        corpus = Corpus.from_texts(texts, tokenizer=self.tokenizer)
        corpus.attrs.update(attrs)
        return corpus

    def _warn_of_unused(self, option: str, form: str) -> None:
        message = f"{self.path} is {form}, so the {option} that was named is not used."
        warnings.warn(f"{message} Leave it out.", TextWarning, stacklevel=3)


def text_files(folder: Path) -> tuple[list[Path], list[Path]]:
    """List the plain texts inside a folder, and its other files, as sorted relative paths."""

    def is_text(path: Path) -> bool:
        suffix = suffix_of(path)
        return suffix in _TEXT_SUFFIXES or suffix[1:].isdecimal()

    inside = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    files = sorted(path for path in inside if not any(part[0] == "." for part in path.parts))
    return list(filter(is_text, files)), [path for path in files if not is_text(path)]


def _folder(folder: Path, encoding: str | None) -> pd.Series:
    files, others = text_files(folder)
    if not files:
        raise ValueError(f"{folder} has no text files. Give a folder of .txt files, or one file.")
    if others:
        message = f"Skipped {len(others)} file(s) that are not plain text, such as {others[0]}."
        warnings.warn(message, TextWarning, stacklevel=3)
    texts = {well_formed(path.as_posix()): read_text(folder / path, encoding) for path in files}
    return pd.Series(texts, dtype=object)


def _delimiter(text: str) -> str:
    """Choose the first mark that splits the header. The prose below may hold any of them."""
    header = next(iter(text.lstrip("\n ").splitlines()), "")[:100_000]
    splits = (mark for mark in "\t;|" if len(next(csv.reader([header], delimiter=mark))) > 1)
    return next(splits, ",")


def _csv(text: str, path: Path) -> pd.DataFrame:
    delimiter = _delimiter(text)
    require_few_columns(text.lstrip("\n").partition("\n")[0].count(delimiter), path)
    options: dict[str, Any] = {"sep": delimiter, "header": None, "dtype": str, "na_filter": False}
    if delimiter == "\t" and len({line.count("\t") for line in text.split("\n") if line}) == 1:
        options["quoting"] = csv.QUOTE_NONE  # each line is a whole row, whatever quotes it holds
    try:
        # With one column, a blank line is an empty document.
        wide = pd.read_csv(io.StringIO(text), nrows=1, **options).shape[1] > 1
        cells = pd.read_csv(io.StringIO(text.lstrip("\n")), skip_blank_lines=wide, **options)
    except pd.errors.ParserError as error:
        raise ValueError(
            f"{path} is not a regular table ({str(error).split('error: ')[-1].strip()}). Quote its "
            "texts and remove any title, or use the format 'lines'."
        ) from None
    cells = cells.loc[:, (cells != "").any()]
    names = cells.iloc[0].str.strip(' "')
    if (names.iloc[1:] == "").any() or names.duplicated().any():
        raise ValueError(
            f"The first line of {path} has an empty or a repeated name. Remove any title, and "
            "give each column a name of its own."
        )
    return cells.iloc[1:].set_axis(names, axis="columns")


def _json_lines(lines: list[str], path: Path) -> pd.DataFrame:
    records = []
    for number, line in enumerate(lines, 1):
        try:
            records += [_well_formed(json.loads(line))] if line.strip() else []
        except RecursionError:
            raise ValueError(
                f"Line {number} of {path} is nested more than {MAX_NESTING} deep, which is the "
                "limit. Give one flat object a line."
            ) from None
        except ValueError:
            raise ValueError(
                f"Line {number} of {path} is not JSON. Give one object a line."
            ) from None
    records = [one if isinstance(one, dict) else {"text": one} for one in records]
    num_columns = len(set().union(*records))
    require_few_columns(num_columns, path)
    require_filled(len(records) * num_columns, sum(map(len, records)), "cells", path)
    table = pd.DataFrame(records, range(1, len(records) + 1), dtype=object)
    return table.where(table.notna(), "")


def _well_formed(value: Any, depth: int = 0) -> Any:
    """Replace each half of a character, which JSON can spell, and refuse deep nesting."""
    if isinstance(value, dict | list) and depth == MAX_NESTING:
        raise RecursionError
    if isinstance(value, dict):
        return {well_formed(name): _well_formed(cell, depth + 1) for name, cell in value.items()}
    if isinstance(value, list):
        return [_well_formed(cell, depth + 1) for cell in value]
    return well_formed(value) if isinstance(value, str) else value


def _wordy(table: pd.DataFrame) -> list[str]:
    """List the columns that are not mostly numbers."""
    cells = table.head(1000).astype(str)
    is_filled = cells != ""
    is_word = is_filled & cells.apply(pd.to_numeric, errors="coerce").isna()
    return list(table.columns[is_word.sum().to_numpy() > is_filled.sum().to_numpy() / 2])


def _names_documents(column: pd.Series) -> bool:
    """Say whether a table's first column is one of short, distinct names."""
    short = column.astype(str).str.len().max() <= 60
    return str(column.name).lower() in _NAME_HEADERS and column.is_unique and short


def _holds_counts(table: pd.DataFrame) -> bool:
    """Say whether a table holds only numbers, apart from a first column of names."""
    has_names = table.shape[1] > 2 and _names_documents(table.iloc[:, 0])
    return not _wordy(table.iloc[:, int(has_names) :])


def _text_column(table: pd.DataFrame, column: str | None, path: Path) -> pd.Series:
    if column is None:
        wordy = _wordy(table)
        prose = [name for name in wordy if any(map(SEVERAL_WORDS.search, map(str, table[name])))]
        choices = prose or wordy or list(table)
        choices = [name for name in choices if name.lower() == "text"] or choices
        if len(choices) != 1:
            raise ValueError(
                f"{path} has text in the columns {listed_names(choices)}. Name one with "
                f"{argument('column=', '--text-column')}."
            )
        column = choices[0]
    if column not in table:
        raise ValueError(f"{path} has no column {column!r}. It has {listed_names(table)}.")
    if nested := [row for row, cell in table[column].items() if isinstance(cell, list | dict)]:
        raise ValueError(f"Row {nested[0]} of {path} has no string in {column!r}. Give raw text.")
    return table[column].astype(str).set_axis([f"row {row}" for row in table.index])


def _vocabulary(given: Any, path: Path, encoding: str | None) -> list[str] | None:
    if given is None:
        plain = without_gz(path)
        beside = [one.with_name(one.name + ".vocab") for one in (plain, path)]
        beside += [plain.with_suffix(".vocab")]
        beside += [plain.with_name("vocab" + plain.name[7:])] * plain.name.startswith("docword")
        zipped = [one.with_name(one.name + ".gz") for one in beside]
        given = next((one for one in beside + zipped if one.is_file()), None)
    if not isinstance(given, str | os.PathLike):
        return None if given is None else listed_words(given)
    return [word.strip() for word in re.split("\r\n?|\n", read_text(given, encoding).rstrip())]


def _warn_of_vocabulary_nearby(path: Path) -> None:
    stem = path.name.partition(".")[0]
    names = (one.name for one in sorted(path.parent.glob("*vocab*")) if one != path)
    if likely := [name for name in names if name.startswith(("vocab", f"{stem}.", f"{stem}_"))]:
        message = (
            f"The words of {path} are known by number only. If {likely[0]} holds them, name it "
            f"with {argument('vocabulary=', '--vocabulary')}."
        )
        warnings.warn(message, TextWarning, stacklevel=2)


def _dense(path: Path, text: str, words: list[str] | None) -> Corpus:
    # R and pandas write the rows' names first, under an empty header.
    unnamed = text.removeprefix('""').startswith(_delimiter(text))
    file = TableFile(path, unnamed or None)
    frame = file.typed(named(pd.concat(file.parsed(io.StringIO(text), 2**14))))
    names = None
    if unnamed or frame.dtypes.iloc[0].kind not in "biuf" or _names_documents(frame.iloc[:, 0]):
        names = frame.iloc[:, 0]
        frame = frame.iloc[:, 1:]
    table = as_table(frame)
    table.require_complete(table.columns, "a table of counts has no gaps")
    table.require_counts()
    return Corpus(table.values, words or (table.columns if table.named else None), names=names)


def _ldac(lines: list[str], words: list[str] | None, path: Path) -> Any:
    documents = []
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        valid = re.fullmatch(r"\s*(\d+)(\s+-?\d{1,10}:\d{1,10})*\s*", line)
        if not valid or int(valid[1]) != line.count(":"):
            raise ValueError(
                f"Line {number} of {path} is not LDA-C. Write the number of distinct words, and "
                "then id:count for each."
            )
        documents.append(np.array(line.replace(":", " ").split()[1:], dtype=np.int64))
    ids, counts = np.concatenate(documents).reshape(-1, 2).T
    offsets = np.cumsum([0, *(len(document) // 2 for document in documents)])
    size = len(words) if words else ids.max(initial=0) + 1
    require_filled(size, len(words or ids), "words", path)
    return sparse.csr_array((counts, ids, offsets), (len(documents), size))


def _coordinates(text: str, kind: str, path: Path) -> Any:
    """Read Matrix Market, or UCI, which lacks its banner and has its three sizes a line each."""
    from scipy.io import mmread

    if kind == "uci":
        *sizes, body = text.split(maxsplit=3)
        text = f"%%MatrixMarket matrix coordinate real general\n{' '.join(sizes)}\n{body}"
    if sizes_line := re.search(r"^[ \t]*(\d+)[ \t]+(\d+)[ \t]*(\d*)", text, re.MULTILINE):
        for size, what in zip(sizes_line.groups(), ("documents", "words", "counts"), strict=True):
            require_filled(int(size or 0), text.count("\n") - 1, what, path)
    try:
        return mmread(io.BytesIO(text.encode() + b"\n"), spmatrix=False)
    except (ValueError, OverflowError) as error:
        raise ValueError(
            f"{path} cannot be read as {kind} ({error}) Check that it is whole, and that "
            "documents and words are numbered from 1 up to the sizes at its top."
        ) from None

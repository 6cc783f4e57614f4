"""Data that are too large for memory, as batches that can be gone through again and again."""

import os
import pickle
import tempfile
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from .advice import TextWarning
from .corpus import Corpus
from .corpus_files import CorpusFile
from .files import STANDARD_INPUT, opened, suffix_of, with_short_lines
from .parsing.columns import is_blank
from .parsing.decoding import encoding_of, lines_of
from .reading import TableFile, kept_columns, named

BATCH_ROWS = 2**14
BATCH_DOCUMENTS = 2**12


@dataclass(frozen=True)
class Stream:
    """Batches of rows or of documents, for ``fit(model, stream, "online-vb")``.

    Parameters
    ----------
    batches
        A function that starts on them afresh at each call, such as a generator function.
    min_df, max_df
        For documents, as for `Corpus.pruned`, over all batches together.

    Examples
    --------
    >>> Stream(lambda: pd.read_sql("select * from t", link, chunksize=10_000))  # doctest: +SKIP
    """

    batches: Callable[[], Iterable[Any]]
    _: KW_ONLY
    min_df: float = 1
    max_df: float = 1.0

    def __post_init__(self) -> None:
        if not callable(self.batches):
            raise TypeError("Stream takes a function. An iterator can go to fit as it is.")

    def __iter__(self) -> Iterator[Any]:
        return iter(self.batches())

    @classmethod
    def of_table(
        cls, path: str | os.PathLike[str], *, columns: Sequence[str] | None = None, **options: Any
    ) -> "Stream":
        """Stream a table's file. The keywords are those of `read_table`."""
        text = options.pop("text", ())
        file = TableFile(path, **options)
        return from_file(
            path, lambda: (file.typed(cells, columns, text) for cells in cells_of(file))
        )

    @classmethod
    def of_corpus(
        cls,
        path: str | os.PathLike[str],
        format: str | None = None,
        *,
        min_df: float = 1,
        max_df: float = 1.0,
        **options: Any,
    ) -> "Stream":
        """Stream a file with a document a line or a row. It takes `read_corpus`'s keywords."""
        stream = from_file(path, lambda: _corpora(CorpusFile(Path(path), format, **options)))
        return replace(stream, min_df=min_df, max_df=max_df)


def from_file(path: str | os.PathLike[str], batches: Callable[[], Iterable[Any]]) -> Stream:
    """Stream a file's batches. Those of a pipe, which can be read only once, are kept on disk."""
    again = str(path) != STANDARD_INPUT and not Path(path).is_fifo()
    return Stream(batches) if again else spooled(batches())


def spooled(batches: Iterable[Any]) -> Stream:
    """Keep batches that come only once in a temporary file, which no other process can name."""
    file = tempfile.TemporaryFile()  # noqa: SIM115
    starts = []
    for batch in batches:
        starts.append(file.tell())
        pickle.dump(batch, file, pickle.HIGHEST_PROTOCOL)

    def replay() -> Iterator[Any]:
        for start in starts:
            file.seek(start)
            yield pickle.load(file)

    weakref.finalize(replay, file.close)
    return Stream(replay)


def cells_of(file: TableFile) -> Iterator[pd.DataFrame]:
    """Yield a file's blocks of cells, under the names that the first one settles."""
    names = None
    for cells in file.blocks(BATCH_ROWS):
        names = names or kept_columns(cells)
        unnamed = (place for place in range(cells.shape[1]) if place not in names)
        if not all(is_blank(cells.iloc[:, place]) for place in unnamed):
            raise ValueError(
                f"{file.path} has a column that is empty and unnamed in its first rows, and filled "
                f"from about line {cells.index[0]}. Give the file a header that names it."
            )
        yield named(cells, names)


def _corpora(file: CorpusFile) -> Iterator[Corpus]:
    """Yield batches of documents. The first settles the format, the column and the phrases."""
    path = file.path
    if path.is_dir():
        raise ValueError(f"{path} is a folder. To stream its texts, give fit an iterator of them.")
    with opened(path) as source:
        file.encoding = file.encoding or encoding_of(source.peek(1), path, TextWarning)
        lines = lines_of(with_short_lines(source, path), file.encoding, path)
        header = ""
        num_read = 0
        while part := list(islice(lines, BATCH_DOCUMENTS)):
            if file.format in ("csv", "counts") or suffix_of(path) == ".csv":
                num_quotes = sum(line.count('"') for line in part)
                while num_quotes % 2 and (line := next(lines, "")):  # within a quoted cell
                    part.append(line)
                    num_quotes += line.count('"')
            try:
                corpus, _ = file.documents_in(header + "".join(part), whole=False)
            except ValueError as error:
                raise ValueError(
                    f"{error} (Counted from document {num_read + 1:,}.)" if num_read else error
                ) from None
            file.format = corpus.attrs["format"]
            file.column = corpus.attrs.get("column")
            file.tokenizer = corpus.tokenizer
            header = header or part[0] * (file.format in ("csv", "counts"))
            if file.format != "counts":
                prefix = {"lines": "line ", "csv": "row ", "jsonl": "row "}.get(file.format, "")
                first = num_read + bool(prefix)
                corpus = replace(corpus, names=[f"{prefix}{first + n}" for n in range(len(corpus))])
            num_read += len(corpus)
            yield corpus

"""From flags and files to the data, or to a saved fit."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from ..data import Stream, read_corpus
from . import tables, texts
from .declaring import note_unused, refuse
from .flags import Declared, Source, TableForm, TextFile
from .outputs import CHECKPOINT_FILE, FIT_FILE
from .tables import Rows

if TYPE_CHECKING:
    from ..inference import Fit


def read_data(path: Path, source: Source, declared: Declared, streamed: bool = False) -> Rows:
    """A table or a corpus, as the model needs."""
    if not declared.model.textual:
        refuse(vars(source.text) | vars(source.words), declared.model)
        file = tables.open_table(path, source.table, source.encoding)
        return (tables.streamed_rows if streamed else tables.rows_to_fit)(
            file, source.chosen, declared
        )
    refuse(vars(source.table) | vars(source.chosen), declared.model)
    options = texts.reading_options(source.encoding, **vars(source.text), **vars(source.words))
    if streamed and path.is_file():
        with suppress(ValueError):  # a format that cannot be streamed is read whole
            stream = Stream.of_corpus(path, **options)
            texts.announce(next(iter(stream)), source.words.stop_words, "The first batch is")
            return Rows(stream, batches=Stream(lambda: map(Rows, stream)))
    corpus = read_corpus(path, **options)
    texts.announce(corpus, source.words.stop_words)
    return Rows(corpus)


def read_for(
    result: "Fit",
    path: Path,
    form: TableForm,
    text: TextFile,
    encoding: str | None,
    id: str | None,
    weights: str | None = None,
) -> Rows:
    """New data, read as the fitted ones were."""
    if result.model.textual:
        note_unused(vars(form) | {"id": id, "weights": weights}, "the fit is of documents")
        return Rows(texts.read_new_documents(path, encoding, text, result))
    note_unused(vars(text), "the fit is of a table")
    file = tables.open_table(path, form, encoding)
    return tables.rows_for(result, file, file.cells(), id, weights)


def saved_in(path: Path, latest: bool = False) -> Path:
    """The file itself, or a folder's fit. Its checkpoint is the `latest` of the two."""
    if not path.is_dir():
        return path
    whole = path / FIT_FILE
    checkpoint = path / CHECKPOINT_FILE
    return checkpoint if checkpoint.exists() and (latest or not whole.exists()) else whole


def load_fit(path: Path) -> "Fit":
    from ..inference import Fit

    return Fit.load(saved_in(path))

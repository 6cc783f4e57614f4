"""Reading the data, or a saved fit, as the flags ask."""

import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..data import Stream
from ..data.corpus_files import text_files
from ..data.reading import TableFile
from ..data.streams import cells_of, from_file
from . import choosing, tables, texts
from .covariates import covariates_again, covariates_among, require_beside_text
from .flag_values import listed_in, names_in, note_unused, refuse
from .flags import FOR_DOCUMENTS_TOO, Declared, Model, NewSource, Source, TextFile
from .rows import Rows, record_in
from .saving.folders import CHECKPOINT_FILE, FIT_FILE, restore

if TYPE_CHECKING:
    from ..inference import Fit


def read_data(
    path: Path,
    source: Source,
    declared: Declared,
    streamed: bool = False,
    for_text: Model = Model.lda,
) -> tuple[Rows, Declared]:
    """Read a table or a corpus, as the model needs, and choose that model if none was named."""
    of_classes = declared.covariates and not (declared.response or declared.is_regression)
    streamed = streamed and not (source.chosen.concern_classes or of_classes)
    model, table = settled_model(path, source, declared, streamed, for_text)
    declared = replace(declared, model=model)
    if table is None:
        rows = read_documents(path, source, model, streamed, declared.covariates)
        return rows, replace(declared, covariates=None)
    chosen = source.chosen
    if of_classes:
        chosen = choosing.with_class_covariates(chosen, declared)
        declared = replace(declared, covariates=None)
    read = tables.streamed_rows if streamed else tables.rows_to_fit
    return read(*table, chosen, declared), declared


def settled_model(
    path: Path,
    source: Source,
    declared: Declared,
    streamed: bool = False,
    for_text: Model = Model.hdp,
) -> tuple[Model, tuple[TableFile, Any] | None]:
    """Return the model and, unless it is of documents, the file with its cells or their stream."""
    model = declared.model
    table = None
    if model is None and choosing.holds_documents(path, source, declared):
        model = for_text
    if not (model and model.textual):
        file = TableFile(path, **vars(source.table), encoding=source.encoding)
        with warnings.catch_warnings(record=True) as heard:  # of no interest if it is no table
            try:
                cells: Any = from_file(path, lambda: cells_of(file)) if streamed else file.cells()
                table = file, cells
                first = next(iter(cells)) if streamed else cells
                model = model or choosing.model_for(file, first, source, declared) or for_text
            except ValueError:
                if model or not choosing.is_prose(path):
                    raise
                model = for_text
        if not model.textual:
            refuse(vars(source.text) | vars(source.words), model)
            for one in heard:
                warnings.showwarning(one.message, one.category, one.filename, one.lineno)
    if declared.model is None:
        choosing.announce(path, model)
    return model, None if model.textual else table


def read_documents(
    path: Path, source: Source, model: Model, streamed: bool = False, covariates: str | None = None
) -> Rows:
    refuse(vars(source.table) | vars(source.chosen) | FOR_DOCUMENTS_TOO, model)
    file = texts.open_documents(path, source.text, source.words, source.encoding)
    if streamed and path.is_file():
        with suppress(ValueError):  # a format that cannot be streamed is read whole
            stream = Stream.of_corpus(**vars(file))
            texts.announce(next(iter(stream)), source.words.stop_words, "The first batch is")
            note_unused({"categories": source.chosen.categories}, "a stream has no covariates")
            return Rows(stream, batches=Stream(lambda: map(Rows, stream)))
    corpus, others = file.read()
    texts.announce(corpus, source.words.stop_words)
    excluded = listed_in(source.chosen.exclude, list(others))
    require_beside_text(excluded, others, path)
    others = others.drop(columns=excluded)
    related = covariates_among(others, path, covariates, source.chosen.categories)
    return Rows(corpus, covariates=related, adjusted=covariates is not None)


def read_for(
    result: "Fit", path: Path, source: NewSource, weights: str | None = None, resumes: bool = False
) -> Rows:
    """Read new data as the fitted ones were. A fit that `resumes` gets their other columns too."""
    if result.model.textual:
        flags = vars(source.table) | {"id": source.id, "weights": weights}
        note_unused(flags, "the fit is of documents")
        corpus, others = texts.read_new_documents(path, source, result)
        if resumes and (record := record_in(result)):
            return Rows(corpus, covariates=covariates_again(others, path, record))
        return Rows(corpus)
    note_unused(vars(source.text), "the fit is of a table")
    file = TableFile(path, **vars(source.table), encoding=source.encoding)
    return tables.rows_for(result, file, source, weights, resumes)


def files_read(data: Path | None, text: TextFile, stop_words: str | None = None) -> list[Path]:
    """List every file that a command reads, so that none is overwritten."""
    lists = [Path(name) for name in [stop_words, *names_in(stop_words)]] if stop_words else []
    inside = [data / path for path in text_files(data)[0]] if data and data.is_dir() else []
    return [*filter(None, [data, text.vocabulary]), *lists, *inside]


def saved_in(path: Path, latest: bool = False) -> Path:
    """Find a saved fit, given its file or its folder. If `latest`, a checkpoint comes first."""
    restore(path if path.is_dir() else path.parent)
    if not path.is_dir():
        return path
    whole = path / FIT_FILE
    checkpoint = path / CHECKPOINT_FILE
    return checkpoint if checkpoint.exists() and (latest or not whole.exists()) else whole


def load_fit(path: Path) -> "Fit":
    from ..inference import Fit

    return Fit.load(saved_in(path))

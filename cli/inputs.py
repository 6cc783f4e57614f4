"""From flags and files to the data."""

from pathlib import Path
from typing import Any

import pandas as pd

from ..data import read_table
from ..data.table import default_names
from . import texts
from .declaring import refuse
from .flags import Model, Source, TableFile
from .terminal import notify


def read_data(path: Path, source: Source, model: Model) -> Any:
    """A table or a corpus, as the model needs."""
    if not model.textual:
        refuse(vars(source.text) | vars(source.words), model)
        return read_columns(path, source.table.header, source.chosen.columns)
    refuse(vars(source.table) | vars(source.chosen), model)
    corpus = texts.read_documents(path, **vars(source.text), **vars(source.words))
    texts.announce(corpus, source.words.stop_words)
    return corpus


def read_columns(path: Path, header: bool | None, columns: list[str] | None) -> pd.DataFrame:
    """The chosen columns of a file, or by default its numeric ones."""
    frame = read_table(path, header=header)
    named = _with_names(frame)
    if columns:
        return named[_chosen(list(named), columns, path)]
    numeric = named.select_dtypes("number")
    if numeric.shape[1] == 0:
        raise ValueError(f"{path} has no column of numbers. Check that it is a CSV file.")
    if text := [name for name in named if name not in numeric]:
        notify("Note", f"Left out the text column(s) {', '.join(text)}.")
        return numeric
    return frame


def read_new_rows(path: Path, table: TableFile, result: Any) -> pd.DataFrame:
    """A file's rows for a fit, which matches columns by name if it can and else by position."""
    frame = read_table(path, **vars(table))
    named = _with_names(frame)
    return named if set(result.details.bound.columns.names) <= set(named) else frame


def _with_names(frame: pd.DataFrame) -> pd.DataFrame:
    """The columns of a file without a header are x0, x1 and so on."""
    if isinstance(frame.columns[0], str):
        return frame
    return frame.set_axis(default_names(frame.shape[1]), axis="columns")


def _chosen(known: list[str], columns: list[str], path: Path) -> list[str]:
    names = [
        n.strip() for entry in columns for n in ([entry] if entry in known else entry.split(","))
    ]
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"{path} has no column {unknown[0]!r}. Choose from {', '.join(known)}.")
    return names


def names_in(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def load_fit(path: Path) -> Any:
    from ..inference import Fit

    return Fit.load(path / "fit.nc" if path.is_dir() else path)

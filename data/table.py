"""A checked table of numbers with named columns: what every input becomes."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from .advice import TableWarning as TableWarning
from .advice import argument, warn
from .containers import LINE, frame_of_columns, unwrapped
from .corpus import Corpus
from .dates import DURATIONS, counts_days, dated
from .display import listed_names
from .known_labels import KnownLabels
from .levels import MAX_LEVELS, Levels, coded, level_name

Values: TypeAlias = np.ndarray | Corpus
"""The rows of a table, or documents."""


@dataclass(frozen=True)
class Table:
    """float64 values, N rows by D columns; or a `Corpus`, whose columns are its words.

    NaN marks a missing cell, and a column that has `levels` holds positions among them.
    ``named`` is false when the names were made up, so that columns are matched by position.
    ``index`` labels the rows in error messages, and ``inputs`` are the columns in the
    order in which they came. ``known`` holds the classes that some rows are known to have.
    A column in ``dates`` holds years, and its entry is the format in which it was written.
    """

    values: Any
    columns: tuple[str, ...]
    named: bool
    index: pd.Index
    inputs: tuple[str, ...]
    levels: Mapping[str, Levels] = field(default_factory=dict)
    known: KnownLabels | None = None
    is_indexed: bool = False  # whether `index` is that of a user's pandas data
    dates: Mapping[str, str] = field(default_factory=dict)
    is_part: bool = False  # whether other rows of the same data are held out

    @classmethod
    def of_corpus(cls, corpus: Corpus) -> "Table":
        index = pd.RangeIndex(len(corpus), name=corpus.attrs.get("numbering"))
        return cls(corpus, corpus.vocabulary, True, index, ())

    def __len__(self) -> int:
        return len(self.values)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.columns)}

    def select(self, columns: Sequence[str]) -> "Table":
        """Keep the named columns, in that order."""
        if tuple(columns) == self.columns:
            return self
        positions = [self._places[name] for name in columns]
        return replace(self, values=self.values[:, positions], columns=tuple(columns))

    def first(self, count: int) -> "Table":
        """Keep the first `count` columns."""
        return replace(self, values=self.values[:, :count], columns=self.columns[:count])

    def named_or_last(self, name: str) -> "Table":
        """Keep the named column, or the last if the names were made up."""
        place = self.columns.index(name) if self.named and name in self.columns else -1
        return replace(self, values=self.values[:, [place]], columns=(self.columns[place],))

    def take(self, rows: np.ndarray) -> "Table":
        """Keep the rows at the given positions."""
        known = self.known and self.known[rows]
        return replace(self, values=self.values[rows], index=self.index[rows], known=known)

    def frame(self) -> pd.DataFrame:
        """Return the table as a frame, with levels in place of their positions."""
        frame = pd.DataFrame(self.values, self.index, self.columns, copy=False)
        for name in set(self.levels) & set(self.columns):
            codes = frame[name].fillna(-1).astype(int)
            frame[name] = pd.Categorical.from_codes(codes, self.levels[name])
        return frame

    def require(self, valid: np.ndarray, complaint: str) -> None:
        """Raise an error that names the first cell that is there and not `valid`."""
        if not valid.all() and (wrong := ~valid & ~np.isnan(self.values)).any():
            row, column = np.unravel_index(np.argmax(wrong), wrong.shape)
            where = place(self.index, int(row), self.columns[column])
            raise ValueError(f"{where}: {self.values[row, column]:.15g} {complaint}")

    def require_complete(self, columns: Sequence[str], reason: str) -> None:
        """Raise an error that names the first missing cell of these columns."""
        if columns and has_missing(values := self.select(columns).values):
            row, column = np.argwhere(np.isnan(values))[0]
            raise ValueError(
                f"{place(self.index, row, columns[column])} is missing, and {reason}. Fill it in, "
                "or leave the row or the column out."
            )

    def require_counts(self) -> None:
        """Raise an error that names the first negative or fractional cell."""
        self.require(
            (self.values >= 0) & (self.values == np.floor(self.values)),
            "is not a count. Counts are whole numbers from 0 up: correct the cell, leave the "
            "column out, or use a Gaussian model.",
        )


def concatenated(parts: Sequence[Any]) -> Values:
    """Join rows end to end, or the counts of documents that have one vocabulary."""
    if not isinstance(parts[0], Corpus):
        return np.concatenate(parts)
    return Corpus(sparse.vstack([part.counts for part in parts]), parts[0].vocabulary)


def counting_weights(weight: np.ndarray | None, blank: np.ndarray | None) -> np.ndarray | None:
    """Give each blank row a weight of 0. None still means that every row counts once."""
    if blank is None or not blank.any():
        return weight
    return ~blank * (1.0 if weight is None else weight)


def has_missing(values: Any) -> bool:
    """Say whether an array on the host has a missing cell."""
    return isinstance(values, np.ndarray) and values.size > 0 and bool(np.isnan(values.min()))


def default_names(num_columns: int) -> tuple[str, ...]:
    """Make up names for columns that came without any."""
    return tuple(f"x{position}" for position in range(num_columns))


def as_table(
    data: Any,
    columns: Sequence[str] | None = None,
    by_name: bool = True,
    levels: Mapping[str, Levels | None] | None = None,
    blank_unknown: bool = False,
    ids: Sequence[str] = (),
    dates: Mapping[str, str] | None = None,
) -> Table:
    """Check `data` and convert it. A vector is one column.

    With `columns`, the result has exactly those: matched by name where `data` has names and
    `by_name` is true, and by position otherwise. The columns in `levels` hold categories, which
    are found from the data where the entry is None. A cell that is not among them is an error or,
    with `blank_unknown`, missing. The columns in `ids` only say which rows go together.
    Those in `dates` become years, and are read in their entry's format if that suits them.
    """
    frame, named = as_frame(data)
    if columns is not None:
        frame = _match(frame, tuple(columns), named and by_name)
    if 0 in frame.shape:
        raise ValueError(
            f"The data have {frame.shape[0]} rows and {frame.shape[1]} columns. "
            "Give at least one of each."
        )
    frame = frame.copy(deep=False)
    used_levels = {}
    names = tuple(frame.columns)
    for name, known in (levels or {}).items():
        frame[name], used_levels[name] = _positions(frame[name], known, not named, blank_unknown)
    for name in (name for name in ids if not _holds_exact_numbers(frame[name])):
        frame[name], used_levels[name] = _by_first_appearance(frame[name])
    formats = {}
    for name, form in (dates or {}).items():
        frame[name], formats[name] = _years(frame[name], form)
    table = Table(_numbers(frame), names, named, frame.index, names, used_levels, dates=formats)
    if not np.isfinite([table.values.min(), table.values.max()]).all():
        table.require(np.isfinite(table.values), "is not finite. Correct the cell, or empty it.")
    return table


def _years(cells: pd.Series, form: str) -> tuple[Any, str]:
    """Convert dates to years, and give their format. Numbers of up to four digits are years."""
    is_numeric = cells.dtype.kind in "iuf"
    if cells.isna().all() or (is_numeric and cells.abs().max() < 10_000):
        return cells, form
    if (cells.dtype.kind == "m") != (form == DURATIONS):
        fitted = DURATIONS if form == DURATIONS else "dates"
        raise ValueError(f"Column {cells.name!r} was fitted as {fitted}. Give those, or years.")
    reading = dated(cells, form) if not is_numeric or counts_days(cells) else None
    if not reading:
        raise ValueError(
            f"Column {cells.name!r} holds dates, but not all are valid and written in one way. "
            "Write them as in 2024-01-31, or take them as categories with "
            f"{argument('levels=', '--categories')}."
        )
    return reading


def _holds_exact_numbers(cells: pd.Series) -> bool:
    return cells.dtype.kind in "iuf" and not (cells.abs() >= 2**53).any()


def _by_first_appearance(cells: pd.Series) -> tuple[np.ndarray, Levels]:
    codes, distinct = pd.factorize(cells)
    names = np.array([level_name(one) or None for one in distinct] + [None], object)
    places, levels = pd.factorize(names)
    return np.where(places < 0, np.nan, places)[codes], tuple(levels)


def _positions(
    cells: pd.Series, known: Levels | None, in_array: bool, blank_unknown: bool
) -> tuple[np.ndarray, Levels]:
    positions, levels = coded(cells, known, in_array)
    if (unknown := positions < 0).any():
        row = int(unknown.argmax())
        cause = (
            f"{place(cells.index, row, cells.name)}: {str(cells.iloc[row])!r} is not among the "
            f"levels {', '.join(levels[:10])}{', ...' * (len(levels) > 10)}."
        )
        if not blank_unknown:
            raise ValueError(f"{cause} Correct the cell, or empty it.")
        remedy = argument(
            "list every level in Categorical(levels=...)", "fit a file that has every level"
        )
        warn(
            f"{cause} {unknown.sum():,} such cell(s) were scored as missing. To have them count, "
            f"{remedy}."
        )
        positions = np.where(unknown, np.nan, positions)
    if len(levels) > MAX_LEVELS:
        raise ValueError(
            f"Column {cells.name!r} has {len(levels):,} levels, and the limit is {MAX_LEVELS:,}. "
            "Group them, or leave the column out."
        )
    return positions, levels


def as_frame(data: Any) -> tuple[pd.DataFrame, bool]:
    """Return the data as a frame with text for column names, and whether those are the user's."""
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        raise TypeError(f"Expected a table, not the path {str(data)!r}. Call read_table on it.")
    if isinstance(data, Corpus):
        raise TypeError("This model takes a table. Fit documents with LDA or MultinomialMixture.")
    if isinstance(data, Table):
        # In the order in which they came, since they may be matched by position.
        whole = set(data.inputs) == set(data.columns)
        return (data.select(data.inputs) if whole else data).frame(), data.named
    data = unwrapped(data)
    if isinstance(data, pd.Series):
        data = data.to_frame()
    elif isinstance(data, Mapping):
        data = frame_of_columns(data)
    elif isinstance(data, list) and data and isinstance(data[0], Mapping):
        data = pd.DataFrame(data)
    elif not isinstance(data, pd.DataFrame):
        data = pd.DataFrame(_as_matrix(data), copy=False)
    names, named = column_names(data)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"The column name {repeated[0]!r} is repeated. Rename one of them.")
    frame = data.copy(deep=False)
    frame.columns = names
    return frame, named


def column_names(frame: pd.DataFrame) -> tuple[tuple[str, ...], bool]:
    """Return the columns' names as text, and whether they are the user's."""
    named = not frame.columns.equals(pd.RangeIndex(frame.shape[1]))
    return tuple(map(str, frame.columns)) if named else default_names(frame.shape[1]), named


def in_pandas(data: Any) -> pd.DataFrame:
    """Return the data as a frame, whose columns are numbered if they came without names."""
    frame, named = as_frame(data)
    return frame if named else frame.set_axis(range(frame.shape[1]), axis="columns")


def _as_matrix(data: Any) -> np.ndarray:
    if sparse.issparse(data):
        raise TypeError("This model takes a dense table, not a sparse one. Call toarray on it.")
    try:
        array = np.asarray(data)
        if array.dtype.kind in "US":  # among text, NumPy would spell out the numbers too
            array = np.array(data, dtype=object)
    except ValueError:
        raise ValueError("The rows differ in length. Give each row every column.") from None
    if array.ndim not in (1, 2):
        raise ValueError(
            f"The data have shape {array.shape}. Give a vector, or a table of rows by columns."
        )
    return array[:, None] if array.ndim == 1 else array


def _match(frame: pd.DataFrame, columns: tuple[str, ...], by_name: bool) -> pd.DataFrame:
    wanted = listed_names(map(repr, columns))
    if by_name:
        if absent := [name for name in columns if name not in frame.columns]:
            raise ValueError(f"The data have no column {absent[0]!r}. Give the columns {wanted}.")
        return frame[list(columns)]
    if frame.shape[1] != len(columns):
        raise ValueError(
            f"The data have {frame.shape[1]} column(s), not {len(columns)}. "
            f"Give a table of rows with the columns {wanted}."
        )
    return frame.set_axis(columns, axis="columns")


def _numbers(frame: pd.DataFrame) -> np.ndarray:
    for name in [name for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]:
        cells = frame[name]
        try:
            numbers = cells.astype(object).where(cells.notna(), np.nan).astype(np.float64)
        except (TypeError, ValueError):
            numbers = pd.to_numeric(cells.astype(str), errors="coerce")
        is_word = (numbers.isna() & cells.notna()).to_numpy()
        if is_word.any():
            row = int(is_word.argmax())
            raise ValueError(
                f"{place(frame.index, row, name)}: {str(cells.iloc[row])!r} is not a number. "
                "Correct the cell, leave the column out, or model it with "
                f"{argument('Categorical', '--model mixed or categorical')}."
            )
        frame[name] = numbers
    return frame.astype(np.float64).to_numpy()


def place(index: pd.Index, row: int, column: object) -> str:
    """Say where a cell is: by its line if it was read from a file, and otherwise by its row."""
    return f"{'Line' if index.name == LINE else 'Row'} {index[row]}, column {column!r}"

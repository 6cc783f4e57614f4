"""From a table's file and the flags to the columns that are fitted, and the rows' names."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..data.known_labels import KnownLabels
from ..data.parsing import numerals
from ..data.reading import TableFile, names_of
from ..data.roles import Role, is_id_name, roles_of
from ..data.streams import Stream, cells_of, from_file
from ..data.table import as_table
from .classes import ClassColumns, known_labels_in, with_covariates
from .declaring import Found, listed_in, names_in
from .flags import Declared, Model, TableColumns, TableForm
from .terminal import notify

if TYPE_CHECKING:
    from ..inference import Fit


@dataclass(frozen=True)
class Rows:
    """What is to be fitted or predicted: a frame or a corpus."""

    data: Any
    names: pd.Series | None = None  # which memberships.csv carries
    weight: np.ndarray | None = None
    kinds: dict[str, list[str]] = field(default_factory=dict)
    batches: Stream | None = None  # of `Rows`, if the data are a stream
    left_out: pd.DataFrame = field(default_factory=pd.DataFrame)  # by which the report describes
    classes: ClassColumns = field(default_factory=ClassColumns)
    known: pd.Series | None = None
    outcomes: pd.DataFrame = field(default_factory=pd.DataFrame)
    covariates: pd.DataFrame = field(default_factory=pd.DataFrame)  # of documents
    adjusted: bool = False  # whether their effects are for each other
    num_dropped: int = 0  # for a missing covariate. The rest then have names

    @property
    def found(self) -> Found:
        known = None if self.known is None else KnownLabels.of(self.known, len(self.known))
        count = 1 + int(known.numbers.max()) if known else 0
        return Found(self.kinds, self.classes.covariates, self.classes.groups, count)


@dataclass(frozen=True)
class Choice:
    """What becomes of each of a file's columns."""

    frame: pd.DataFrame  # those that were read
    used: list[str]
    left_out: dict[str, str]  # with what they hold
    id: str | None
    weights: str | None
    categories: list[str]
    roles: dict[str, Role]  # of those that were read
    classes: ClassColumns
    aside: dict[str, str]  # the columns of `classes`, with their flags


def open_table(path: Path, form: TableForm, encoding: str | None) -> TableFile:
    return TableFile(path, **vars(form), encoding=encoding)


def choose(
    file: TableFile,
    cells: pd.DataFrame,
    flags: TableColumns,
    declared: Declared,
    may_be_empty: bool = False,
) -> Choice:
    known = list(names_of(cells))
    asked = listed_in(flags.columns, known)
    classes = ClassColumns.of(flags, known)
    given = _with_roles(file, cells, declared)
    others = [(name, "--columns") for name in asked] + [(flags.weights, "--weights")]
    others += [(n, "--response" if n == declared.response else "--covariates") for n in given]
    aside = classes.flags_of(others)
    every_category = listed_in(flags.categories, known)
    categories = [name for name in every_category if name not in aside or name in given]
    is_regression = bool(declared.model and declared.model.is_regression)
    if categories and not (is_regression or declared.model in (Model.mixed, Model.categorical)):
        raise ValueError(
            "--categories applies to --model mixed or categorical, to a regression, or to "
            "--class-covariates or --outcomes. Use one of those."
        )
    # Under --model regression, a column of categories is a covariate only if a flag names it.
    takes_levels = declared.model in (Model.mixed, Model.categorical) or (
        is_regression and declared.model != Model.regression
    )
    if declared.covariates is not None:
        asked = given
    needed = [*given, *categories, *filter(None, [flags.weights]), *aside]
    ids = (
        [flags.id] if flags.id else [n for n in known if is_id_name(n) and n not in asked + needed]
    )
    wanted = list(dict.fromkeys((asked or known) + needed + ids))
    # Categories are text where they must be, so that a column such as 1, 2, 3+ is no error.
    text = ids + (wanted if declared.model == Model.categorical and asked else categories)
    text = [name for name in text if name != flags.weights and name not in aside]
    text += [*every_category, *filter(None, [classes.groups])]
    frame = file.typed(cells, wanted, [name for name in text if name != flags.weights])
    frame = with_categories(frame, [n for n in every_category if is_regression or n in aside])
    roles = roles_of(frame, counted=flags.weights is not None) | dict.fromkeys(ids, Role.ids)
    suited = (Role.numbers, Role.categories) if takes_levels else (Role.numbers,)
    used = asked or [name for name in wanted if roles[name] in suited or name in needed]
    used = [name for name in used if name not in aside]
    used = [name for name in dict.fromkeys(used + given + categories) if name != flags.weights]
    if not used and not may_be_empty:
        raise ValueError(
            f"{file.path} has no column that --model {declared.model} can take. See what was read "
            "with mixzoo inspect, and choose with --columns or --model."
        )
    spare = [name for name in known if name not in (*used, *aside, flags.weights)]
    naming = (
        name for role in (Role.ids, Role.row_numbers) for name in spare if roles.get(name) == role
    )
    chooser = "--columns" if declared.covariates is None else "--covariates"
    left_out = {name: f"not in {chooser}" if asked else roles[name].value for name in spare}
    return Choice(
        frame,
        used,
        left_out,
        flags.id or next(iter(ids), classes.groups or next(naming, None)),
        flags.weights,
        categories,
        roles,
        classes,
        aside,
    )


def _with_roles(file: TableFile, cells: pd.DataFrame, declared: Declared) -> list[str]:
    """The columns that the model's flags name."""
    lists = (names_in(text) for text in (declared.covariates, declared.shared) if text)
    trials = None if (declared.trials or "").isdecimal() else declared.trials
    named = [declared.response, *(name for own in lists for name in own), declared.exposure, trials]
    found = list(dict.fromkeys(filter(None, named)))
    file.require(cells, found)
    return found


def with_categories(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """A regression would take numerals for numbers. Their levels are in the order of those."""
    for name in (name for name in names if not isinstance(frame[name].dtype, pd.CategoricalDtype)):
        levels = frame[name].dropna().unique()
        numbers = pd.to_numeric(pd.Series(levels), errors="coerce")
        order = pd.DataFrame({"number": numbers, "text": levels.astype(str)})
        ordered = levels[order.sort_values(["number", "text"]).index]
        frame = frame.assign(**{name: pd.Categorical(frame[name], ordered)})
    return frame


def rows_to_fit(
    file: TableFile, cells: pd.DataFrame, flags: TableColumns, declared: Declared
) -> Rows:
    choice = choose(file, cells, flags, declared)
    announce(file, cells, choice, flags)
    classes = choice.classes
    covariates = classes.covariates
    if flags.drop_missing_covariates and declared.model and declared.model.is_regression:
        covariates = list(
            dict.fromkeys(covariates + [n for n in choice.used if n != declared.response])
        )
    kept = with_covariates(choice.frame, covariates, bool(flags.drop_missing_covariates))
    names = _kept_names(cells, choice.id, kept)
    if not kept.all():
        cells = cells[kept]
        choice = replace(choice, frame=choice.frame[kept])
    data = choice.frame[list(dict.fromkeys(choice.used + classes.in_model))]
    rows = Rows(
        data,
        names,
        weights_in(choice.frame, choice.weights),
        kinds_in(choice, declared),
        left_out=_left_out(file, cells, choice),
        classes=classes,
        known=known_labels_in(choice.frame[name]) if (name := classes.known_labels) else None,
        outcomes=choice.frame[classes.outcomes],
        num_dropped=int((~kept).sum()),
    )
    if choice.used == list(names_of(cells)) and not rows.kinds:  # names may be positions
        data.columns = cells.columns
    return rows


def _left_out(file: TableFile, cells: pd.DataFrame, choice: Choice) -> pd.DataFrame:
    """Those that --columns left unread may hold anything, and are no reason to fail or warn."""
    from ..diagnostics.reporting.tables import MAX_LEFT_OUT, describable

    found = pd.DataFrame(index=choice.frame.index)
    for name in (name for name in choice.left_out if name != choice.id):
        with warnings.catch_warnings(), suppress(ValueError):
            warnings.simplefilter("ignore")
            own = (
                choice.frame[[name]]
                if name in choice.frame
                else copy.deepcopy(file).typed(cells, [name])
            )
            found = pd.concat([found, describable(own)], axis=1)
        if found.shape[1] == MAX_LEFT_OUT:
            break
    return found


def blocks_of(file: TableFile) -> Stream:
    return from_file(file.path, lambda: cells_of(file))


def streamed_rows(
    file: TableFile, first: pd.DataFrame, flags: TableColumns, declared: Declared
) -> Rows:
    """The first block settles what each column is."""
    blocks = blocks_of(file)
    choice = choose(file, first, flags, declared)
    announce(file, first, choice, flags)
    covariates = choice.categories * bool(declared.model and declared.model.is_regression)

    def batches() -> Iterator[Rows]:
        for cells in blocks:
            names = None if choice.id is None else row_names(cells, choice.id)
            typed = file.typed(cells, choice.used, covariates)
            yield Rows(with_categories(typed, covariates), names)

    data = Stream(lambda: (rows.data for rows in batches()))
    return Rows(data, kinds=kinds_in(choice, declared), batches=Stream(batches))


def announce(file: TableFile, cells: pd.DataFrame, choice: Choice, flags: TableColumns) -> None:
    _announce_form(file, cells, always=not isinstance(cells.columns[0], str))
    if (
        choice.left_out
        and not flags.columns
        and "not in --covariates" not in choice.left_out.values()
    ):
        listed = ", ".join(f"{name} ({role})" for name, role in choice.left_out.items())
        hint = ", and --model mixed takes categories" * (
            Role.categories in choice.left_out.values()
        )
        hint += ". --text-column fits the topics of a text" * (
            Role.text in choice.left_out.values()
        )
        notify("Note", f"Left out of the model: {listed}. --columns chooses{hint}.")


def _announce_form(file: TableFile, cells: pd.DataFrame, always: bool = False) -> None:
    if always or (file.types and file.types.remarks()):
        notify("Note", f"Read {file.path} as {file.form(cells)}.")


def kinds_in(choice: Choice, declared: Declared) -> dict[str, list[str]]:
    if declared.model != Model.mixed:
        return {}
    from ..models.families.guessing import kinds_of

    return kinds_of(choice.frame[choice.used], choice.categories)


def weights_in(frame: pd.DataFrame, column: str | None) -> np.ndarray | None:
    if column is None:
        return None
    table = as_table(frame[[column]])
    table.require_complete(table.columns, "it is the row's weight")
    table.require(table.values >= 0, "cannot be a weight. Give numbers from 0 up.")
    return table.values[:, 0]


def row_names(cells: pd.DataFrame, column: str | None) -> pd.Series | None:
    """The id as it was written; or the line, if empty lines put the rows out of step with those."""
    if column is not None:
        names = cells.iloc[:, names_of(cells).index(column)].rename(column)
        return names.astype(object).where(names.notna(), "").map(str)
    if cells.index[-1] - cells.index[0] >= len(cells):
        return _lines(cells)
    return None


def _kept_names(cells: pd.DataFrame, column: str | None, kept: pd.Series) -> pd.Series | None:
    names = row_names(cells, column)
    return names if kept.all() else (_lines(cells) if names is None else names)[kept]


def _lines(cells: pd.DataFrame) -> pd.Series:
    return cells.index.to_series(name=cells.index.name or "row").map(str)


def rows_for(
    result: "Fit",
    file: TableFile,
    cells: pd.DataFrame,
    id: str | None,
    weights: str | None = None,
    may_drop: bool = False,
) -> Rows:
    """A file's rows for a fit, which matches columns by name if it can and else by position."""
    from ..inference.inspection import about

    known = names_of(cells)
    fitted = list(about(result).inputs)
    carried = result.idata.children.get("row_names")
    ids = [carried.attrs["column"]] if carried else []
    id = id or next(
        (n for n in [*ids, *filter(is_id_name, known)] if n in known and n not in fitted), None
    )
    id = id or next((name for name in result.model.id_columns if name in known), None)
    if id is not None:
        file.require(cells, [id])
    if about(result).columns.label_names:
        file.require(cells, fitted)
    if not set(fitted) <= set(known):
        data = file.typed(cells)
        _announce_form(file, cells)
        return Rows(
            data if id is None else data.drop(columns=cells.columns[known.index(id)]),
            row_names(cells, id),
        )
    levels = result.model.used_levels(about(result).columns.all_names)
    text = [name for name, own in levels.items() if not all(map(numerals.is_number, own))]
    text += result.model.id_columns
    frame = file.typed(cells, [*fitted, *filter(None, [weights])], text)
    _announce_form(file, cells)
    columns = about(result).columns
    given = columns.names[columns.num_features :] * may_drop
    covariates = list(dict.fromkeys(result.model.weights.covariate_names + given))
    kept = with_covariates(frame, covariates, may_drop)
    frame = frame[kept]
    names = _kept_names(cells, id, kept)
    return Rows(frame[fitted], names, weights_in(frame, weights), num_dropped=int((~kept).sum()))


def overview(choice: Choice, read: pd.DataFrame) -> pd.DataFrame:
    """One row of text for each column."""
    rows = {}
    for name in names_of(read):
        use = "weights" if name == choice.weights else "fitted"
        use = choice.aside.get(name, use)
        use = f"left out: {choice.left_out[name]}" if name in choice.left_out else use
        rows[name] = {"use": use + ", carried along" * (name == choice.id)}
        if name in choice.frame:
            cells = choice.frame[name].dropna()
            distinct = (cells.astype(str) if cells.dtype == object else cells).nunique()
            rows[name] |= {
                "missing": f"{len(choice.frame) - len(cells):,}",
                "distinct": f"{distinct:,}",
                "values": _gist(cells),
            }
    return pd.DataFrame.from_dict(rows, "index").fillna("").rename_axis("column")


def _gist(cells: pd.Series) -> str:
    if cells.dtype.kind in "iuf" and len(cells):
        return f"{cells.min():.10g} to {cells.max():.10g}"
    first = cells.iloc[:1000].astype(str).unique()
    return ", ".join(one[:20] for one in first[:3]) + ", ..." * (len(first) > 3)

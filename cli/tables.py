"""Choosing which columns of a table's file are fitted, and which names its rows."""

import copy
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..data.advice import warn
from ..data.containers import LINE
from ..data.display import listed_names, shortened
from ..data.levels import level_name
from ..data.parsing import numerals
from ..data.reading import TableFile, names_of
from ..data.roles import Role, is_id_name, roles_of
from ..data.streams import Stream
from ..data.table import as_table
from .classes import class_columns, known_labels_in, with_covariates
from .flag_values import listed_in, names_in
from .flags import Declared, Model, NewSource, TableColumns
from .rows import Rows, record_in
from .terminal import notify

if TYPE_CHECKING:
    from ..inference import Fit


_MOST_DESCRIBED = 200  # columns outside --columns, among which an id and descriptions are sought
_EXCLUDED = "--exclude"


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
    aside: dict[str, str]  # the class covariates, groups, labels and outcomes, with their flags

    def named_by(self, flag: str) -> list[str]:
        return [name for name in self.aside if self.aside[name] == flag]


def choose(
    file: TableFile,
    cells: pd.DataFrame,
    flags: TableColumns,
    declared: Declared,
    may_be_empty: bool = False,
) -> Choice:
    known = list(names_of(cells))
    asked = listed_in(flags.columns, known)
    given = _with_roles(file, cells, declared)
    excluded = dict.fromkeys(listed_in(flags.exclude, known))
    file.require(cells, list(excluded))
    others = [(name, "--columns") for name in asked] + [(flags.weights, "--weights")]
    others += [(n, "--response" if n == declared.response else "--covariates") for n in given]
    aside = class_columns(flags, known, others)
    every_category = listed_in(flags.categories, known)
    categories = [name for name in every_category if name not in aside or name in given]
    is_regression = declared.is_regression
    takes_items = declared.model in (Model.mixed, Model.categorical)
    if categories and not (is_regression or takes_items):
        raise ValueError(
            "--categories applies to --model mixed or categorical, to a regression, or to "
            "--class-covariates or --outcomes. Use one of those."
        )
    # Under --model regression, a column of categories is a covariate only if a flag names it.
    takes_levels = takes_items or (is_regression and declared.model != Model.regression)
    numbers = [declared.response, declared.trials, declared.exposure, flags.weights]
    _read_as_codes(file, numbers + asked * (not (takes_items or is_regression)))
    if declared.covariates is not None:
        asked = given
    needed = dict.fromkeys([*given, *categories, *filter(None, [flags.weights]), *aside])
    named = {*asked, *needed}
    if both := [name for name in excluded if name in named or name == flags.id]:
        raise ValueError(f"--exclude and another flag both name {both[0]!r}. Give it one role.")
    known = [name for name in known if name not in excluded]
    ids = [flags.id] if flags.id else [n for n in known if is_id_name(n) and n not in named]
    wanted = list(dict.fromkeys([*(asked or known), *needed, *ids]))
    # Categories are text where they must be, so that a column such as 1, 2, 3+ is no error.
    text = ids + (wanted if declared.model == Model.categorical and asked else categories)
    text = [name for name in text if name != flags.weights and name not in aside]
    text += [*every_category, *filter(None, [flags.groups])]
    frame = file.typed(cells, wanted, [name for name in text if name != flags.weights])
    frame = with_categories(frame, [n for n in every_category if is_regression or n in aside])
    counted = flags.weights is not None
    roles = roles_of(frame, counted) | dict.fromkeys(ids, Role.ids)
    if unread := [name for name in known if name not in roles][:_MOST_DESCRIBED]:
        frame = pd.concat([frame, _readable(file, cells, unread)], axis=1)
        roles = roles_of(frame, counted) | roles
    if file.codebook.weights in roles and file.codebook.weights not in named:
        roles[str(file.codebook.weights)] = Role.weights
    suited = (Role.numbers, Role.categories) if takes_levels else (Role.numbers,)
    used = asked or [name for name in wanted if roles[name] in suited or name in needed]
    used = [name for name in used if name not in aside]
    used = [name for name in dict.fromkeys(used + given + categories) if name != flags.weights]
    if not used and not may_be_empty:
        raise ValueError(
            f"{file.path} has no column that --model {declared.model} can take. See what was read "
            "with mixzoo inspect, and choose with --columns or --model."
        )
    taken = {*used, *aside, flags.weights}
    spare = [name for name in known if name not in taken]
    naming = (
        name for role in (Role.ids, Role.row_numbers) for name in spare if roles.get(name) == role
    )
    chooser = "--columns" if declared.covariates is None else "--covariates"
    left_out = {name: f"not in {chooser}" if asked else roles[name].value for name in spare}
    return Choice(
        frame,
        used,
        left_out | dict.fromkeys(excluded, _EXCLUDED),
        flags.id or next(iter(ids), flags.groups or next(naming, None)),
        flags.weights,
        categories,
        roles,
        aside,
    )


def _read_as_codes(file: TableFile, names: Iterable[str | None]) -> None:
    """Have columns with value labels read as their codes, because the model needs numbers."""
    for name in (name for name in names if name and name not in file.codes):
        if labels := file.codebook.whole.get(name):
            pairs = (f"{level_name(code)} = {label}" for code, label in labels.items())
            warn(f"Column {name!r} was read as its codes: {listed_names(pairs)}.")
        if labels or name in file.codebook.strings:
            file.codes.append(name)


def _readable(
    file: TableFile, cells: pd.DataFrame, names: list[str], categories: Sequence[str] = ()
) -> pd.DataFrame:
    """Read the columns that can be read. Those outside the model are no reason to fail or warn."""

    def typed(some: list[str]) -> pd.DataFrame:
        as_levels = [name for name in some if name in categories]
        return with_categories(copy.deepcopy(file).typed(cells, some, as_levels), as_levels)

    parts = [pd.DataFrame(index=cells.index)]
    with warnings.catch_warnings(action="ignore"):
        with suppress(ValueError):
            return typed(names) if names else parts[0]
        for name in names:
            with suppress(ValueError):
                parts.append(typed([name]))
    return pd.concat(parts, axis=1)


def _with_roles(file: TableFile, cells: pd.DataFrame, declared: Declared) -> list[str]:
    """List the columns that the model's flags name."""
    listed = [n for text in (declared.covariates, declared.shared) if text for n in names_in(text)]
    trials = None if (declared.trials or "").isdecimal() else declared.trials
    named = [declared.response, *listed, declared.exposure, trials]
    distinct = list(dict.fromkeys(filter(None, named)))
    file.require(cells, distinct)
    return distinct


def with_categories(frame: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """Make these columns categorical, lest numerals pass for numbers. They sort by value."""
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
    class_covariates = covariates = choice.named_by("--class-covariates")
    if flags.drop_missing_covariates and declared.is_regression:
        regressors = [name for name in choice.used if name != declared.response]
        covariates = list(dict.fromkeys(covariates + regressors))
    kept = with_covariates(choice.frame, covariates, bool(flags.drop_missing_covariates))
    if not kept.all():
        choice = replace(choice, frame=choice.frame[kept])
    in_model = choice.used + class_covariates + choice.named_by("--groups")
    data = choice.frame[list(dict.fromkeys(in_model))]
    rows = Rows(
        data,
        row_names(cells, choice.id, kept),
        row_names(cells, flags.id or flags.groups, kept),
        weights_in(choice.frame, choice.weights),
        kinds_in(choice, declared),
        left_out=_left_out(choice),
        class_covariates=class_covariates,
        groups=flags.groups,
        known=known_labels_in(choice.frame[name]) if (name := flags.known_labels) else None,
        outcomes=choice.frame[choice.named_by("--outcomes")],
        num_dropped=int((~kept).sum()),
    )
    if choice.used == list(names_of(cells)) and not rows.kinds:  # names may be positions
        data.columns = cells.columns
    return rows


def _left_out(choice: Choice) -> pd.DataFrame:
    from ..diagnostics.reporting.tables import DESCRIBABLE, MAX_LEFT_OUT

    names = [name for name in choice.left_out if choice.roles.get(name) in DESCRIBABLE]
    return choice.frame[names[:MAX_LEFT_OUT]]


def streamed_rows(file: TableFile, blocks: Stream, flags: TableColumns, declared: Declared) -> Rows:
    """Stream a table's rows. The first block settles what each column is."""
    first = next(iter(blocks))
    choice = choose(file, first, flags, declared)
    announce(file, first, choice, flags)
    covariates = choice.categories * declared.is_regression

    def batches() -> Iterator[Rows]:
        for cells in blocks:
            names = None if choice.id is None else row_names(cells, choice.id)
            typed = file.typed(cells, choice.used, covariates)
            yield Rows(with_categories(typed, covariates), names)

    data = Stream(lambda: (rows.data for rows in batches()))
    return Rows(data, kinds=kinds_in(choice, declared), batches=Stream(batches))


def announce(file: TableFile, cells: pd.DataFrame, choice: Choice, flags: TableColumns) -> None:
    _announce_form(file, cells, always=not isinstance(cells.columns[0], str))
    if file.weights_remark and not flags.weights:
        notify("Note", file.weights_remark)
    left_out = {name: role for name, role in choice.left_out.items() if role != _EXCLUDED}
    roles = set(left_out.values())
    if left_out and not flags.columns and "not in --covariates" not in roles:
        pairs = (f"{shortened(name, 40)} ({role})" for name, role in left_out.items())
        hint = ", and --model mixed takes categories" * (Role.categories in roles)
        hint += ". --text-column fits the topics of a text" * (Role.text in roles)
        notify("Note", f"Left out of the model: {listed_names(pairs)}. --columns chooses{hint}.")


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


def row_names(
    cells: pd.DataFrame, column: str | None, kept: pd.Series | slice = slice(None)
) -> pd.Series | None:
    """Name the `kept` rows by their ids as written, or by line if any line is passed over."""
    if column is not None:
        names = cells.iloc[:, names_of(cells).index(column)].rename(column)[kept]
        return names.astype(object).where(names.notna(), "").map(str)
    lines = cells.index.to_series(name=LINE if cells.index.name == LINE else "row")[kept]
    return lines.map(str) if cells.index[-1] - cells.index[0] >= len(lines) else None


def rows_for(
    result: "Fit", file: TableFile, source: NewSource, weights: str | None, resumes: bool
) -> Rows:
    """Read a file's rows for a fit, which matches columns by name if it can and else by position.

    A fit that `resumes` also gets the other columns that it had.
    """
    from ..diagnostics.reporting.tables import saved_names
    from ..inference.inspection import about

    cells = file.cells()
    record = record_in(result)
    may_drop = bool(source.drop_missing_covariates)
    columns = about(result).columns
    fitted = list(about(result).inputs)
    known = dict.fromkeys(names_of(cells))
    saved = saved_names(result)
    saved_id = None if saved is None else saved.name
    named = [source.id, saved_id, *result.model.id_columns]
    # An id that a resumed fit did not carry may have been excluded.
    by_name = [] if resumes and record else [name for name in known if is_id_name(name)]
    ids = [record and record.id, saved_id, *by_name]
    id = source.id or next((str(one) for one in ids if one in known and one not in fitted), None)
    id = id or next((name for name in result.model.id_columns if name in known), None)
    if id is not None:
        file.require(cells, [id])
    if columns.label_names:
        file.require(cells, fitted)
    if not set(fitted) <= set(known):
        data = file.typed(cells)
        _announce_form(file, cells)
        if id is not None:
            data = data.drop(columns=cells.columns[list(known).index(id)])
        return Rows(data, row_names(cells, id))
    levels = result.model.used_levels(columns.all_names)
    text = [name for name, names in levels.items() if not all(map(numerals.is_number, names))]
    text += result.model.id_columns
    numbers = {*fitted} - {*levels, *text, *columns.dates}
    _read_as_codes(file, [name for name in fitted if name in numbers] + [weights])
    frame = file.typed(cells, [*fitted, *filter(None, [weights])], text)
    _announce_form(file, cells)
    given = columns.names[columns.num_features :] * may_drop
    covariates = list(dict.fromkeys(result.model.weights.covariate_names + given))
    kept = with_covariates(frame, covariates, may_drop)
    frame = frame[kept]
    rows = Rows(
        frame[fitted],
        row_names(cells, id, kept),
        row_names(cells, next((name for name in named if name in known), None), kept),
        weights_in(frame, weights),
        num_dropped=int((~kept).sum()),
    )
    if not (resumes and record):
        return rows
    left_out, outcomes = (
        _readable(file, cells, [name for name in names if name in known], record.categories)[kept]
        for names in (record.left_out, record.outcomes)
    )
    return replace(rows, left_out=left_out, outcomes=outcomes)


def overview(choice: Choice, read: pd.DataFrame) -> pd.DataFrame:
    """Describe each column in one row of text."""
    rows = {}
    for name in names_of(read):
        use = "weights" if name == choice.weights else "fitted"
        use = choice.aside.get(name, use)
        use = f"left out: {choice.left_out[name]}" if name in choice.left_out else use
        rows[name] = [use + ", carried along" * (name == choice.id), "", "", ""]
    for name, column in choice.frame.items():
        cells = column.array.dropna()
        is_numeric = cells.dtype.kind in "iuf" and len(cells) > 0
        texts = () if is_numeric else list(map(str, cells.tolist()))
        distinct = pd.unique(np.asarray(cells) if is_numeric else np.array(texts, object))
        if is_numeric:
            gist = f"{distinct.min():.10g} to {distinct.max():.10g}"
        else:
            gist = ", ".join(one[:20] for one in distinct[:3]) + ", ..." * (len(distinct) > 3)
        rows[name][1:] = [f"{len(column) - len(cells):,}", f"{len(distinct):,}", gist]
    headings = ["use", "missing", "distinct", "values"]
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="column"), headings)

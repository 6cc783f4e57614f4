"""Covariates, of a regression or of the weights: the arguments that name them, and their checks."""

import warnings
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.linalg

from ...data.dates import DURATIONS, counts_days, dated
from ...data.levels import Levels, level_name, used_levels
from ...data.roles import holds_dates
from ...data.table import Table
from .arguments import argument_or_flag

_FEW_LEVELS = 10


class Codings(NamedTuple):
    """How the covariates that hold no plain numbers become numbers, as `as_table` takes it."""

    levels: dict[str, Levels | None]
    dates: dict[str, str]


def codings_of(
    frame: pd.DataFrame, covariates: Iterable[str], levels: Mapping[str, Levels | None]
) -> Codings:
    """Text is categories and dates are years, unless the `levels` of a column are known.

    A month or a quarter stands for its first day. A fit reads new dates in the format of its own,
    and takes numbers of up to four digits as years.
    """
    codings = Codings(dict(levels), {})
    for name in (name for name in covariates if name in frame and name not in levels):
        cells = frame[name]
        is_categorical = isinstance(cells.dtype, pd.CategoricalDtype)
        if not is_categorical and holds_dates(name, cells) and not _only_look_like_dates(cells):
            codings.dates[name] = DURATIONS if cells.dtype.kind == "m" else ""
        elif is_categorical or holds_text(cells):
            codings.levels[name] = used_levels(cells)
    return codings


def _only_look_like_dates(cells: pd.Series) -> bool:
    """Amounts, times of day and a few labels, such as the season 2012-13, may look like dates.

    Seconds since 1970 cannot be told from amounts, and have one true slope as they are.
    """
    if cells.dtype.kind in "iuf":
        return not counts_days(cells)
    if not holds_text(distinct := cells.dropna().drop_duplicates()):
        return False
    are_times = distinct.astype(str).str.match(r"\d\d?:").all()
    with warnings.catch_warnings(action="ignore"):  # the reading that counts will warn
        return are_times or (len(distinct) <= _FEW_LEVELS and not dated(distinct))


def holds_text(cells: pd.Series) -> bool:
    """Text that is mostly numerals is a column of numbers, whose other cells are errors."""
    if cells.dtype.kind in "biufmM":
        return False
    sample = cells.dropna().iloc[:1000].astype(object)
    is_text = sample.map(lambda cell: isinstance(cell, str)).astype(bool)
    return bool((is_text & pd.to_numeric(sample.astype(str), errors="coerce").isna()).mean() >= 0.5)


def column_list(role: str, columns: Any) -> tuple[str, ...]:
    """Return one column or several as a tuple of names. A number is a position in an array."""
    each = [columns] if isinstance(columns, str | Integral) else columns
    if isinstance(each, Iterable):
        each = list(each)
        if all(isinstance(one, str | Integral) for one in each):
            return tuple(f"x{one}" if isinstance(one, Integral) else str(one) for one in each)
    raise ValueError(f"{role} must list columns, as ['age', 'sex'] does, not {columns!r}.")


def level_pairs(levels: Any) -> tuple[tuple[str, Levels], ...] | None:
    """Check the covariates' levels, and return them as pairs, which can be hashed."""
    if levels is None:
        return None
    try:
        pairs = levels.items() if isinstance(levels, Mapping) else levels
        checked = tuple(
            (
                column_list("levels", name)[0],
                () if isinstance(names, str) else tuple(map(level_name, names)),
            )
            for name, names in pairs
        )
    except (TypeError, ValueError):
        checked = (("", ()),)
    if not all(names and len(set(names)) == len(names) for _, names in checked):
        raise ValueError(
            f"levels must give covariates their distinct levels, as {{'dose': ['low', 'high']}} "
            f"does, not {levels!r}."
        )
    return checked or None


def coefficient_names(covariates: Iterable[str], levels: Mapping[str, Levels]) -> tuple[str, ...]:
    slopes = (
        f"{name}={level}" if name in levels else name
        for name in covariates
        for level in levels.get(name, (None, None))[1:]
    )
    return ("intercept", *slopes)


def require_covariates(role: str, names: Iterable[str], covariates: tuple[str, ...]) -> None:
    if absent := [name for name in names if name not in covariates]:
        raise ValueError(
            f"{argument_or_flag(role)} names {absent[0]!r}, which is not a covariate. "
            f"Choose from {', '.join(map(repr, covariates)) or 'none'}."
        )


def require_identified(table: Table) -> None:
    """Refuse collinear covariates. A level that no row has, as in a fold, is left to the prior."""
    names = []
    parts = [np.zeros((len(table), 0))]
    for name in table.columns:
        cells = table.select([name]).values
        if np.ptp(cells) == 0 and len(table) > 1 and len(table.levels.get(name, ())) < 2:
            raise ValueError(
                f"The covariate {name!r} is constant, and so collinear with the intercept. "
                "Leave it out."
            )
        if name in table.levels:
            codes = np.unique(cells)[1:]
            if len(codes) > max(len(table) / 2, _FEW_LEVELS):
                raise ValueError(
                    f"The covariate {name!r} has {len(codes) + 1:,} levels in {len(table):,} "
                    f"rows, as an id does. Name the others in {argument_or_flag('covariates')}, "
                    "or group its levels."
                )
            cells = cells == codes
        parts.append(cells)
        names += [name] * cells.shape[1]
    if names and (dependent := dependent_positions(np.hstack(parts))).size:
        raise ValueError(
            f"The covariates are collinear: {names[dependent[0]]!r} is a linear function of "
            "the others, so their coefficients cannot be told apart. Leave one of them out."
        )


def dependent_positions(values: np.ndarray) -> np.ndarray:
    """The positions of the columns that are linear functions of the others."""
    # Columns that are independent on some rows are so on all.
    for rows in (values[: 1000 + 10 * values.shape[1]], values):
        if not (dependent := _dependent(rows[~np.isnan(rows).any(axis=1)])).size:
            break
    return dependent


def _dependent(rows: np.ndarray) -> np.ndarray:
    if len(rows) <= rows.shape[1]:  # too few complete rows to tell
        return np.array([], dtype=int)
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = np.nan_to_num(np.atleast_2d(np.corrcoef(rows, rowvar=False)))
    triangle, order = scipy.linalg.qr(correlation, mode="r", pivoting=True)
    return order[np.abs(np.diagonal(triangle)) < 1e-11]

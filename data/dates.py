"""A column of dates, as years with a fraction."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from .table_warning import TableWarning

_DAYS_A_YEAR = 365.2425
_LARGEST_DAY = 1e8  # as in 20240131. A greater number counts seconds, or a part of one, since 1970
_LARGEST_SECOND = 1e11


class Dated(NamedTuple):
    years: np.ndarray
    form: str  # the format of text that could be written in several ways, or else empty


def in_years(cells: pd.Series) -> np.ndarray | None:
    """NaN where a cell is missing. None if the others are not dates of one form."""
    found = dated(cells)
    return found.years if found else None


def dated(cells: pd.Series, form: str = "") -> Dated | None:
    """Read dates and say in which format. A `form` that suits them settles any doubt."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.to_timestamp()
    if cells.dtype.kind == "m":
        seconds = cells.dt.total_seconds().to_numpy(float, na_value=np.nan)
        return Dated(seconds / 86_400 / _DAYS_A_YEAR, "")
    cells = cells.reset_index(drop=True)
    every = _readings(cells.dropna(), form)
    if not (readings := {name: one for name, one in every.items() if one.notna().all()}):
        return None
    chosen, dates = next(iter(readings.items()))
    if chosen != form and not all(one.equals(dates) for one in readings.values()):
        message = (
            f"The dates of {cells.name!r} may have the day or the month first, and were read with "
            "the month first. Write them as in 2024-01-31 to be sure."
        )
        warnings.warn(message, TableWarning, stacklevel=2)
    days = (dates - pd.Timestamp(0, tz="UTC").as_unit("s")).dt.total_seconds() / 86_400
    days = days.reindex(cells.index).to_numpy(float, na_value=np.nan)
    return Dated(1970 + days / _DAYS_A_YEAR, chosen)


def as_dates(years: np.ndarray) -> np.ndarray:
    """The inverse of `in_years`."""
    return ((years - 1970) * _DAYS_A_YEAR * 86_400).astype("datetime64[s]")


def _readings(cells: pd.Series, likeliest: str) -> dict[str, pd.Series]:
    def parsed(values: pd.Series, **form: str) -> pd.Series:
        return pd.to_datetime(values, errors="coerce", utc=True, **form).dt.as_unit("us")

    if cells.dtype.kind == "M":
        return {"": parsed(cells)}
    if cells.dtype.kind in "iuf" and cells.max() < _LARGEST_DAY:
        return {"": parsed(cells.astype(int).astype(str), format="%Y%m%d")}
    if cells.dtype.kind in "iuf":
        thousands = np.ceil(np.log10(max(cells.max() / _LARGEST_SECOND, 1)) / 3)
        return {"": parsed(cells // 1000**thousands, unit="s")}
    texts = cells.astype(str).str.strip()
    if (standard := parsed(texts, format="ISO8601")).notna().all():
        return {"": standard}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas warns of the order that it could not use
        forms = dict.fromkeys(
            guess_datetime_format(text, dayfirst=first)
            for first in (False, True)
            for text in texts.unique()[:12]
        )
    return {form: parsed(texts, format=form) for form in (likeliest, *forms) if form}

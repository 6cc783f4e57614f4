"""Reading a column of dates as years with a fraction."""

import re
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from .advice import warn

DURATIONS = "durations"
"""The form of a column that holds lengths of time."""
QUARTER = r"(?P<year>\d{4})[- ]?Q(?P<quarter>[1-4])|Q(?P<first>[1-4])[- /]?(?P<last>\d{4})"

_DAYS = ("%m/%d/%Y", "%d/%m/%Y", "%Y-%m-%d", "%m/%d/%y", "%d/%m/%y", "%d.%m.%y", "%d-%b-%y")
_TIMES = ("", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p")
_MONTHS = ("%b %Y", "%B %Y", "%b-%Y", "%b-%y", "%b %y")
_UNGUESSED = (*(day + time for day in _DAYS for time in _TIMES), "%d %b %y", *_MONTHS)
"""pandas guesses no format for these, which spreadsheets write. Without one it reads each cell on
its own, so that 01/02/20 and 13/02/20 fall in different months, and Jan-20 in no stated year."""
_DAYS_A_YEAR = 365.2425
_LARGEST_DAY = 1e8  # as in 20240131. A greater number counts seconds, or a part of one, since 1970
_LARGEST_SECOND = 1e11


class Dated(NamedTuple):
    years: np.ndarray
    form: str  # the format of text that could be written in several ways, or else empty


def in_years(cells: pd.Series) -> np.ndarray | None:
    """Return the years, with NaN for a missing cell, or None unless all are dates of one form."""
    reading = dated(cells)
    return reading.years if reading else None


def dated(cells: pd.Series, form: str = "") -> Dated | None:
    """Read dates and say in which format. A `form` that suits them settles any doubt."""
    if isinstance(cells.dtype, pd.PeriodDtype):
        cells = cells.dt.to_timestamp()
    if cells.dtype.kind == "m":
        seconds = cells.dt.total_seconds().to_numpy(float, na_value=np.nan)
        return Dated(seconds / 86_400 / _DAYS_A_YEAR, DURATIONS)
    cells = cells.reset_index(drop=True)
    tried = _readings(cells.dropna(), form)
    if not (readings := {name: one for name, one in tried.items() if one.notna().all()}):
        return None
    chosen, dates = next(iter(readings.items()))
    if chosen != form and not all(one.equals(dates) for one in readings.values()):
        warn(
            f"The dates of {cells.name!r} may have the day or the month first, and were read with "
            "the month first. Write them as in 2024-01-31 to be sure."
        )
    if chosen != form and "%y" in chosen:
        warn(
            f"The dates of {cells.name!r} give two digits of the year, and were read as "
            f"{dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}. Write them in that way to be sure."
        )
    days = (dates - pd.Timestamp(0, tz="UTC").as_unit("s")).dt.total_seconds() / 86_400
    days = days.reindex(cells.index).to_numpy(float, na_value=np.nan)
    return Dated(1970 + days / _DAYS_A_YEAR, chosen)


def counts_days(cells: pd.Series) -> bool:
    """Say whether most numbers spell a day, as 20240131 does. One amount in 25 does so too."""
    start = cells.dropna().iloc[:1000]
    has_eight_digits = start.between(_LARGEST_DAY / 10, _LARGEST_DAY).all()
    return has_eight_digits and _readings(start, "")[""].notna().mean() > 0.8


def as_dates(years: np.ndarray) -> np.ndarray:
    """Turn years with a fraction back into dates."""
    return ((years - 1970) * _DAYS_A_YEAR * 86_400).astype("datetime64[s]")


def _readings(cells: pd.Series, likeliest: str) -> dict[str, pd.Series]:
    """Parse the cells in each format that they may have. A cell that does not suit it is NaT."""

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
    if texts.str.fullmatch(QUARTER, case=False).all():
        texts = texts.str.replace(QUARTER, _first_month, case=False, regex=True)
    if (standard := parsed(texts, format="ISO8601")).notna().all():
        return {"": standard}
    start = pd.Series(texts.unique()[:12])
    with warnings.catch_warnings(action="ignore"):  # pandas warns of an order that does not suit
        forms = [
            guess_datetime_format(text, dayfirst=first) for first in (False, True) for text in start
        ]
    forms += [form for form in _UNGUESSED if parsed(start, format=form).notna().all()]
    return {form: parsed(texts, format=form) for form in dict.fromkeys((likeliest, *forms)) if form}


def _first_month(quarter: re.Match) -> str:
    number = int(quarter["quarter"] or quarter["first"])
    return f"{quarter['year'] or quarter['last']}-{3 * number - 2:02}"

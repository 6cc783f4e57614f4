"""The dates and durations of SPSS and Stata, as numbers whose format says what they count."""

import re

import numpy as np
import pandas as pd

_SPSS_DATE = re.compile("[AEJS]?DATE|YMDHMS|MOYR|QYR|WKYR")
_SPSS_DURATION = re.compile("[DM]?TIME")
_SPSS_ORIGIN = np.datetime64("1582-10-14", "us")
_STATA = re.compile("%-?(?:t([cCdwmqhy])|d)")
_STATA_ORIGIN = np.datetime64("1960-01-01", "us")
_MONTHS_A_PERIOD = {"m": 1, "q": 3, "h": 6, "y": 12}
_SECONDS_A_DAY = 86_400
_MOST_SECONDS = 1e12  # about 30,000 years


def as_declared(cells: pd.Series, form: str) -> pd.Series:
    """Give the column as dates or durations if its format says so, and otherwise as it is."""
    if _SPSS_DURATION.match(form):
        return pd.Series(_durations(cells, 1), cells.index)
    if _SPSS_DATE.match(form):
        return pd.Series(_SPSS_ORIGIN + _durations(cells, 1), cells.index)
    if stata := _STATA.match(form):
        return pd.Series(_stata_dates(cells.astype(float), stata[1] or "d"), cells.index)
    return cells


def _stata_dates(counts: pd.Series, unit: str) -> np.ndarray:
    """Convert counts since 1960 to dates. A longer period stands for its first day."""
    if unit in "cCd":
        return _STATA_ORIGIN + _durations(counts, _SECONDS_A_DAY if unit == "d" else 1e-3)
    if unit == "w":  # Stata gives every year 52 weeks
        return _stata_dates(counts // 52 * 12, "m") + _durations(counts % 52, 7 * _SECONDS_A_DAY)
    months = _MONTHS_A_PERIOD[unit] * (counts - 1960 * (unit == "y"))
    _require_in_range(months, 31 * _SECONDS_A_DAY)
    first = _STATA_ORIGIN.astype("datetime64[M]")
    return (first + months.to_numpy().astype("timedelta64[M]")).astype(_STATA_ORIGIN.dtype)


def _durations(counts: pd.Series, seconds_each: float) -> np.ndarray:
    """Convert counts to durations, in the whole milliseconds that a float since 1582 can hold."""
    _require_in_range(counts, seconds_each)
    milliseconds = np.round(counts.to_numpy(float) * (1000 * seconds_each))
    return milliseconds.astype("timedelta64[ms]").astype("timedelta64[us]")


def _require_in_range(counts: pd.Series, seconds_each: float) -> None:
    if (counts.abs() > _MOST_SECONDS / seconds_each).any():
        raise ValueError(f"column {counts.name!r} has a date's format, and numbers that are none")

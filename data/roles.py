"""What each column of a table is for: measurements, or a way to tell its rows apart."""

import re
from enum import StrEnum

import numpy as np
import pandas as pd

from .dates import QUARTER

MAX_CATEGORIES = 50
_ID = re.compile(r"(?i:(^|[\W_])(id|uuid|guid)$|^id[\W_])|[a-z](Id|ID)$")
_ROW_NAMES = (
    "row",
    "rows",
    "rowid",
    "rownames",
    "index",
    "unnamed: 0",
    "no",
    "no.",
    "nr",
    "obs",
    "#",
)
_DATE_NAME = re.compile(r"(?i)(^|[\W_])(date|timestamp)($|[\W_])")
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = re.compile(
    rf"(\d{{4}}-\d\d|\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?[- ]{_MONTH}[- ,]+\d{{2,4}}"
    rf"|{_MONTH}[- ](\d\d?,? )?\d{{2,4}}|\d\d?:\d\d(:\d\d)?|{QUARTER})([T ].*)?",
    re.IGNORECASE,
)


class Role(StrEnum):
    numbers = "numbers"
    categories = "categories"
    text = "text"
    dates = "dates"
    ids = "ids"
    row_numbers = "row numbers"
    weights = "the file's weights"
    empty = "empty"


def is_id_name(name: str) -> bool:
    return bool(_ID.search(name))


def roles_of(frame: pd.DataFrame, counted: bool = False) -> dict[str, Role]:
    """Give each column its role. If rows are `counted`, values 0, 1, 2 are no row numbers."""
    roles = {}
    serial = []
    for label, cells in frame.items():
        name = str(label)
        roles[name] = _role(name, cells)
        may_count = roles[name] == Role.numbers and len(cells) >= 10
        if may_count and (np.diff(cells.to_numpy(float)) == 1).all():
            serial.append(name)
    if not counted and len(serial) < list(roles.values()).count(Role.numbers):
        roles |= dict.fromkeys(serial, Role.row_numbers)
    return roles


def holds_dates(name: str, cells: pd.Series) -> bool:
    """Say whether a column holds dates or durations: typed, as text, or as in 20240131."""
    if cells.dtype.kind in "iuf":
        return bool(_DATE_NAME.search(name)) and cells.notna().any() and cells.min() > 1e7
    if cells.dtype.kind in "mM" or isinstance(cells.dtype, pd.PeriodDtype):
        return True
    start = cells.array.dropna()[:200].tolist()
    return sum(bool(_DATE.fullmatch(str(one))) for one in start) > 0.8 * len(start)


def _role(name: str, cells: pd.Series) -> Role:
    if cells.array.isna().all():
        return Role.empty
    if is_id_name(name):
        return Role.ids
    if holds_dates(name, cells):
        return Role.dates
    if cells.dtype.kind in "iuf":
        serial = name.lower() in _ROW_NAMES and cells.dtype.kind != "f" and cells.dropna().is_unique
        return Role.row_numbers if serial else Role.numbers
    texts = list(map(str, cells.array.dropna().tolist()))
    distinct = len(set(texts))
    if distinct == len(texts) > 2:
        return Role.ids if max(map(len, texts[:200])) <= 60 else Role.text
    return Role.categories if distinct <= MAX_CATEGORIES else Role.text

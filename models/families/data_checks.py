"""Data that a model can fit, but that may mislead it."""

import unicodedata
from typing import TypeAlias

import numpy as np

from ...data import Corpus
from ...data.advice import argument
from ...data.levels import MAX_LEVELS
from ...data.table import Table
from ..core.arguments import argument_or_flag
from ..core.bulk import rows_to_measure
from ..core.covariates import dependent_positions
from ..core.resolution import distinct_values, is_even

FEW_VALUES = 10
_NUM_NAMED = 5
_FEW_WORDS = 20
_SKEWED = 0.25  # of a lognormal whose moment skewness is about 1

Doubt: TypeAlias = tuple[str, str] | tuple[str, str, bool]
"""A cause, a remedy and, for what is only worth a note, False."""


def _distinct(column: np.ndarray) -> int:
    """Count the distinct values, if they are few. The first rows nearly always settle it."""
    for cells in (column[:200], column):
        if (count := len(np.unique(cells[~np.isnan(cells)]))) > FEW_VALUES:
            break
    return count


def constant_columns(table: Table, is_rounded: bool = False) -> list[Doubt]:
    """Name each column that never varies. Taken as rounded, it has a variance and does no harm."""
    cause = "Column {!r} is constant, so it says nothing about the clusters."
    return [
        (cause.format(name), "Leave it out.", not is_rounded)
        for name, column in zip(table.columns, table.values.T, strict=True)
        if _distinct(column) == 1
    ]


def coarse_columns(table: Table, is_rounded: bool) -> list[Doubt]:
    """Warn once of the columns whose few values each have ten rows or more, on average."""
    most = min(FEW_VALUES, len(table) // 10)
    counts = dict(zip(table.columns, map(_distinct, table.values.T), strict=True))
    coarse = [f"{name!r} ({count})" for name, count in counts.items() if 1 < count <= most]
    cause = (
        f"Column(s) {_some(coarse)} have only a few distinct values, as years and codes do. "
        + (
            "They are taken as rounded, so that no component shrinks onto one value."
            if is_rounded
            else "A Gaussian can shrink onto one, and take over the clustering."
        )
    )
    mixed = argument("make them Categorical in a Product", "use --model mixed")
    remedy = f"If they are codes, leave them out or {mixed}."
    return [(cause, remedy, not is_rounded)] if coarse else []


def even_columns(table: Table) -> list[Doubt]:
    """Note the columns whose default resolution is widened because they are even."""
    even = []
    sample = table.values[rows_to_measure(*table.values.shape)]
    for name, column in zip(table.columns, sample.T, strict=True):
        cells = column[~np.isnan(column)]
        values, counts = distinct_values(cells, np.ones(len(cells)))
        if is_even(values, counts) and cells.std() > np.diff(values).min():
            even.append(repr(name))
    cause = (
        f"Column(s) {_some(even)} fill their range evenly, as a study's years do. So that they "
        "are not cut into clusters, a sixth of their variance is added to each component's."
    )
    resolution = argument_or_flag("resolution")
    remedy = f"Leave them out if they only say when a row was taken, or else set {resolution}."
    return [(cause, remedy, False)] if even else []


def twin_levels(table: Table, ids: tuple[str, ...]) -> list[Doubt]:
    """Note the levels that look like one answer, typed in several ways.

    A note is saved with a fit that holds no rows, so it quotes none of the `ids`.
    """
    notes = []
    for name, levels in table.levels.items():
        if len(levels) > MAX_LEVELS:  # they are ids
            continue
        spellings: dict[str, list[str]] = {}
        for level in levels:
            plain = unicodedata.normalize("NFKC", level).casefold().rstrip(". ")
            spellings.setdefault(" ".join(plain.split()), []).append(repr(level))
        twins = [" and ".join(alike) for alike in spellings.values() if len(alike) > 1]
        twins = ["of some groups"] if twins and name in ids else twins
        notes += [f"{alike} in {name!r}" for alike in twins]
    cause = (
        f"The levels {_some(notes)} differ only in case, spacing, a final full stop or the form "
        "of their letters. They count as different levels."
    )
    return [(cause, "If they mean the same, give them one spelling.", False)] if notes else []


def date_columns(table: Table) -> list[Doubt]:
    """Note the unit of the covariates that hold dates or durations."""
    cause = (
        f"The dates or durations in {_some(list(map(repr, table.dates)))} count in years, so a "
        "coefficient is the change in one year."
    )
    remedy = "For another unit, give a column of numbers."
    return [(cause, remedy, False)] if table.dates else []


def blank_case_note(count: int, unit: str) -> list[Doubt]:
    """Note the rows, groups or documents that say nothing."""
    cause = f"{count:,} {unit}(s) are wholly blank, and count in no estimate, share or criterion."
    return [(cause, "They keep their place, with the prior's probabilities.", False)]


def _some(names: list[str]) -> str:
    return ", ".join(names[:_NUM_NAMED]) + " and more" * (len(names) > _NUM_NAMED)


def serial_columns(table: Table) -> list[Doubt]:
    """Warn of each column that numbers the rows, among others that do not."""
    if len(table) < 20 or len(table.columns) < 2:
        return []
    return [
        (f"Column {name!r} counts the rows, which says nothing of their clusters.", "Leave it out.")
        for name, column in zip(table.columns, table.values.T, strict=True)
        if all((np.diff(cells) == 1).all() for cells in (column[:20], column))
    ]


def dependent_columns(table: Table, is_rounded: bool = False) -> list[Doubt]:
    """Warn if the rows do not span the columns, so that no covariance can be estimated."""
    num_rows, size = table.values.shape
    if num_rows <= size:
        cause = f"{num_rows} rows cannot determine a covariance matrix for {size} columns."
        return [(cause, "Use fewer columns, or a diagonal or spherical covariance.")]
    return [
        (
            f"Column {table.columns[position]!r} is a linear function of the others.",
            "Leave it out.",
            not is_rounded,
        )
        for position in dependent_positions(table.values)
    ]


def skew_remedy(rows: np.ndarray, names: tuple[str, ...]) -> str | None:
    """Advise on a positive column with a long right tail, by quantiles, which no one row sways."""
    seen = ~np.isnan(rows).all(axis=0)
    low, middle, high = np.nanquantile(rows[:, seen], [0.05, 0.5, 0.95], axis=0)
    skews = (high + low - 2 * middle) / np.where(high > low, high - low, 1)
    skews *= np.nanmin(rows[:, seen], axis=0) > 0
    if skews.max(initial=0) <= _SKEWED:
        return None
    name = names[np.flatnonzero(seen)[skews.argmax()]]
    return f"Try the log transform of a skewed column such as {name!r}."


def unrepeated_words(corpus: Corpus) -> list[Doubt]:
    """Warn if nearly every word occurs once, since topics are words that recur together."""
    totals = corpus.counts.sum(axis=0)
    once = int((totals == 1).sum())
    used = np.count_nonzero(totals)
    if used < _FEW_WORDS or once < 0.85 * used or once < totals.sum() / 2:
        return []
    cause = (
        f"Of the {used:,} words, {once:,} occur only once, so the topics are noise. The tokenizer "
        "splits at spaces and punctuation, and cannot find the words of a language such as Thai."
    )
    words = argument("a tokeniser for the language as tokenizer=", "texts cut into words")
    return [(cause, f"Pass {words}, or more documents.")]

"""What `select` and `compare` share: many quiet fits, and rows held out from them."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...data import Corpus
from ...data.containers import in_order_of_rows
from ...data.table import Table, has_missing
from ...inference import Fit, FitWarning, fit
from ...inference.inspection import (
    MethodFacts,
    about,
    checked_weights,
    counted_rows,
    uninterrupted,
    without_blank_rows,
)
from ...models import Mixture
from ...models.core.arguments import argument_or_flag
from ...models.core.cases import Cases
from ...models.labelling import LabelColumns
from ...models.model import Model

_FOR_ALL = ("seed", "init", "dtype")


@dataclass(frozen=True)
class Rows:
    """Data that can be split. The rows of a group stay together."""

    table: Table
    weight: np.ndarray | None
    labels: LabelColumns | None = None  # of a mixture
    blank: np.ndarray | None = None  # marks the rows that say nothing

    @classmethod
    def of(
        cls, model: Any, data: Any, sample_weight: ArrayLike | None, known_labels: Any = None
    ) -> Self:
        labels = model.label_columns if isinstance(model, Mixture) else None
        if labels:
            table = model.table_of(data, known_labels)
        else:
            table = model.tabulate(data, known_labels=known_labels)[0]
        weight = checked_weights(in_order_of_rows("sample_weight", sample_weight, data), len(table))
        if labels and labels.names:
            labels.check_cells(table)
            labels.check_weights(table, weight)
        model.check_size(table, weight)
        rows = cls(table, weight, labels, model.blank_rows(table))
        if labels and not model.textual:  # the fits to its folds do not ask
            model.check_identified(model.tabulate(rows.counted.table)[0])
        return rows

    @cached_property
    def counted(self) -> "Rows":
        """The rows that are not blank."""
        if self.blank is None:
            return self
        return Rows(*without_blank_rows(self.table, self.weight, self.blank), self.labels)

    @property
    def data(self) -> Any:
        """The rows as `fit` takes them: a `Table` or a `Corpus`."""
        return self.table.values if isinstance(self.table.values, Corpus) else self.table

    def copies(self, purpose: str = "Holding rows out") -> "Rows":
        """Repeat each row as often as it counts, so that its copies can be held out one by one."""
        self = self.counted
        if self.weight is None:
            return self
        rows = counted_rows(self.weight, purpose, "Round them")
        table = self.labels.copies(self.table, rows) if self.labels else self.table.take(rows)
        return Rows(table, None, self.labels)

    def folds(self, share: float, count: int, seed: int) -> list[tuple["Rows", "Rows"]]:
        """Split into rows to fit and rows to score. The folds have one shape, to share code."""
        rows = self.copies()
        cases = rows.labels.grouped(rows.table) if rows.labels else Cases(rows.table.values)
        order = np.random.default_rng(seed).permutation(len(cases))
        if not 0 < (size := int(share * len(order) + 1e-9)) < len(order):
            unit = "row" if cases.owners is None else "group"
            raise ValueError(
                f"A share of {share:.2g} cannot be held out of {len(order)} {unit}(s). Give more."
            )
        owners = cases.by_row(np.arange(len(order)))
        held = (np.isin(owners, one) for one in order[: size * count].reshape(count, size))
        held = (rows._with_a_cell_left(one, owners) for one in held)
        return [(rows._where(~one), rows._where(one)) for one in held]

    def _with_a_cell_left(self, held: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """Keep a case back for each column whose every cell would be held out."""
        if not has_missing(self.table.values):
            return held
        present = ~np.isnan(self.table.values)
        needed = present.argmax(axis=0)[~present[~held].any(axis=0)]
        return held & ~np.isin(owners, owners[needed])

    def _where(self, mask: np.ndarray) -> "Rows":
        return replace(self, table=replace(self.table.take(np.flatnonzero(mask)), is_part=True))


def _settings_of(model: Model, method: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Keep the settings that a method takes."""
    taken = (*_FOR_ALL, *MethodFacts(model, method).keywords)
    return {name: value for name, value in settings.items() if name in taken and value is not None}


def require_used(model: Model, methods: Iterable[str], settings: dict[str, Any]) -> None:
    methods = list(dict.fromkeys(methods))
    used = {name for one in methods for name in _settings_of(model, one, settings)}
    for name, value in settings.items():
        if name not in used and value is not None:
            option = argument_or_flag(name)
            raise ValueError(f"No method here ({', '.join(methods)}) takes {option}. Leave it out.")


def quiet_fit(model: Model, rows: Rows, method: str, settings: dict[str, Any]) -> Fit:
    """Fit without warnings, since the findings go into a table instead."""
    keywords = _settings_of(model, method, settings)
    keywords |= {"sample_weight": rows.weight, "known_labels": rows.table.known}
    with warnings.catch_warnings(action="ignore", category=FitWarning), uninterrupted():
        return fit(model, rows.data, method, progress=False, **keywords)


def log_likelihood_of(result: Fit) -> float:
    """Return the maximum that ``em`` reached, or NaN if a component has collapsed."""
    collapsed = any(one.kind == "collapsed component" for one in about(result).findings)
    return np.nan if collapsed else result.objective[-1]


def problems(results: Iterable[Fit]) -> list[str]:
    """The kinds of the serious findings, each once."""
    kinds = (one.kind for result in results for one in about(result).findings if one.serious)
    return list(dict.fromkeys(kinds))


def blank_rows_note(count: int) -> list[str]:
    return [f"{count:,} wholly blank row(s) count in no figure here."] * (count > 0)


def shown(table: pd.DataFrame) -> str:
    counts = {name: "{:.15g}".format for name in ("parameters", "df") if name in table}
    return table.to_string(
        formatters=counts,
        float_format=lambda value: f"{value:.2f}" if abs(value) >= 1 else f"{value:.3g}",
        na_rep="",
    )

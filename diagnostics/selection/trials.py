"""What `select` and `compare` share: many quiet fits, and rows held out from them."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...data.containers import in_order_of_rows
from ...data.conversion import as_corpus
from ...data.table import Table
from ...inference import Fit, FitWarning, fit
from ...inference.inspection import MethodFacts, about, checked_weights, counted_rows, uninterrupted
from ...models.model import Model

_FOR_ALL = ("seed", "init", "dtype")


@dataclass(frozen=True)
class Rows:
    """Data that can be split. It is a `Table` or a `Corpus`."""

    data: Any
    weight: np.ndarray | None

    @classmethod
    def of(cls, model: Any, data: Any, sample_weight: ArrayLike | None) -> Self:
        rows = as_corpus(data) if model.textual else model.table_of(data)
        weight = in_order_of_rows("sample_weight", sample_weight, data)
        return cls(rows, checked_weights(weight, len(rows)))

    @property
    def table(self) -> Table:
        return self.data if isinstance(self.data, Table) else Table.of_corpus(self.data)

    @property
    def count(self) -> float:
        return len(self.data) if self.weight is None else self.weight.sum()

    def take(self, positions: np.ndarray) -> "Rows":
        data = self.data
        return Rows(data.take(positions) if hasattr(data, "take") else data[positions], None)

    def copies(self) -> "Rows":
        """Each row as often as it counts, so that its copies can be held out one by one."""
        if self.weight is None:
            return self
        return self.take(counted_rows(self.weight, "Holding rows out", "Round them"))

    def folds(self, share: float, count: int, seed: int) -> list[tuple["Rows", "Rows"]]:
        """Rows to fit and rows to score. All folds have one shape, and so share compiled code."""
        rows = self.copies()
        order = np.random.default_rng(seed).permutation(len(rows.data))
        if not 0 < (size := int(share * len(order) + 1e-9)) < len(order):
            raise ValueError(
                f"A share of {share:.2g} cannot be held out of {len(order)} row(s). Give more."
            )
        held = np.sort(order[: size * count].reshape(count, size))
        return [(rows.take(np.setdiff1d(order, one)), rows.take(one)) for one in held]


def concerning(model: Model, method: str, settings: dict[str, Any]) -> dict[str, Any]:
    """Those of the settings that a method takes."""
    taken = (*_FOR_ALL, *MethodFacts.of(model, method).keywords)
    return {name: value for name, value in settings.items() if name in taken and value is not None}


def require_used(model: Model, methods: Iterable[str], settings: dict[str, Any]) -> None:
    methods = list(dict.fromkeys(methods))
    used = {name for one in methods for name in concerning(model, one, settings)}
    if unused := [
        name for name, value in settings.items() if name not in used and value is not None
    ]:
        raise ValueError(f"No method here ({', '.join(methods)}) takes {unused[0]}. Leave it out.")


def quiet_fit(model: Model, rows: Rows, method: str, settings: dict[str, Any]) -> Fit:
    """What `fit` would warn of goes into a table instead."""
    own = concerning(model, method, settings)
    with warnings.catch_warnings(), uninterrupted():
        warnings.simplefilter("ignore", FitWarning)
        return fit(model, rows.data, method, sample_weight=rows.weight, progress=False, **own)


def problems(results: Iterable[Fit]) -> list[str]:
    """The kinds of the serious findings, each once."""
    kinds = (one.kind for result in results for one in about(result).findings if one.serious)
    return list(dict.fromkeys(kinds))


def shown(table: pd.DataFrame) -> str:
    return table.to_string(
        float_format=lambda value: f"{value:.2f}" if abs(value) >= 1 else f"{value:.3g}", na_rep=""
    )

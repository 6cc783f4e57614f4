"""The classes that some rows are known to have."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .advice import argument
from .containers import one_column
from .levels import Levels, coded

UNKNOWN = -1


@dataclass(frozen=True)
class KnownLabels:
    """Each row's component, or `UNKNOWN`. `names` are those of the first components, if any."""

    numbers: np.ndarray
    names: Levels = ()

    @classmethod
    def of(cls, labels: Any, num_rows: int) -> "KnownLabels | None":
        """Number the labels. Names count from 0, in a categorical's own order or else sorted."""
        if labels is None or isinstance(labels, cls):
            return labels
        labels = one_column(labels)
        if (shape := np.shape(np.asarray(labels, object))) != (num_rows,):
            raise ValueError(
                f"{_option()} has shape {shape}. Give one for each of {num_rows} rows, with -1 "
                "or a missing value where the class is unknown."
            )
        cells = pd.Series(labels)
        cells = cells.where(~cells.isin([UNKNOWN, str(UNKNOWN), ""]))
        distinct = cells.dropna().unique()
        if not len(distinct):
            return None
        if all(map(_is_number, distinct)):
            return cls(_as_numbers(cells.astype(object).fillna(UNKNOWN).to_numpy(float)))
        if numbers := list(filter(_is_number, distinct)):
            raise ValueError(
                f"{_option()} mixes names with the number {numbers[0]}. Give all as names, or "
                "all as the components' numbers."
            )
        used = pd.Series(pd.Categorical(cells).remove_unused_categories())
        positions, names = coded(used, None, False)
        return cls(np.nan_to_num(positions, nan=UNKNOWN).astype(np.int32), names)

    def __getitem__(self, rows: Any) -> "KnownLabels":
        return replace(self, numbers=self.numbers[rows])

    @property
    def components(self) -> tuple[int, ...]:
        """The components that some row is known to belong to."""
        return tuple(np.unique(self.numbers[self.numbers != UNKNOWN]).tolist())

    def require_among(self, size: int) -> None:
        if len(self.names) > size:
            shown = ", ".join(map(repr, self.names[:10])) + ", ..." * (len(self.names) > 10)
            raise ValueError(
                f"{_option()} names {len(self.names):,} classes ({shown}), and the model has "
                f"only {size} component(s). Correct any misspelt name, or use more components."
            )
        if (last := self.numbers.max()) >= size:
            raise ValueError(
                f"{_option()} names the class {last}, which does not exist: the components are "
                f"numbered from 0 to {size - 1}. Renumber the classes, give them as text to keep "
                "them as names, or use more components."
            )


def _option() -> str:
    return argument("known_labels", "--known-labels")


def _is_number(label: object) -> bool:
    return isinstance(label, Real) and not isinstance(label, bool)


def _as_numbers(labels: np.ndarray) -> np.ndarray:
    if (wrong := (labels < UNKNOWN) | (labels >= 2**31) | (labels != np.floor(labels))).any():
        raise ValueError(
            f"{_option()} names the class {labels[wrong][0]:g}, which does not exist. Give a "
            "component's number from 0 up or a name, and -1 or a missing value for the rest."
        )
    return labels.astype(np.int32)

"""The columns that describe documents, as the terms of a regression."""

import warnings
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...data.containers import NUMBERS
from ...data.dates import in_years
from ...data.levels import coded
from ...data.roles import Role, roles_of
from ...data.table import TableWarning, as_frame, as_table

_RARE = "(rare levels)"


class Covariate(NamedTuple):
    name: str
    values: np.ndarray  # a number, a year or a level's position, and NaN where it is missing
    levels: tuple[str, ...] = ()
    is_date: bool = False

    def among(self, documents: np.ndarray) -> "Covariate":
        """Keep these documents, and only the levels that they have."""
        values = self.values[documents]
        if not self.levels:
            return self._replace(values=values)
        used, values = np.unique(values.astype(int), return_inverse=True)
        return self._replace(values=values, levels=tuple(self.levels[place] for place in used))

    def without_rare(self, fewest: int) -> "Covariate":
        """Pool the levels that fewer documents have, so that none of them is named."""
        if not self.levels:
            return self
        known = ~np.isnan(self.values)
        places = self.values[known].astype(int)
        is_common = np.bincount(places, minlength=len(self.levels)) >= fewest
        values = self.values.copy()
        values[known] = np.where(is_common, is_common.cumsum() - 1, is_common.sum())[places]
        return self._replace(values=values, levels=(*compress(self.levels, is_common), _RARE))

    @property
    def terms(self) -> list[str]:
        """The names of the terms. The first level has none, as the others are compared with it."""
        return [f"{self.name}={level}" for level in self.levels[1:]] if self.levels else [self.name]

    def columns(self, values: np.ndarray) -> np.ndarray:
        """Return the design's columns for the `terms`, at these values."""
        if not self.levels:
            return values[:, None]
        return 1.0 * (values[:, None] == np.arange(1, len(self.levels)))


def covariates_in(table: Any) -> list[Covariate]:
    """Take a table's numbers, categories and dates that vary, and warn of its other columns."""
    frame = as_frame(table)[0].infer_objects()
    covariates = []
    others = []
    for name, role in roles_of(frame, counted=True).items():
        covariate = _covariate(frame[name], role)
        if covariate is None:
            others.append(f"{name} ({'dates of no one form' if role == Role.dates else role})")
        elif pd.Series(covariate.values).nunique() < 2:
            others.append(f"{name} (constant)")
        else:
            covariates.append(covariate)
    if not covariates:
        raise ValueError(
            f"There is no covariate among {', '.join(others) or 'no columns'}. Give columns of "
            "numbers, of dates, or of at most 50 categories."
        )
    if others:
        message = f"These are no covariates, and were left out: {', '.join(others)}."
        warnings.warn(message, TableWarning, stacklevel=3)
    return covariates


def _covariate(cells: pd.Series, role: Role) -> Covariate | None:
    name = str(cells.name)
    is_categorical = isinstance(cells.dtype, pd.CategoricalDtype)
    if role == Role.dates and not is_categorical:
        years = in_years(cells)
        return None if years is None else Covariate(name, years, is_date=True)
    if role not in (Role.numbers, Role.categories, Role.dates):
        return None
    if pd.api.types.infer_dtype(cells) in NUMBERS:
        return Covariate(name, as_table(cells.to_frame()).values[:, 0])
    return Covariate(name, *coded(cells, None, False))

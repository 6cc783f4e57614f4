"""The columns that a family reads: their roles, the cells that they may hold, and their names."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from ...data.levels import Levels
from ...data.table import Table
from ..core.columns import Columns, Units
from .data_checks import Doubt


@dataclass(frozen=True)
class Inputs:
    """This is the `inputs` of a declared family. By default it models every column, as reals."""

    family: Any

    discrete = False  # whether the modelled columns are whole numbers
    textual = False  # whether the rows are sparse documents
    allows_missing = False  # whether modelled cells may be NaN

    @property
    def measures_bulk(self) -> bool:
        """Say whether the family's defaults or units need `Columns.bulk`."""
        return False

    # The roles of the columns

    def named_columns(self, names: tuple[str, ...]) -> dict[str, bool]:
        """List the columns that the family's arguments name, each with whether it is modelled."""
        return {}

    def used_columns(self, names: tuple[str, ...], named: bool) -> tuple[str, ...]:
        """Pick the columns of the data that the family takes."""
        return names

    def given_columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """Pick the columns that the family conditions on but does not model."""
        return ()

    def given_names(self, made_up: tuple[str, ...]) -> tuple[str, ...]:
        """Name the conditioning columns that came by themselves and without names."""
        return made_up

    def covariates_in(self, frame: pd.DataFrame) -> tuple[str, ...]:
        """Pick the conditioning columns that may hold categories or dates."""
        return ()

    def levels_of(self, names: tuple[str, ...]) -> dict[str, Levels | None]:
        """List the columns that hold categories, with their levels if those are known."""
        return {}

    def whole_columns(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """Pick the modelled columns that hold whole numbers."""
        return names if self.discrete else ()

    def num_features(self) -> int:
        """Count the modelled columns that the arguments imply, for simulating without data."""
        shapes = [np.shape(leaf) for leaf in jax.tree.leaves(self.family)]
        return max((shape[-1] for shape in shapes if shape), default=1)

    def coords(self, columns: Columns) -> dict[str, tuple[str, ...]]:
        """Label each of the family's dimensions other than ``"component"``."""
        return {"feature": columns.modelled}

    # The cells

    def check(self, table: Table, dtype: str) -> None:
        """Raise an error if a cell is outside the support, or beyond what `dtype` can score."""
        if not self.allows_missing:
            table.require_complete(table.columns, f"{type(self.family).__name__} takes no gaps")

    def check_identified(self, table: Table) -> None:
        """Raise an error if no rows like these, which are to be fitted, could give an estimate."""

    def data_checks(self, table: Table) -> list[Doubt]:
        """Give a cause and a remedy for each thing that can be fitted but may mislead."""
        return []

    def needs_imputation(self, names: tuple[str, ...], incomplete: np.ndarray) -> bool:
        """Say whether missing cells in the `incomplete` columns must be drawn from parameters."""
        return False

    def without_given(self, values: np.ndarray) -> np.ndarray | None:
        """Return the rows as if all had the same conditioning columns, if that can be told."""
        return None

    def working_rows(self, values: Any, units: Units, size: int | None = None) -> Any:
        """Return the rows as compiled code takes them, padded to `size` rows if that is given."""
        padding = (size or len(values)) - len(values)
        x = units.apply(values)
        return np.pad(x, ((0, padding), (0, 0)), mode="edge") if padding else x


def require_columns(names: tuple[str, ...], wanted: Iterable[object], role: str) -> None:
    if absent := [name for name in wanted if name not in names]:
        raise ValueError(
            f"The data have no column {absent[0]!r} for {role}. "
            f"Choose from {', '.join(map(repr, names))}."
        )

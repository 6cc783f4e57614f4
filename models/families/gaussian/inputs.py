"""The columns of the Gaussian and t families, and what may mislead those."""

import numpy as np

from ....data.table import Table
from ...core.columns import Columns
from ..data_checks import (
    Doubt,
    coarse_columns,
    constant_columns,
    dependent_columns,
    even_columns,
    serial_columns,
)
from ..inputs import Inputs
from ..steps import has_local_statistics


class Measurements(Inputs):
    allows_missing = True


class RoundedMeasurements(Measurements):
    """The family has a `resolution`, and may learn its prior."""

    @property
    def measures_bulk(self) -> bool:
        """A t's scale may be tiny beside its column's variance, which then makes a poor unit."""
        return self.family.is_rounded or has_local_statistics(self.family)

    def data_checks(self, table: Table) -> list[Doubt]:
        doubts = self._degenerate_columns(table) + coarse_columns(table, self.family.is_rounded)
        if self.family.learnt and self.family.resolution is None:
            doubts += even_columns(table)
        return doubts + serial_columns(table)

    def _degenerate_columns(self, table: Table) -> list[Doubt]:
        return constant_columns(table, self.family.is_rounded)


class JointMeasurements(RoundedMeasurements):
    """The family has a `shape`, under which the columns may be correlated."""

    def coords(self, columns: Columns) -> dict[str, tuple[str, ...]]:
        return {"feature": columns.names, "other_feature": columns.names}

    def needs_imputation(self, names: tuple[str, ...], incomplete: np.ndarray) -> bool:
        return not self.family.shape.is_diagonal and bool(incomplete.any())

    def _degenerate_columns(self, table: Table) -> list[Doubt]:
        constant = super()._degenerate_columns(table)
        if constant or self.family.shape.is_diagonal:
            return constant
        return dependent_columns(table, self.family.is_rounded)

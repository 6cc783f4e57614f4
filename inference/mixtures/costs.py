"""How long the steps of a mixture's fit take, estimated from its shapes alone.

A budget counts these estimates and never the clock, so that a seed gives one result. They were
fitted to timings of twenty tables on a server's core, and are good to about a factor of two.
"""

from typing import NamedTuple, Self

import numpy as np

from ...data.table import Table
from ...models.families.gaussian.missing_patterns import patterns_of
from ...models.families.hierarchical.declaration import learnt
from ...models.families.steps import has_local_statistics
from ...models.mixture import Mixture
from ..results.subsets import evenly

_NANO = 1.5e-9  # the timings were scaled by 1.5, to suit a slower core
_MILLI = 1e6 * _NANO
_ROWS_TO_COUNT = 4096
USUAL_CLUSTERS = 8  # of an infinite mixture, until some are found
OF_A_SUMMARY = 1.5 * _MILLI  # for the R-hat and the effective sample sizes of one parameter


def numbers_of_a_component(model: Mixture, num_columns: int) -> int:
    """Count a component's parameters roughly, with each dimension as long as the columns."""
    family = model.family
    return sum(
        num_columns ** (len(dims) - 1 - (name in family.diagonal_variables))
        for name, dims in family.dims.items()
    )


class Costs(NamedTuple):
    """The seconds that one core takes for a model and some rows, with `size` components in use."""

    model: Mixture
    num_rows: float
    num_columns: int
    incomplete: float  # the share of the rows that have cells to be imputed
    num_patterns: int  # of those cells, in a sample of the rows
    is_tied: bool = False  # and so needs a call for each candidate of its hyperparameters

    @classmethod
    def of(cls, model: Mixture, table: Table) -> Self:
        """`table` holds the family's columns."""
        if model.textual:  # a document costs as much as a row with a column for each of its words
            return cls(model, len(table), 1 + table.values.counts.nnz // len(table), 0, 0)
        sample = table.values[evenly(len(table), _ROWS_TO_COUNT)]
        missing = np.isnan(sample)
        if not model.family.inputs.needs_imputation(table.columns, missing.any(axis=0)):
            return cls(model, len(table), len(table.columns), 0, 0)
        return cls(
            model,
            len(table),
            len(table.columns),
            missing.any(axis=1).mean(),
            len(patterns_of(missing)),
        )

    def for_rows(self, num_rows: float) -> Self:
        return self._replace(num_rows=num_rows)

    @property
    def has_matrices(self) -> bool:
        return numbers_of_a_component(self.model, self.num_columns) > self.num_columns**2

    @property
    def _terms(self) -> int:
        """Count a row's terms. Those of a covariance matrix are half copies, and share loads."""
        each = numbers_of_a_component(self.model, self.num_columns)
        return each if self.has_matrices else 3 * each

    def of_row(self, size: int) -> float:
        """Score one row in NumPy, and add it to the statistics."""
        score = 15 + 0.07 * self._terms + 40 * bool(self.model.weights.covariate_names)
        if has_local_statistics(self.model.family):
            score += 60 * self.num_columns if self.model.family.inputs.discrete else 100
        return _NANO * (0.9 * self._terms + size * score) * (3.5 if self.incomplete else 1)

    def of_pass(self, size: int) -> float:
        patterns = self.num_patterns * size * (1000 + 100 * self.num_columns) * _NANO
        return self.num_rows * self.of_row(size) + patterns + _MILLI * (2 if patterns else 0.3)

    def of_update(self, size: int) -> float:
        """Update the parameters or their factor in NumPy."""
        learns = bool(learnt(self.model.family))
        parts = 0.5 + 2 * learns + 1.5 * self.model.weights.infinite + self.model.needs_newton
        return _MILLI * parts + _NANO * size * self._terms * (400 if learns else 100)

    def of_ascent(self, size: int) -> float:
        return self.of_pass(size) + self.of_update(size) * (3 if self.is_tied else 1)

    def of_gibbs(self, size: int, num_chains: int, in_one_array: bool) -> float:
        """Take a step of all chains in NumPy, where a step of Metropolis makes a second pass."""
        passes = 1.3 + self.model.needs_newton
        if not in_one_array:
            return num_chains * (passes * self.of_pass(size) + self.of_update(size))
        copies = self.for_rows(num_chains * self.num_rows)
        return passes * copies.of_pass(num_chains * size) / 3 + 1.5 * self.of_update(size)

    def in_numba(self, size: int, collapses: bool) -> float:
        score = 8 + 0.2 * self._terms + self.incomplete * (200 + 5 * self._terms)
        of_row = 3.3 * size * score + 300 if collapses else size * score
        return 0.05 * _MILLI + _NANO * (self.num_rows * of_row + 120 * size * self._terms)

    def of_checking(self, size: int) -> float:
        """Align and check a sampler's draws, and classify the rows by a few hundred of them."""
        return 200 * _MILLI + 150 * self.of_row(size) * (min(self.num_rows, 4096) + 1000)

"""The columns that say how rows get their labels: the weights' covariates, and the groups."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..data.advice import argument
from ..data.known_labels import UNKNOWN
from ..data.table import Table, as_table, column_names, has_missing, in_pandas, place
from .core.arguments import argument_or_flag, is_traced
from .core.cases import Cases
from .core.covariates import codings_of
from .families.family import Declaration
from .families.inputs import require_columns
from .weights.weight_prior import WeightPrior


@dataclass(frozen=True)
class LabelColumns:
    """In a whole row they follow the family's columns, unless the family has them too."""

    family: Declaration
    weights: WeightPrior
    groups: str | None

    @property
    def ids(self) -> tuple[str, ...]:
        return () if self.groups is None else (self.groups,)

    @property
    def names(self) -> tuple[str, ...]:
        return self.weights.covariate_names + self.ids

    def require_one_role(self, columns: tuple[str, ...] = ()) -> None:
        """A covariate may serve both the weights and a regression."""
        if self.groups in self.weights.covariate_names:
            raise two_roles(self.groups, "the groups", "a covariate of the weights")
        for name, is_modelled in self.family.inputs.named_columns(columns).items():
            if name == self.groups or (is_modelled and name in self.names):
                role = "the groups" if name == self.groups else "a covariate of the weights"
                raise two_roles(name, role, f"a column of the {type(self.family).__name__}")

    def require_in(self, columns: tuple[str, ...]) -> None:
        require_columns(columns, self.weights.covariate_names, "a covariate of the weights")
        require_columns(columns, self.ids, "the groups")

    def left_to_family(self, columns: tuple[str, ...]) -> tuple[str, ...]:
        if not self.names:
            return columns
        named = self.family.inputs.named_columns(columns)
        return tuple(name for name in columns if name not in self.names or name in named)

    def check_columns(self, columns: tuple[str, ...]) -> None:
        """Check the columns of the user's data."""
        if not self.names:
            return
        self.require_in(columns)
        self.require_one_role(columns)
        if not (left := self.left_to_family(columns)):
            raise ValueError(
                "The data have only covariates and groups. Add the columns that are to be modelled."
            )
        if self.family.inputs.named_columns(left) != self.family.inputs.named_columns(columns):
            raise ValueError(
                "Beside covariates or groups, the position of the response is unclear. Give its "
                "name. The columns of an array are x0, x1 and so on."
            )

    def blank_rows(self, table: Table) -> np.ndarray:
        """Mark the rows of each case that has no known label, and no modelled cell or trial."""
        if self.family.inputs.textual:
            blank = table.values.lengths == 0
        else:
            blank = np.zeros(len(table), bool)
            if has_missing(table.values):
                left = self.left_to_family(table.columns)
                given = self.family.inputs.given_columns(left)
                modelled = [name in left and name not in given for name in table.columns]
                blank = np.isnan(table.values)[:, modelled].all(axis=1)
            if isinstance(trials := vars(self.family).get("trials"), str):
                blank |= table.named_or_last(trials).values[:, 0] == 0
        if table.known:
            blank &= table.known.numbers == UNKNOWN
        if blank.any() and self.groups is not None:
            cases = self.grouped(table)
            blank = cases.by_row(cases.summed(1 - blank) == 0)
        return blank

    def require_groups(self, table: Table) -> None:
        table.require_complete(self.ids, "it says which group the row is in")

    def check_cells(self, table: Table) -> None:
        self.require_groups(table)
        covariates = table.select(self.weights.covariate_names)
        if num_rows := np.isnan(covariates.values).any(axis=1).sum():
            reason = f"the weights depend on that column ({num_rows:,} row(s) lack a covariate)"
            table.require_complete(covariates.columns, reason)
        for name, cells in zip(covariates.columns, covariates.values.T, strict=True):
            self.require_constant(
                table,
                cells,
                f"The covariate {name!r}",
                "Its rows share one label, so give it one value, such as its first or its mean.",
            )

    def grouped(self, table: Table) -> Cases:
        """Return the cases of whole rows, numbered in order of first appearance."""
        if self.groups is None:
            return Cases(table.values)
        return Cases(table.values, pd.factorize(table.select(self.ids).values[:, 0])[0])

    def require_constant(self, table: Table, cells: np.ndarray, what: str, remedy: str) -> None:
        if self.groups is None:
            return
        cases = self.grouped(table)
        if (differs := cases.by_row(cases.by_case(cells)) != cells).any():
            row = int(differs.argmax())
            group = table.select(self.ids).frame().iloc[row, 0]
            group = f"{group:.15g}" if isinstance(group, float) else repr(group)
            raise ValueError(
                f"{what} varies within the group {group} "
                f"({place(table.index, row, self.groups).lower()}). {remedy}"
            )

    def shared_by_group(self, table: Table) -> Table:
        """A known label holds for its whole group."""
        if table.known is None or self.groups is None:
            return table
        self.require_groups(table)
        cases = self.grouped(table)
        given = table.known.numbers
        of_group = np.full(len(cases), UNKNOWN, given.dtype)
        np.maximum.at(of_group, cases.by_row(np.arange(len(cases))), given)
        numbers = np.where(given == UNKNOWN, cases.by_row(of_group), given)
        remedy = "Its rows share one label, so give them one class."
        self.require_constant(table, numbers, argument_or_flag("known_labels"), remedy)
        return replace(table, known=replace(table.known, numbers=numbers))

    def check_weights(self, table: Table, weight: np.ndarray | None) -> None:
        if weight is not None:
            remedy = "A group counts as a whole, so give its rows one weight."
            self.require_constant(table, weight, argument("sample_weight", "--weights"), remedy)

    def copies(self, table: Table, rows: np.ndarray) -> Table:
        """Take the rows at these sorted positions. Each copy of a group is a group of its own."""
        copied = table.take(rows)
        if self.groups is None:
            return copied
        copy = np.arange(len(rows)) - np.searchsorted(rows, rows)
        owners = self.grouped(table).by_row(np.arange(len(table)))[rows]
        copied.values[:, table.columns.index(self.groups)] = owners + len(table) * copy
        return replace(copied, levels={n: v for n, v in table.levels.items() if n != self.groups})

    def cases(self, cells: Any, table: Table | None, known: Any = None) -> Cases:
        """Give the family's `cells` any groups and covariates of a `table`, and `known` labels."""
        if table is None or not self.names:
            return Cases(cells, known=known)
        grouped = self.grouped(table)
        covariates = None
        if names := self.weights.covariate_names:
            logit: Any = self.weights.expand()
            covariates = logit.encode(grouped.by_case(table.select(names).values))
        known = None if known is None else grouped.by_case(known)
        return Cases(cells, grouped.owners, covariates, known)

    def split(self, data: Any) -> tuple[pd.DataFrame | None, Table]:
        """Split a program's argument into the family's part, if any, and the label columns."""
        if is_traced(data):
            raise ValueError(
                f"JAX is tracing the column(s) {', '.join(self.names)}, which must be known to "
                "set the labels up. Pass them in given, and leave jit_model_args off."
            )
        frame = in_pandas(data)
        columns, named = column_names(frame)
        if not named and not set(self.names) <= set(columns):  # they are the last
            columns = (*columns[: -len(self.names)], *self.names)[: len(columns)]
        self.require_in(columns)
        whole = frame.set_axis(columns, axis="columns")
        levels, dates = codings_of(
            whole, self.weights.covariate_names, self.weights.covariate_levels
        )
        table = as_table(whole, self.names, levels=levels, ids=self.ids, dates=dates)
        self.check_cells(table)
        left = whole[list(self.left_to_family(columns))]
        left = left if named else left.set_axis(range(left.shape[1]), axis="columns")
        return left if left.shape[1] else None, table


def two_roles(column: object, first: str, second: str) -> ValueError:
    return ValueError(f"The column {column!r} has two roles: {first}, and {second}. Give it one.")

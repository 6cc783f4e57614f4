"""Cases: the things that have a label. A case is a row, or a group of rows that share one."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .labels import GroupLabels, Labels


@dataclass(frozen=True)
class Cases:
    """Rows together with what is known of their labels. Its length and its indices count cases.

    Where each row has a label of its own and nothing more is known, the plain rows stand for it.
    """

    cells: Any  # the family's columns, or documents
    owners: np.ndarray | None = None  # each row's case, if there are groups
    covariates: np.ndarray | None = None  # a line for each case, as the weights encode it
    known: Any = None  # each case's component, or -1

    def __len__(self) -> int:
        return len(self.cells if self.owners is None else self.sizes)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self.cells.shape[1]

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.ones(len(self.cells), int) if self.owners is None else np.bincount(self.owners)

    @cached_property
    def firsts(self) -> np.ndarray:
        """Where each case begins among the `rows_in_turn`."""
        return self.sizes.cumsum() - self.sizes

    @cached_property
    def rows_in_turn(self) -> np.ndarray:
        """The positions of the first case's rows, then of the second's, and so on."""
        if self.owners is None:
            return np.arange(len(self))
        return np.argsort(self.owners, kind="stable")

    @property
    def labels(self) -> Labels:
        if self.owners is None:
            return Labels(self.covariates, self.known)
        return GroupLabels(self.covariates, self.known, self.sizes, self.owners)

    def __getitem__(self, chosen: Any) -> "Cases":
        """The rows of each chosen case are consecutive. One that is chosen twice becomes two."""
        covariates, known = (
            None if one is None else one[chosen] for one in (self.covariates, self.known)
        )
        if self.owners is None:
            return Cases(self.cells[chosen], None, covariates, known)
        sizes = self.sizes[chosen]
        owners = np.repeat(np.arange(len(sizes)), sizes)
        places = np.arange(len(owners)) + (self.firsts[chosen] - sizes.cumsum() + sizes)[owners]
        return Cases(self.cells[self.rows_in_turn[places]], owners, covariates, known)

    def parts(self, num_rows: int) -> list[slice]:
        """Cut the cases into consecutive parts, with about so many rows in each."""
        edges = np.flatnonzero(np.diff(self.firsts // num_rows, prepend=-1)).tolist()
        return list(map(slice, edges, [*edges[1:], len(self)]))


def as_cases(values: Any) -> Cases:
    return values if isinstance(values, Cases) else Cases(values)


def cells_of(values: Any) -> Any:
    return as_cases(values).cells


def by_row(values: Any, by_case: np.ndarray) -> np.ndarray:
    """From an entry for each case to one for each row."""
    owners = as_cases(values).owners
    return by_case if owners is None else by_case[owners]


def by_case(values: Any, by_row: np.ndarray) -> np.ndarray:
    """The entry of each case's first row."""
    cases = as_cases(values)
    return by_row if cases.owners is None else by_row[cases.rows_in_turn[cases.firsts]]


def summed_by_case(values: Any, by_row: Any) -> Any:
    """Along the last axis."""
    cases = as_cases(values)
    if cases.owners is None:
        return by_row
    return np.add.reduceat(by_row[..., cases.rows_in_turn], cases.firsts, axis=-1)

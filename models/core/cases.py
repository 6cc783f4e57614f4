"""Cases: the things that have a label. A case is a row, or a group of rows that share one."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from .labels import GroupLabels, Labels


@dataclass(frozen=True)
class Cases:
    """Rows together with what is known of their labels. Its length and its indices count cases."""

    cells: Any  # the family's columns, or documents
    owners: np.ndarray | None = None  # each row's case, if there are groups
    covariates: np.ndarray | None = None  # a line for each case, as the weights encode it
    known: Any = None  # each case's component, or -1

    def __len__(self) -> int:
        return len(self.cells if self.owners is None else self.sizes)

    @property
    def is_plain(self) -> bool:
        """Whether each row has a label of its own, of which nothing more is known."""
        return self.owners is None and self.covariates is None and self.known is None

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
        """Pick cases, and make each one's rows consecutive. One chosen twice becomes two."""
        covariates, known = jax.tree.map(lambda leaf: leaf[chosen], (self.covariates, self.known))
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

    def by_row(self, by_case: np.ndarray) -> np.ndarray:
        """Repeat each case's entry for its rows."""
        return by_case if self.owners is None else by_case[self.owners]

    def by_case(self, by_row: np.ndarray) -> np.ndarray:
        """Pick the entry of each case's first row."""
        return by_row if self.owners is None else by_row[self.rows_in_turn[self.firsts]]

    def summed(self, by_row: Any) -> Any:
        """Sum the last axis over the rows of each case."""
        if self.owners is None:
            return by_row
        return np.add.reduceat(by_row[..., self.rows_in_turn], self.firsts, axis=-1)


def as_cases(values: Any) -> Cases:
    """Take bare rows, as a caller may give them for scoring, as plain cases."""
    return values if isinstance(values, Cases) else Cases(values)

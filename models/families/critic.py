"""Model criticism: what can be said of a family's fit. All of it runs on the host."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...data.advice import argument
from ..core.columns import Columns
from ..core.prior import Variables
from .data_checks import skew_remedy


class Separation(NamedTuple):
    components: np.ndarray  # a mask of those whose rows are separated
    variables: Variables  # far along the way
    cause: str  # what the covariates do to those rows
    spoils_posterior: bool  # or only a point estimate


@dataclass(frozen=True)
class Critic:
    """This is the `critic` of an expanded family. By default it finds no fault."""

    family: Any

    def residuals(self, variables: Variables, values: np.ndarray) -> np.ndarray:
        """Return N by D numbers that are about standard normal for rows of one component.

        `variables` are that component's. NaN marks a cell that is not judged.
        """
        return np.full(values.shape, np.nan)

    def prior_shares(self, variables: Variables, sizes: np.ndarray) -> np.ndarray:
        """Return the most that any estimate owes to the prior, from 0 to 1, by component.

        `variables` are the estimates of the first components, and `sizes` are their rows.
        """
        return np.zeros(len(sizes))

    def separations(
        self, variables: Variables, values: np.ndarray, labels: np.ndarray
    ) -> list[Separation]:
        """List the ways in which parameters could go to infinity and fit these rows better."""
        return []

    def alternative(self, rows: np.ndarray, columns: Columns) -> str:
        """Say what to try when several components only give one group of rows its shape."""
        student = argument("StudentT()", "--model student-t")
        return skew_remedy(rows, columns.names) or f"For heavy tails, try {student}."


def share_of(pseudo_rows: Any, sizes: np.ndarray) -> np.ndarray:
    """Return the prior's share in a mean, from the rows that it is worth in each component."""
    most = np.reshape(pseudo_rows, (len(pseudo_rows), -1)).max(axis=1)[: len(sizes)]
    return most / (most + sizes)


def share_of_spread(scatters: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return its share in a variance, from its scatter in units of that variance."""
    return (scatters / np.maximum(rows, scatters)).reshape(len(scatters), -1).max(axis=1)

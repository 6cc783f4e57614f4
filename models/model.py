"""What the layers above need of every model, whatever its kind."""

from typing import Any, Protocol, Self

import numpy as np
import pandas as pd
from jax import Array

from ..data.conversion import as_corpus
from ..data.levels import Levels
from ..data.table import Table
from .core.columns import Columns
from .core.covariates import Codings
from .core.immutable import Immutable

LATENTS = ("marginalized", "enumerated")
MOST_SPARE_COMPONENTS = 500
"""Sparse priors and truncations have more components than rows, but never by thousands."""


class Model(Immutable):
    """This is a model as a user declares it. Calling it runs its NumPyro program.

    Each subclass has a `ModelKind` in ``mixzoo.inference``, which says how it is fitted.
    """

    def __call__(self, *arguments: Any, **keywords: Any) -> Array | None:
        raise NotImplementedError

    @property
    def textual(self) -> bool:
        """Say whether the rows are documents."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        """Count the components or topics that the program holds."""
        raise NotImplementedError

    @property
    def diagonal_variables(self) -> tuple[str, ...]:
        """Name the posterior variables that are diagonal matrices."""
        return ()

    def coords(self, columns: Columns) -> dict[str, tuple[str, ...]]:
        """Label each dimension of the posterior variables, unless its labels are numbers."""
        raise NotImplementedError

    def component_names(self, columns: Columns, size: int) -> tuple[str, ...]:
        return columns.component_names(size)

    @property
    def id_columns(self) -> tuple[str, ...]:
        """Name the columns that only say which rows share a label."""
        return ()

    def tabulate(
        self, data: Any, dtype: str = "float64", known_labels: Any = None
    ) -> tuple[Table, int]:
        """Return the checked table with the conditioning columns last, and the number of those."""
        if known_labels is not None:
            raise ValueError(
                f"Under {type(self).__name__} a document has no one label, so it takes no "
                "known_labels. Use MultinomialMixture."
            )
        return Table.of_corpus(as_corpus(data)), 0

    def used_levels(self, names: tuple[str, ...], named: bool = True) -> dict[str, Levels | None]:
        """Return the columns that hold categories, with their levels if those are known."""
        return {}

    def codings_in(self, frame: pd.DataFrame, named: bool) -> Codings:
        """Find the columns that hold categories or dates, by declaration or by their cells."""
        return Codings({}, {})

    def blank_rows(self, table: Table) -> np.ndarray:
        """Mark the rows that say nothing of the model, which no estimate or criterion may count."""
        return table.values.lengths == 0

    def check_size(self, table: Table, weight: np.ndarray | None) -> None:
        """Refuse a number of components that is out of all proportion to the data."""
        count, unit = self._most_clusters(table, weight)
        if self.size > max(count, MOST_SPARE_COMPONENTS):
            raise ValueError(
                f"The model has {self.size:,} components, and the data only {count:,.0f} {unit}. "
                f"The limit is one for each of those, or {MOST_SPARE_COMPONENTS} if that is more. "
                "Use fewer."
            )

    def _most_clusters(self, table: Table, weight: np.ndarray | None) -> tuple[float, str]:
        return table.values.counts.sum(), "tokens"

    def check(self, table: Table, num_given: int, dtype: str = "float64") -> None:
        """Raise an error for a cell that the model cannot take."""

    def with_size(self, size: int, /) -> Self:
        """Return the same model, with another number of components or topics."""
        raise NotImplementedError

    def resolve(self, columns: Columns) -> "ResolvedModel":
        """Settle all that depends on the data: the default priors and the working units."""
        raise NotImplementedError


class ResolvedModel(Protocol):
    """This is a model that has met its data."""

    @property
    def model(self) -> Model:
        """Return the model with every prior set, in the data's units."""

    @property
    def columns(self) -> Columns: ...

    @property
    def dims(self) -> dict[str, tuple[str, ...]]:
        """Return the dimensions of each posterior variable."""

    def exchangeable_groups(self) -> np.ndarray:
        """Give each component a number that it shares with those that have the same prior."""

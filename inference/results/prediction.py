"""How a fit judges and simulates rows. Each kind of model has a predictor of its own."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...data.table import Table, as_table, counting_weights
from .datatree import rows_of, weights_of
from .fit_data import FitData, fitted_rows, has_named_topics, known_labels_of, labelled


@dataclass(frozen=True, repr=False)
class Imputation:
    """The outcome of `Fit.impute`.

    Attributes
    ----------
    values : pandas.DataFrame
        The rows, with each missing cell's predictive mean or, for a category, its most probable
        level.
    cells : pandas.DataFrame
        For each missing cell, by row and column: that ``value``; its ``sd`` and 95% interval from
        ``lower`` to ``upper``; or for a category its ``probability``.
    draws : numpy.ndarray
        Draws by missing cells, for multiple imputation. A category is its position among the
        levels.
    """

    values: pd.DataFrame
    cells: pd.DataFrame
    draws: np.ndarray

    def __repr__(self) -> str:
        return repr(self.cells)


class Predictor(ABC):
    """What `Fit` predicts with. Methods take `values` as `rows` returns them."""

    def __init__(self, fit: FitData) -> None:
        self.fit = fit

    def table(self, x: Any, blank_unknown: bool = False) -> Table:
        """Check a user's new rows, and put their columns in the model's order."""
        details = self.fit.details
        columns = details.resolved.columns
        model = self.fit.model
        levels = model.used_levels(columns.all_names)
        table = as_table(
            x, details.inputs, details.named, levels, blank_unknown, model.id_columns, columns.dates
        )
        table = table.select(columns.all_names)
        model.check(table, len(table.columns) - columns.num_features, details.settings["dtype"])
        return table

    def rows(self, x: Any) -> Any:
        return self.table(x).values

    def fitted_table(self, values: Any) -> Table:
        """Rebuild the fitted rows as `fit` had them, from their values."""
        return replace(labelled(self.fit, values), known=known_labels_of(self.fit))

    @abstractmethod
    def memberships(self, values: Any = None) -> np.ndarray:
        """Return the share of these rows, or the fitted ones, in each reported component."""

    def labels(self, values: Any = None) -> np.ndarray:
        return self.memberships(values).argmax(axis=1)

    def fitted_labels(self) -> np.ndarray:
        saved = self.fit.details.labels
        return self.labels() if saved is None else saved

    @abstractmethod
    def log_prob(self, values: Any) -> np.ndarray:
        """Return the log posterior predictive density of each row."""

    @abstractmethod
    def log_likelihoods(self, values: Any) -> np.ndarray:
        """Score the fitted rows under each draw of each chain: draws by cases."""

    @abstractmethod
    def replicated(self, values: Any, rng: np.random.Generator) -> np.ndarray:
        """Simulate the fitted rows again under each draw of each chain in turn."""

    @abstractmethod
    def sample(self, num_rows: int | None, given: Any, rng: np.random.Generator) -> Any:
        """Do the work of `Fit.sample`."""

    @abstractmethod
    def impute(self, x: Any, num_draws: int, seed: int) -> Imputation:
        """Do the work of `Fit.impute`."""

    @abstractmethod
    def describe_clusters(self) -> pd.DataFrame:
        """Do the work of `Fit.describe_clusters`."""

    def outliers(self, x: Any) -> pd.DataFrame:
        """Do the work of `Fit.outliers`."""
        raise TypeError("outliers is for tables. Of documents, look at log_prob over their length.")

    def _described(
        self, memberships: np.ndarray, labels: np.ndarray, weight: np.ndarray, traits: list[str]
    ) -> pd.DataFrame:
        """Describe the clusters from the rows of a `sample_by_cluster`."""
        shares = self.fit.params["weights"]
        sizes = np.bincount(labels, weight, len(shares))
        sure = memberships[np.arange(len(labels)), labels]
        certainty = np.bincount(labels, weight * sure, len(shares)) / np.where(sizes, sizes, np.nan)
        sizes = sizes.round().astype(int) if np.allclose(sizes, sizes.round(), rtol=1e-9) else sizes
        columns = {"size": sizes, "share": shares, "certainty": certainty, "set_apart_by": traits}
        resolved = self.fit.details.resolved
        if resolved.columns.class_names or has_named_topics(resolved):
            columns = {"name": self.fit.component_names} | columns
        return pd.DataFrame(columns).rename_axis("cluster")

    @cached_property
    def row_weights(self) -> np.ndarray | None:
        """How much each fitted row counts, or None if each counts once or the rows are not held."""
        if (values := rows_of(self.fit.idata)) is None:
            return None
        blank = self.fit.model.blank_rows(self.fitted_table(values))
        return counting_weights(weights_of(self.fit.idata), blank)

    def fitted_weights(self) -> np.ndarray:
        weight = self.row_weights
        return np.ones(len(fitted_rows(self.fit, "this"))) if weight is None else weight

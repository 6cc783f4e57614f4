"""How a fitted mixture judges and simulates rows, of a table or of a corpus."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ....data import Corpus
from ....data.table import Values, as_table
from ....models.core.arguments import whole_number
from ....models.core.prior import Variables
from ....models.mixture import ResolvedMixture
from ...results.datatree import rows_of, weights_of
from ...results.description import sample_by_cluster, traits
from ...results.fit_data import fitted_rows, labelled
from ...results.imputation import Imputation
from ...results.prediction import Predictor
from ...results.text.prediction import TextPredictor
from .ensemble import CLASSIFYING_DRAWS, Ensemble, PredictiveFactor, draws_of, resolved_mixture
from .imputation import impute
from .outliers import FEW_ROWS, Components

_NUM_SIMULATED = 4000


class MixturePredictor(Predictor):
    @cached_property
    def resolved(self) -> ResolvedMixture:
        return resolved_mixture(self.fit)

    @cached_property
    def density(self) -> Ensemble:
        factor = PredictiveFactor.of(self.resolved, self.fit.details.factor)
        return replace(draws_of(self.fit), factor=factor)

    @cached_property
    def _classifier(self) -> Ensemble:
        return self.density.thinned(CLASSIFYING_DRAWS).restricted(len(self.fit.params["weights"]))

    def memberships(self, values: Values) -> np.ndarray:
        return self._classifier.memberships(values)[:, : len(self.fit.params["weights"])]

    def labels(self, values: Values) -> np.ndarray:
        return self._classifier.labels(values)

    def log_prob(self, values: Values) -> np.ndarray:
        return self.density.log_predictive(values) + self.resolved.log_jacobians(values)

    def log_likelihoods(self, values: Values) -> np.ndarray:
        table = draws_of(self.fit, slice(None)).log_likelihood(values)
        table += self.resolved.log_jacobians(values)
        return table


class TablePredictor(MixturePredictor):
    @cached_property
    def _components(self) -> Components:
        weight = weights_of(self.fit.idata)
        num_rows = self.fit.details.num_rows if weight is None else weight.sum()
        return Components(draws_of(self.fit).thinned(CLASSIFYING_DRAWS), num_rows)

    @cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A `sample_by_cluster` of the fitted or else simulated rows, with labels and weights."""
        if (values := rows_of(self.fit.idata)) is not None or self.resolved.columns.num_given:
            values = fitted_rows(self.fit, "describing its clusters")
            labels = self.fitted_labels()
            weight = self.fitted_weights()
        else:
            values = self._simulated(np.zeros((_NUM_SIMULATED, 0)), np.random.default_rng(0))
            labels = self.labels(values)
            weight = np.full(len(values), self._components.num_rows / len(values))
        rows, weight = sample_by_cluster(labels, weight)
        return values[rows], labels[rows], weight

    @cached_property
    def _clusters(self) -> np.ndarray:
        """The numbers of the reported components that are not strays."""
        reported = np.arange(self.density.joint.size) < len(self.fit.params["weights"])
        small = self._components.small(reported)
        if small.any() and "observed_data" in self.fit.idata:
            return np.flatnonzero(reported & ~self._components.strays(reported, *self._rows))
        return np.flatnonzero(reported & ~(small & (self._components.sizes < FEW_ROWS)))

    def describe_clusters(self) -> pd.DataFrame:
        values, labels, weight = self._rows
        found = traits(
            labelled(self.fit, values).frame(), labels, weight, len(self.fit.params["weights"])
        )
        table = self._described(values, labels, weight, found)
        if self.density.joint.weights.infinite:  # unreported components hold part of its weight
            table["share"] = table["size"] / table["size"].sum()
        table = table.iloc[self._clusters]
        if "observed_data" in self.fit.idata:
            return table
        return table.assign(size=table["size"].round().astype(int))

    def outliers(self, x: Any) -> pd.DataFrame:
        table = (
            self.fitted_table(fitted_rows(self.fit, "outliers without x"))
            if x is None
            else self.table(x)
        )
        components = self._components
        # An empty component's parameters are only a draw from the prior.
        sizes = components.sizes[self._clusters]
        clusters = self._clusters[sizes >= min(FEW_ROWS, sizes.max())]
        nearest, chances = components.nearest(clusters, table.values)
        rows = np.flatnonzero(components.is_outlying(chances))
        distances = np.zeros((len(rows), self.resolved.columns.num_features))
        for cluster in np.unique(nearest[rows]):
            own = nearest[rows] == cluster
            distances[own] = components.cell_distances(cluster, table.values[rows[own]])
        worst = distances.argmax(axis=1)
        found = {
            "column": np.array(table.columns, object)[worst],
            "value": table.values[rows, worst],
            "distance": distances.max(axis=1),
            "nearest": nearest[rows],
            "probability": chances[rows],
        }
        frame = pd.DataFrame(found, table.index[rows])
        return frame.sort_values(
            ["probability", "distance"], ascending=[True, False], kind="stable"
        )

    def _simulated(self, given: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        draws = draws_of(self.fit)
        return draws.simulate(rng.integers(len(draws), size=len(given)), given[:, None], rng)[:, 0]

    def impute(self, x: Any, num_draws: int, seed: int) -> Imputation:
        if x is None:
            table = self.fitted_table(fitted_rows(self.fit, "impute without x"))
        else:
            table = self.table(x)
        num_draws = whole_number("num_draws", num_draws)
        seed = whole_number("seed", seed, 0)
        return impute(draws_of(self.fit), table, self.resolved.columns.num_given, num_draws, seed)

    def sample(
        self, num_rows: int | None, given: Any, rng: np.random.Generator
    ) -> np.ndarray | pd.DataFrame:
        rows = self._simulated(self._given(num_rows, given), rng)
        columns = self.resolved.columns
        has_levels = self.fit.model.used_levels(columns.names).keys() & columns.modelled
        return labelled(self.fit, rows).frame() if has_levels else self._typed(rows)

    def replicated(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        draws = draws_of(self.fit, slice(None))
        given = values[:, self.resolved.columns.num_features :]
        return self._typed(draws.replicated(np.arange(len(draws)), given, rng))

    def _typed(self, rows: np.ndarray) -> np.ndarray:
        return rows.astype(np.int64) if self.resolved.model.family.discrete else rows

    def _given(self, num_rows: int | None, given: Any) -> np.ndarray:
        columns = self.resolved.columns
        names = columns.names[columns.num_features :]
        if num_rows is not None:
            num_rows = whole_number("num_rows", num_rows)
        if not names:
            if given is not None:
                raise ValueError("This model conditions on no columns. Leave out given.")
            return np.zeros((num_rows or self.fit.details.num_rows, 0))
        if given is None:
            values = fitted_rows(self.fit, "sample without given")[:, columns.num_features :]
        else:
            levels = self.fit.model.used_levels(columns.names)
            values = as_table(given, names, self.fit.details.named, levels).values
            rows = np.column_stack([np.zeros((len(values), columns.num_features)), values])
            self.fit.model.check(as_table(rows, columns.names), len(names))
        if num_rows not in (None, len(values)):
            raise ValueError(
                f"Pass given with the column(s) {', '.join(names)} for {num_rows} rows."
            )
        return values


class DocumentPredictor(MixturePredictor, TextPredictor):
    def fitted_proportions(self) -> np.ndarray:
        return self.memberships(fitted_rows(self.fit, "this"))

    def new_proportions(self, draw: Variables, rng: np.random.Generator) -> np.ndarray:
        return rng.multinomial(1, draw["weights"] / draw["weights"].sum())

    def typicality(self, corpus: Corpus) -> np.ndarray:
        """The mean log lift of a document's tokens, shrunk so that the shortest do not win."""
        topics = self.fit.params["topics"] + 1e-300
        lifts = corpus.counts @ np.log(topics / (self.fit.params["weights"] @ topics)).T
        return lifts / (corpus.lengths + corpus.lengths.mean())[:, None]

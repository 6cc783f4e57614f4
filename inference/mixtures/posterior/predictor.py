"""How a fitted mixture judges and simulates rows, of a table or of a corpus."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ....data import Corpus
from ....data.table import Table, Values, as_table
from ....models.core.arguments import whole_number
from ....models.core.cases import Cases
from ....models.core.prior import Variables
from ....models.mixture import ResolvedMixture
from ...results.datatree import rows_of
from ...results.description import sample_by_cluster, traits
from ...results.fit_data import fitted_rows, known_labels_of, labelled
from ...results.prediction import Imputation, Predictor
from ...results.text.prediction import TextPredictor
from .ensemble import CLASSIFYING_DRAWS, Ensemble, PredictiveFactor, draws_of, resolved_mixture
from .outliers import FEW_ROWS, Components
from .simulation import impute, replicas, simulated
from .uncertainty import Uncertainty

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

    @cached_property
    def uncertainty(self) -> Uncertainty | None:
        return Uncertainty.of(self.fit, self.row_weights)

    def fitted_cases(self, purpose: str) -> Cases:
        return self.resolved.cases(fitted_rows(self.fit, purpose), known_labels_of(self.fit))

    def case_memberships(self, cases: Any) -> np.ndarray:
        return self._classifier.memberships(cases)[:, : len(self.fit.params["weights"])]

    def memberships(self, values: Values | None = None) -> np.ndarray:
        cases = self._cases(values, "predict_proba without x")
        return cases.by_row(self.case_memberships(cases))

    def labels(self, values: Values | None = None) -> np.ndarray:
        cases = self._cases(values, "labels")
        return cases.by_row(self._classifier.labels(cases))

    def _cases(self, values: Values | None, purpose: str) -> Cases:
        return self.fitted_cases(purpose) if values is None else self.resolved.cases(values)

    def log_prob(self, values: Values) -> np.ndarray:
        return self.case_log_prob(self.resolved.cases(values))

    def case_log_prob(self, cases: Any) -> np.ndarray:
        return self.density.log_predictive(cases) + self.resolved.log_jacobians(cases)

    def log_likelihoods(self, values: Values) -> np.ndarray:
        cases = self.resolved.cases(values, known_labels_of(self.fit))
        table = draws_of(self.fit, slice(None)).log_likelihood(cases)
        table += self.resolved.log_jacobians(cases)
        return table


class TablePredictor(MixturePredictor):
    @property
    def _given_names(self) -> tuple[str, ...]:
        return self.resolved.columns.all_names[self.resolved.columns.num_features :]

    @cached_property
    def _components(self) -> Components:
        weight = self.row_weights
        num_rows = self.fit.details.num_counted if weight is None else weight.sum()
        return Components(draws_of(self.fit).thinned(CLASSIFYING_DRAWS), num_rows)

    @cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A `sample_by_cluster` of the fitted or else simulated rows, with labels and weights."""
        if rows_of(self.fit.idata) is not None or self._given_names:
            values = self.resolved.cells(fitted_rows(self.fit, "describing its clusters"))
            labels = self.fitted_labels()
            weight = self.fitted_weights()
        else:
            given = Cases(np.zeros((_NUM_SIMULATED, 0)))
            values = simulated(draws_of(self.fit), given, np.random.default_rng(0))
            labels = self.labels(values)
            weight = np.full(len(values), self._components.num_rows / len(values))
        rows, weight = sample_by_cluster(labels, weight)
        return values[rows], labels[rows], weight

    @cached_property
    def _clusters(self) -> np.ndarray:
        """The numbers of the reported components that hold more than outliers."""
        reported = np.arange(self.density.joint.size) < len(self.fit.params["weights"])
        small = self._components.small(reported)
        if small.any() and "observed_data" in self.fit.idata:
            return np.flatnonzero(reported & ~self._components.of_outliers(reported, *self._rows))
        return np.flatnonzero(reported & ~(small & (self._components.sizes < FEW_ROWS)))

    def describe_clusters(self) -> pd.DataFrame:
        values, labels, weight = self._rows
        size = len(self.fit.params["weights"])
        set_apart_by = traits(labelled(self.fit, values).frame(), labels, weight, size)
        if self.resolved.model.label_columns.names or known_labels_of(self.fit):
            table = self._of_cases(set_apart_by)
        else:
            table = self._described(self.memberships(values), labels, weight, set_apart_by)
        if self.density.joint.weights.infinite:  # unreported components hold part of its weight
            table["share"] = table["size"] / table["size"].sum()
        table = table.iloc[self._clusters]
        if "observed_data" in self.fit.idata:
            return table
        return table.assign(size=table["size"].round().astype(int))

    def _of_cases(self, traits: list[str]) -> pd.DataFrame:
        cases = self.fitted_cases("describing its clusters")
        labels = cases.by_case(self.fitted_labels())
        weight = cases.by_case(self.fitted_weights())
        rows, scaled = sample_by_cluster(labels, weight)
        table = self._described(self.case_memberships(cases[rows]), labels[rows], scaled, traits)
        if cases.owners is not None:
            rows = np.bincount(labels, weight * cases.sizes, len(table)).astype(table["size"].dtype)
            table.insert(table.columns.get_loc("size") + 1, "rows", rows)
        return table

    def _new_or_fitted(self, x: Any, purpose: str) -> Table:
        return self.fitted_table(fitted_rows(self.fit, purpose)) if x is None else self.table(x)

    def outliers(self, x: Any) -> pd.DataFrame:
        table = self.fit.model.family_part(self._new_or_fitted(x, "outliers without x"))
        return self.unexplained(table.values, table.columns, table.index)

    def unexplained(self, values: np.ndarray, names: tuple[str, ...], index: Any) -> pd.DataFrame:
        """List the outliers among rows of the family's columns."""
        components = self._components
        # An empty component's parameters are only a draw from the prior.
        sizes = components.sizes[self._clusters]
        clusters = self._clusters[sizes >= min(FEW_ROWS, sizes.max())]
        nearest, chances = components.nearest(clusters, values)
        rows = np.flatnonzero(components.is_outlying(chances))
        distances = np.zeros((len(rows), self.resolved.columns.num_features))
        for cluster in np.unique(nearest[rows]):
            members = nearest[rows] == cluster
            distances[members] = components.cell_distances(cluster, values[rows[members]])
        worst = distances.argmax(axis=1)
        columns = {
            "column": np.array(names, object)[worst],
            "value": values[rows, worst],
            "distance": distances.max(axis=1),
            "nearest": nearest[rows],
            "probability": chances[rows],
        }
        frame = pd.DataFrame(columns, index[rows])
        return frame.sort_values(
            ["probability", "distance"], ascending=[True, False], kind="stable"
        )

    def impute(self, x: Any, num_draws: int, seed: int) -> Imputation:
        table = self._new_or_fitted(x, "impute without x")
        num_draws = whole_number("num_draws", num_draws)
        seed = whole_number("seed", seed, 0)
        cases = self.resolved.cases(table.values, table.known)
        size = self.resolved.columns.num_features
        return impute(draws_of(self.fit), table, cases, size, num_draws, seed)

    def sample(self, num_rows: int | None, given: Any, rng: np.random.Generator) -> Any:
        columns = self.resolved.columns
        given = self._given(num_rows, given)
        whole = np.column_stack([np.zeros((len(given), columns.num_features)), given])
        given = given_part(self.resolved, self.resolved.cases(whole))
        rows = simulated(draws_of(self.fit), given, rng)
        has_levels = self.fit.model.used_levels(columns.names).keys() & columns.modelled
        return labelled(self.fit, rows).frame() if has_levels else self._typed(rows)

    def replicated(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        draws = draws_of(self.fit, slice(None))
        given = given_part(self.resolved, self.resolved.cases(values, known_labels_of(self.fit)))
        return self._typed(replicas(draws, np.arange(len(draws)), given, rng))

    def _typed(self, rows: np.ndarray) -> np.ndarray:
        return rows.astype(np.int64) if self.resolved.model.family.inputs.discrete else rows

    def _given(self, num_rows: int | None, given: Any) -> np.ndarray:
        columns = self.resolved.columns
        names = self._given_names
        if num_rows is not None:
            num_rows = whole_number("num_rows", num_rows)
        if not names:
            if given is not None:
                raise ValueError("This model conditions on no columns. Leave out given.")
            return np.zeros((num_rows or self.fit.details.num_rows, 0))
        if given is None:
            values = fitted_rows(self.fit, "sample without given")[:, columns.num_features :]
        else:
            model = self.fit.model
            levels = {n: v for n, v in model.used_levels(columns.all_names).items() if n in names}
            named = self.fit.details.named
            table = as_table(given, names, named, levels, ids=model.id_columns, dates=columns.dates)
            values = table.values
            rows = np.column_stack([np.zeros((len(values), columns.num_features)), values])
            whole = replace(table, values=rows, columns=columns.all_names, named=True)
            model.check(whole, len(names))
        if num_rows not in (None, len(values)):
            listed = ", ".join(names)
            raise ValueError(f"Pass given with the column(s) {listed} for {num_rows} rows.")
        return values


def given_part(resolved: ResolvedMixture, cases: Cases) -> Cases:
    """Keep only the columns on which the family conditions."""
    return replace(cases, cells=cases.cells[:, resolved.columns.num_features :])


class DocumentPredictor(MixturePredictor, TextPredictor):
    def fitted_proportions(self) -> np.ndarray:
        return self.case_memberships(self.fitted_cases("this"))

    def new_proportions(self, draw: Variables, rng: np.random.Generator) -> np.ndarray:
        return rng.multinomial(1, draw["weights"] / draw["weights"].sum())

    def typicality(self, corpus: Corpus) -> np.ndarray:
        """Average the log lifts of a document's tokens, shrunk so that the shortest do not win."""
        topics = self.fit.params["topics"] + 1e-300
        lifts = corpus.counts @ np.log(topics / (self.fit.params["weights"] @ topics)).T
        return lifts / (corpus.lengths + corpus.lengths.mean())[:, None]

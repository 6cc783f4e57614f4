"""All that `diagnostics` and the command use of `inference`, beyond its public names.

`about` reads a fit, and `MethodFacts` describes a method. The rest are tools for draws, which
`fit` uses too. A test holds the two folders to this module, so that the others are free to change.
"""

# ruff: noqa: F401

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from ..data.containers import by_index
from ..data.conversion import by_document
from ..data.table import Table, in_pandas
from ..models.core.arguments import whole_number
from ..models.core.components import by_component
from ..models.core.prior import Variables
from ..models.mixture import ResolvedMixture
from ..models.model import Model
from ..models.numerics.matrices import diagonals_of
from .auto import choose
from .engine.scheme import Sampler, options_of
from .engine.settings import settled
from .fitted import Fit, TextFit, misfit_of, predictor_of
from .kernels import ModelKernel
from .kinds.row_weights import checked_weights, counted_rows, without_blank_rows
from .mixtures.demands import MISSING_NEED_PARAMETERS
from .mixtures.evidence import evidence_of
from .mixtures.optimisers import replicates
from .mixtures.optimisers.em import EM
from .mixtures.posterior.clusters import cluster_draws, draw_labels
from .mixtures.posterior.ensemble import Ensemble, draws_of, resolved_mixture
from .mixtures.posterior.predictor import MixturePredictor, given_part
from .mixtures.posterior.reference_rows import reference_responsibilities
from .mixtures.posterior.simulation import replicas
from .mixtures.posterior.uncertainty import Uncertainty
from .numpyro_bridge.adapter import KernelState, SchemeKernel
from .registry import kind_of
from .results import datatree
from .results.alignment import (
    CONTRASTS,
    NUM_REFERENCE_ROWS,
    Alignment,
    Profiles,
    against_first,
    align,
    by_falling_weight,
    match,
    permute,
    renamed,
)
from .results.convergence import (
    Finding,
    Mixing,
    chain_statistic,
    is_lone_optimum,
    listed,
    suggested_lengths,
    worst,
)
from .results.description import median, rounded, sample_by_cluster
from .results.diagonals import as_matrices, held_values, unread_diagonals
from .results.fit_data import fitted_rows, is_unfinished, topic_index
from .results.partitions import LOSSES, contingency, distances
from .results.subsets import evenly
from .results.text.prediction import TextPredictor
from .results.text.quality import match_topics
from .results.text.thinning import without_finished_runs
from .runtime import memory
from .runtime.devices import Placement
from .runtime.hosts import Hosts
from .runtime.interruption import uninterrupted
from .runtime.numba_cache import compiled
from .runtime.precision import exactly
from .runtime.progress import counted
from .topics.evidence import token_evidence


class FitFacts:
    """What is known of a fit besides its public members."""

    def __init__(self, result: Fit) -> None:
        details = result.details
        self._result = result

        # The run
        self.is_sampler = details.approach == "sampler"
        self.is_point = details.approach == "point"
        self.is_corrected = bool(details.options.get("linear_response"))
        self.is_default = "budget" in details.settings  # of a mixture that was searched
        self.averages_draws = self.is_sampler and kind_of(result.model).averages_draws
        self.is_unfinished = is_unfinished(result)
        self.can_resume = bool(details.runs)
        self.settings = details.settings
        self.objective_name = details.objective_name
        self.chains = details.chains  # those that the estimates come from
        self.optima = details.optima
        self.findings = details.findings
        self.mixing = details.mixing

        # The data
        self.has_rows = "observed_data" in result.idata
        self.has_labels = self.has_rows or details.labels is not None  # a streamed mixture has none
        self.num_rows = details.num_rows
        self.num_counted = details.num_counted  # without the blank ones
        self.columns = details.resolved.columns
        self.inputs = details.inputs  # the columns in the order in which they were given
        self.text = details.text

    @property
    def levels(self) -> dict[str, Any]:
        """The levels of each column that holds categories."""
        return self._result.model.used_levels(self.columns.names)

    @property
    def proportions(self) -> np.ndarray:
        """Each fitted document's share in each topic."""
        return cast(TextPredictor, predictor_of(self._result)).fitted_proportions()

    @property
    def row_weights(self) -> np.ndarray | None:
        return predictor_of(self._result).row_weights

    def rows(self, purpose: str) -> Any:
        """Return the fitted rows or corpus. The error for their lack names `purpose`."""
        values = fitted_rows(self._result, purpose)
        return values[:, : len(self.columns.names)] if self.columns.label_names else values

    def table(self, purpose: str) -> Table:
        """The fitted rows with the weights' covariates, the groups and the known labels too."""
        return predictor_of(self._result).fitted_table(fitted_rows(self._result, purpose))

    @property
    def is_counted(self) -> np.ndarray:
        """Mark the rows that were not left out for saying nothing."""
        marks = np.ones(self.num_rows, bool)
        if (blank := self._result.details.blank) is not None:
            marks[blank] = False
        return marks

    def in_fitted_order(self, table: Any) -> Any:
        """Line a table up with the fitted rows. One from pandas may hold other rows too."""
        index = self._result.details.index
        numbering = self._result.details.numbering
        if index is not None and isinstance(table, pd.DataFrame | pd.Series):
            table = by_index("table", table, index.to_flat_index().rename(numbering))
        elif self.text and self.has_rows:
            table = by_document(table, self.rows("table").names, numbering)
        if (count := len(in_pandas(table))) != self.num_rows or not self.has_labels:
            raise ValueError(
                f"table has {count:,} rows. Give the {self.num_rows:,} that were fitted, in "
                "their order, to a fit that was not streamed or updated."
            )
        return table

    # The draws

    @property
    def posterior(self) -> Variables:
        """The draws of each variable, with diagonal matrices as one column each."""
        arrays = datatree.arrays_in(self._result.idata)
        return arrays | {n: diagonals_of(arrays[n]) for n in self._result.model.diagonal_variables}

    @property
    def small_variables(self) -> Variables:
        """`posterior`, or all the draws of its small variables if the others had to be thinned."""
        return datatree.arrays_in(self._result.idata, datatree.KEPT_STEPS) or self.posterior

    def with_fewer_draws(self, max_bytes: int) -> Fit:
        fewer = kind_of(self._result.model).with_fewer_draws(self._result, max_bytes)
        return without_finished_runs(fewer, max_bytes)

    def exchangeable_groups(self) -> np.ndarray:
        size = self._result.idata["posterior"]["weights"].shape[2]
        return self._result.details.resolved.exchangeable_groups()[:size]

    def relabelled(self, idata: xr.DataTree, chains: np.ndarray, order: np.ndarray) -> Fit:
        """The fit with these draws, whose estimates come from `chains` and move by `order`."""
        result = self._result
        reported = order[: len(result.params["weights"])]
        text = self.text and self.text._replace(
            topic_sd=self.text.topic_sd[reported], stability=self.text.stability[reported]
        )
        known = self.has_labels and not (self.averages_draws and self.has_rows)
        details = replace(
            result.details,
            chains=chains,
            text=text,
            factor=by_component(result.details.factor, order, len(order)),
            labels=order.argsort()[result.labels] if known else None,
        )
        if datatree.KEPT_STEPS in idata:
            steps = idata[datatree.KEPT_STEPS].to_dataset()
            idata[datatree.KEPT_STEPS] = steps.isel(topic=order).assign_coords(topic=steps["topic"])
        return kind_of(result.model).reordered(replace(result, idata=idata, details=details), order)

    # The rest is for mixtures only

    @property
    def resolved(self) -> ResolvedMixture:
        return resolved_mixture(self._result)

    @property
    def predictor(self) -> MixturePredictor:
        """The predictor takes the family's columns alone too, and then uses the mean shares."""
        return cast(MixturePredictor, predictor_of(self._result))

    def cases(self, purpose: str) -> Any:
        """The fitted rows as `draws` score them."""
        return self.predictor.fitted_cases(purpose)

    def case_weights(self, purpose: str) -> np.ndarray:
        return self.cases(purpose).by_case(self.predictor.fitted_weights())

    def draws(self, chains: slice | None = None) -> Ensemble:
        """Return draws that score and simulate rows, by default those of the estimates."""
        return draws_of(self._result, chains)

    def cluster_draws(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each variable, the draws of the reported components and how much each counts."""
        joint = self.resolved.joint
        return cluster_draws(joint, self.small_variables, len(self._result.params["weights"]))


def about(result: Fit) -> FitFacts:
    return FitFacts(result)


def require_fit(result: object, purpose: str) -> None:
    if not isinstance(result, Fit):
        raise TypeError(f"{purpose} takes the result of fit, not a {type(result).__name__}.")


class MethodFacts:
    """What is known of a method that fits a model."""

    def __init__(self, model: Model, method: str) -> None:
        scheme = kind_of(model).schemes[method]
        self.is_sampler = isinstance(scheme, Sampler)
        self.adapts = scheme.adapts  # whether it tunes itself during the warm-up
        self.keywords = (*scheme.defaults, *options_of(scheme))  # those of `fit` that it takes


def shape_search(
    table: Table,
    weight: np.ndarray | None,
    covariances: Sequence[str],
    sizes: Sequence[int],
    settings: dict[str, Any],
    progress: bool,
) -> dict[tuple[str, int], Any]:
    """The `Cell` of each shape and number. `settings` are the seed and the lengths of ``em``."""
    from .mixtures.shape_search.search import ShapeSearch  # Numba takes a while to load

    lengths = {name: value for name, value in settings.items() if name != "seed"}
    checked = settled(EM(), lengths, 0, lambda _: 1)[0]
    seed = whole_number("seed", settings["seed"], 0)
    return ShapeSearch(table, weight, covariances, seed, **checked).cells(sizes, progress)


def sampler_kernel(model: Model, method: str) -> SchemeKernel:
    """The NumPyro kernel of a method that fits the model and is a Markov chain."""
    chosen = choose(model, method)
    if not MethodFacts(model, chosen).is_sampler:
        raise ValueError(f"{method} is not a sampler. Name one, such as 'gibbs'.")
    return ModelKernel(model, chosen)

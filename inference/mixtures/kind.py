"""Mixtures as a `ModelKind`: their schemes, and where each stage of a fit is done."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from jax import Array

from ...data.table import Table, counting_weights
from ...models.core.arguments import argument_or_flag
from ...models.core.prior import Variables
from ...models.families.hierarchical.declaration import fixed_at, learnt, without_learning
from ...models.mixture import Mixture
from ...models.model import Model
from ..engine.job import Job
from ..engine.run import Outcome, Settings, name_of_runs, num_runs
from ..engine.scheme import Scheme
from ..kinds.protocol import Estimates, ModelKind, Request
from ..kinds.row_weights import counted_rows
from ..numpyro_bridge.adapter import Sites
from ..numpyro_bridge.nuts import NoUTurn
from ..numpyro_bridge.svi import StochasticVI
from ..results.alignment import CONTRASTS
from ..results.datatree import arrays_in
from ..results.fit_data import AnyFit, FitData
from ..runtime import memory
from .costs import numbers_of_a_component
from .demands import MISSING_NEED_PARAMETERS, Demands, demands_of
from .kernel_target import MixtureTarget
from .optimisers.cvb0 import CVB0
from .optimisers.em import EM, MAP, HardEM
from .optimisers.online_vb import OnlineVB
from .optimisers.vb import VB, BayesianKMeans
from .padding import trimmed_outcome
from .posterior.estimates import averaged_again, estimates_of
from .posterior.predictor import DocumentPredictor, MixturePredictor, TablePredictor
from .prepared import MixtureData
from .recorder import MixtureRecorder
from .samplers.collapsed_gibbs import CollapsedGibbs, PartiallyCollapsedGibbs
from .samplers.gibbs import Gibbs
from .samplers.random_walk import RandomWalk
from .samplers.split_merge_sampler import SplitMerge
from .starts.initialisation import Starts
from .starts.start import MixtureStart
from .updates import MixtureUpdates


class MixtureKind(ModelKind[Mixture, MixtureData]):
    model_class = Mixture
    name = "mixtures"
    schemes: ClassVar[dict[str, Scheme]] = {
        "em": EM(),
        "map": MAP(),
        "hard-em": HardEM(),
        "bayesian-kmeans": BayesianKMeans(),
        "vb": VB(),
        "online-vb": OnlineVB(),
        "cvb0": CVB0(),
        "gibbs": Gibbs(),
        "partially-collapsed-gibbs": PartiallyCollapsedGibbs(),
        "collapsed-gibbs": CollapsedGibbs(),
        "split-merge": SplitMerge(),
        "nuts": NoUTurn(),
        "svi": StochasticVI(),
        "metropolis": RandomWalk(),
    }
    chain_objective_name = "log likelihood"
    averages_draws = True

    def refusal(self, scheme: Scheme, table: Table | None = None) -> str | None:
        demands = demands_of(scheme)
        refusal = demands.refusal_of_labels(self.model, bool(table and table.known))
        if refusal := refusal or demands.refusal(self.model):
            return refusal
        if not table or demands.imputes:
            return None
        is_refused = self.model.needs_imputation(table.values, table.columns)
        return MISSING_NEED_PARAMETERS if is_refused else None

    def piloted(self, scheme: Scheme, fit_by: Callable[[str], FitData]) -> tuple[Mixture, Any]:
        """The joint mode is where all components are alike, whatever the data say."""
        if not (isinstance(scheme, MAP) and learnt(self.model.family)):
            return self.model, None
        if self.refusal(self.schemes["vb"]):
            return without_learning(self.model), None
        pilot = fit_by("vb")
        estimates = {name: value[0, 0] for name, value in arrays_in(pilot.idata).items()}
        return pilot.model.replace(family=fixed_at(pilot.model.family, estimates)), pilot.params

    def default_thinning(self, table: Table, settings: Settings) -> int:
        """Only chains on documents are thinned, since the draws of their topics are large."""
        return thinning_for_memory(self.model, table, settings) if self.model.textual else 1

    def require_room(self, table: Table, settings: Settings) -> None:
        num_rows, width = table.shape
        each = numbers_of_a_component(self.model, width)
        needed = self.model.weights.size * (each * num_runs(settings) + min(num_rows, 4096))
        runs = argument_or_flag(name_of_runs(settings))
        memory.require_room_for(needed, f"Use fewer columns or components, or lower {runs}.")

    def prepare(self, job: Job, request: Request) -> tuple[Scheme, MixtureData]:
        counted = None  # the positions of the rows that count, unless all count once
        if (weight := counting_weights(request.sample_weight, request.blank)) is not None:
            counted = np.flatnonzero(weight)
            if job.is_sampler:  # it labels each copy of a row
                counted = counted_rows(weight, "A sampler", "Round them, or use em, map or vb")
        num_rows = len(request.table if counted is None else counted)
        if not isinstance(job.scheme, Demands):
            return job.scheme, MixtureData.of(self.model, request, counted, job)
        scheme, model = job.scheme.adapted(self.model, num_rows)
        return scheme, request.prepared or MixtureData.of(model, request, counted, job)

    def starts(
        self, job: Job, request: Request, data: MixtureData, rng: np.random.Generator
    ) -> list[MixtureStart]:
        starts = Starts(data, request.init, demands_of(job.scheme))
        find = starts.for_chains if job.is_sampler else starts.for_restarts
        return find(rng, num_runs(job.settings))

    def recorder(self, job: Job, request: Request, data: MixtureData) -> MixtureRecorder:
        return MixtureRecorder(job, request, data)

    def without_padding(self, data: MixtureData, outcome: Outcome) -> Outcome:
        return trimmed_outcome(outcome, data.problem.joint.size, data.resolved.model.weights.size)

    def estimates(self, job: Job, data: MixtureData, outcome: Outcome) -> Estimates:
        return estimates_of(job, data.resolved, outcome, data)

    def predictor(self, fit: FitData) -> MixturePredictor:
        return DocumentPredictor(fit) if self.model.textual else TablePredictor(fit)

    def taken_over(self, params: Variables, source: Model) -> Variables:
        """Under other covariates, the weights start from their mean shares."""
        names = self.model.weights.covariate_names
        is_alike = isinstance(source, Mixture) and source.weights.covariate_names == names
        return {name: value for name, value in params.items() if is_alike or name != CONTRASTS}

    def streaming_updates(self, fit: FitData) -> MixtureUpdates:
        if refusal := demands_of(self.schemes["online-vb"]).refusal_of_labels(self.model, False):
            raise ValueError(f"update cannot add rows: {refusal}. Fit all the rows together.")
        return MixtureUpdates(fit)

    def reordered(self, fit: AnyFit, order: np.ndarray) -> AnyFit:
        if fit.details.approach == "sampler":
            return averaged_again(fit)
        return super().reordered(fit, order)

    @property
    def is_infinite(self) -> bool:
        return self.model.weights.infinite

    def kernel_target(self, x: Any, **arguments: Any) -> MixtureTarget:
        return MixtureTarget(self.model, x, **arguments)

    def first_sites(self, rng_key: Array, args: tuple, kwargs: dict) -> Sites:
        return self.kernel_target(*args, **kwargs).first_sites(rng_key)


def thinning_for_memory(model: Mixture, table: Table, settings: Settings) -> int:
    """Return the least thinning at which the draws stay within their budget."""
    steps = settings["num_samples"]
    each = model.weights.size * numbers_of_a_component(model, len(table.columns))
    return min(-(-8 * settings["num_chains"] * steps * each // memory.VARIATIONAL_BUDGET), steps)

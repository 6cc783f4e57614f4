"""Mixtures as a `ModelKind`: their schemes, and where each stage of a fit is done."""

from typing import Any, ClassVar

import numpy as np
from jax import Array

from ...data.table import Table, has_missing
from ...models.mixture import Mixture
from ..engine.job import Job
from ..engine.run import Outcome, Settings, name_of_runs, num_runs
from ..engine.scheme import Scheme
from ..kinds.budgets import require_room_for
from ..kinds.protocol import Estimates, ModelKind, Request
from ..kinds.row_weights import are_whole
from ..numpyro_bridge.adapter import Sites
from ..numpyro_bridge.samplers import NoUTurn
from ..numpyro_bridge.svi import StochasticVI
from ..results.fit_data import AnyFit, FitData
from ..runtime import memory
from .demands import MISSING_NEED_PARAMETERS, demands_of
from .initialisation import MixtureStart, Starts
from .kernel_target import MixtureTarget
from .optimisers.cvb0 import CVB0
from .optimisers.em import EM, MAP, HardEM
from .optimisers.online_vb import OnlineVB
from .optimisers.vb import VB, BayesianKMeans
from .posterior.estimates import averaged_again, estimates_of
from .posterior.predictor import DocumentPredictor, MixturePredictor, TablePredictor
from .prepared import MixtureData, rows_that_count
from .recorder import MixtureRecorder
from .samplers.collapsed_gibbs import CollapsedGibbs, PartiallyCollapsedGibbs, SplitMerge
from .samplers.gibbs import Gibbs
from .samplers.random_walk import RandomWalk
from .updates import MixtureUpdates

_SAMPLING_LIMIT = 1_000_000
"""Rows × components × columns up to which ``auto`` samples."""
_INFINITE_LIMIT = 10_000
"""The same, in rows × columns, for an infinite mixture."""
_FEW_ROWS = 500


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
        if refusal := demands.refusal(self.model):
            return refusal
        if (
            table
            and not demands.imputes
            and self.model.needs_imputation(table.values, table.columns)
        ):
            return MISSING_NEED_PARAMETERS
        return None

    def preferred_methods(self, table: Table | None, weight: np.ndarray | None) -> tuple[str, ...]:
        weights = self.model.weights
        num_rows, num_columns = table.shape if table else (1, 1)
        if weight is not None:  # a sampler labels each copy of a row
            if not are_whole(weight):
                return "vb", "svi"
            num_rows = weight.sum()
        limit = _INFINITE_LIMIT if weights.infinite else _SAMPLING_LIMIT / weights.size
        if num_rows * num_columns > limit:
            return ("vb", "gibbs", "svi") if weight is None else ("vb", "svi")
        # Without its Numba kernel, a row-by-row sweep is some thirty times slower.
        in_numba = self.model.family.offers("for_numba") and not (
            table and has_missing(table.values)
        )
        quick = in_numba or num_rows <= _FEW_ROWS
        return ("split-merge", "gibbs", "nuts") if quick else ("gibbs", "nuts")

    def default_thinning(self, table: Table, settings: Settings) -> int:
        """No thinning, except for documents, the draws of whose topics are large."""
        if not self.model.textual:
            return 1
        steps = settings["num_samples"]
        needed = 8 * settings["num_chains"] * steps * self.model.weights.size * len(table.columns)
        return min(-(-needed // memory.VARIATIONAL_BUDGET), steps)

    def require_room(self, table: Table, settings: Settings) -> None:
        num_rows, width = table.shape
        each = sum(width ** (len(dims) - 1) for dims in self.model.family.dims.values())
        needed = self.model.weights.size * (each * num_runs(settings) + min(num_rows, 4096))
        remedy = f"Use fewer columns or components, or lower {name_of_runs(settings)}."
        require_room_for(needed, remedy)

    def prepare(self, job: Job, request: Request) -> tuple[Scheme, MixtureData]:
        counted = rows_that_count(request.sample_weight, job.is_sampler)
        num_rows = len(request.table if counted is None else counted)
        scheme, model = demands_of(job.scheme).adapted(self.model, num_rows) or (
            job.scheme,
            self.model,
        )
        return scheme, MixtureData.of(model, request, counted, job)

    def starts(
        self, job: Job, request: Request, data: MixtureData, rng: np.random.Generator
    ) -> list[MixtureStart]:
        starts = Starts(data, request.init, demands_of(job.scheme).assign)
        find = starts.for_chains if job.is_sampler else starts.for_restarts
        return find(rng, num_runs(job.settings))

    def recorder(self, job: Job, request: Request, data: MixtureData) -> MixtureRecorder:
        return MixtureRecorder(job, request, data)

    def estimates(
        self, job: Job, request: Request, data: MixtureData, outcome: Outcome
    ) -> Estimates:
        return estimates_of(job, data.resolved, outcome, data)

    def predictor(self, fit: FitData) -> MixturePredictor:
        return DocumentPredictor(fit) if self.model.textual else TablePredictor(fit)

    def streaming_updates(self, fit: FitData) -> MixtureUpdates:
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

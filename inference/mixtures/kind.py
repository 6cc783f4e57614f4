"""Mixtures as a `ModelKind`: their schemes, and where each stage of a fit is done."""

from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from ...data.table import Table, counting_weights
from ...models.core.prior import Variables
from ...models.mixture import Mixture
from ...models.model import Model
from ...models.weights.sticks import TRUNCATION
from ..engine.job import Job
from ..engine.run import Outcome, Settings, name_of_runs, num_runs
from ..engine.scheme import Scheme
from ..kinds.budgets import require_room_for
from ..kinds.protocol import Estimates, ModelKind, Request
from ..kinds.row_weights import are_whole
from ..numpyro_bridge.adapter import Sites
from ..numpyro_bridge.nuts import NoUTurn
from ..numpyro_bridge.svi import StochasticVI
from ..results.alignment import CONTRASTS
from ..results.convergence import Finding
from ..results.datatree import arrays_in
from ..results.fit_data import AnyFit, FitData
from ..results.subsets import evenly
from ..runtime import memory
from .demands import MISSING_NEED_PARAMETERS, demands_of
from .kernel_target import MixtureTarget
from .optimisers.cvb0 import CVB0
from .optimisers.em import EM, MAP, HardEM
from .optimisers.online_vb import OnlineVB
from .optimisers.vb import VB, BayesianKMeans
from .padding import trimmed_outcome
from .posterior.estimates import averaged_again, estimates_of
from .posterior.predictor import DocumentPredictor, MixturePredictor, TablePredictor
from .prepared import MANY_COLUMNS, MixtureData, numbers_of_a_component, rows_that_count
from .recorder import MixtureRecorder
from .samplers.collapsed_gibbs import CollapsedGibbs, PartiallyCollapsedGibbs
from .samplers.gibbs import Gibbs
from .samplers.random_walk import RandomWalk
from .samplers.split_merge_sampler import SplitMerge
from .starts.initialisation import Starts
from .starts.start import MixtureStart
from .updates import MixtureUpdates

_SAMPLING_LIMIT = 1_000_000
"""Rows × components × columns up to which ``auto`` samples."""
_COLLAPSED_LIMIT = 10_000
"""Rows × columns up to which it goes row by row, and up to which it samples an infinite mixture."""
_COLLAPSED_WORK = 400_000
"""The same, in rows × a component's parameters."""
_MOST_PARAMETERS = 700
"""Of a component. Learning its prior costs each step a few factorisations, whatever the rows."""
_DEAR_WORK = 20_000
"""Rows × a component's parameters from which the default collapsed run takes over a second."""
_MANY_WORDS = 200_000
"""Components × words from which the restarts on documents take hundreds of megabytes."""
_THINNING = 3
_FEW_ROWS = 500
_FEW_COLUMNS = 25
_ROWS_TO_COUNT = 1000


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
        if (
            table
            and not demands.imputes
            and self.model.needs_imputation(table.values, table.columns)
        ):
            return MISSING_NEED_PARAMETERS
        return None

    def preferred_methods(
        self, table: Table | None, weight: np.ndarray | None, on_cpu: bool
    ) -> tuple[str, ...]:
        weights = self.model.weights
        if not self.model.family.offers("sites"):
            return ("em",)
        num_rows, num_columns = table.shape if table else (1, 1)
        if weight is not None:  # a sampler labels each copy of a row
            if not are_whole(weight):
                return "vb", "svi"
            num_rows = weight.sum()
        # Without its Numba kernel, a row-by-row sweep is some thirty times slower.
        in_numba = on_cpu and self.model.family.has_numba_posterior
        num_cells = num_rows * num_columns
        each = numbers_of_a_component(self.model, num_columns)
        is_narrow = each <= _MOST_PARAMETERS if in_numba else num_columns <= _FEW_COLUMNS
        is_small = (
            num_cells <= _COLLAPSED_LIMIT
            and num_rows * each <= _COLLAPSED_WORK
            and (is_narrow or self.model.textual)
        )
        if not (is_small if weights.infinite else num_cells * weights.size <= _SAMPLING_LIMIT):
            return ("vb", "gibbs", "svi") if weight is None else ("vb", "svi")
        if weights.infinite:
            moves = in_numba or (on_cpu and num_rows <= _FEW_ROWS)
        else:
            moves = is_small and in_numba and not self._has_priors_by_component(num_columns)
        return ("split-merge", "gibbs", "nuts") if moves and weights.size > 1 else ("gibbs", "nuts")

    def _has_priors_by_component(self, num_columns: int) -> bool:
        """Whether an argument may differ by component, which rules the Numba kernel's moves out."""
        shapes = {np.shape(leaf) for leaf in jax.tree.leaves(self.model.family)}
        return any(shape[:1] == (self.model.weights.size,) for shape in shapes - {(num_columns,)})

    def simplified(self, table: Table, weight: np.ndarray | None) -> tuple[Mixture, list[Finding]]:
        if self.model.textual:
            return self.model, []
        table = self.model.family_part(table)
        rows = np.arange(len(table)) if weight is None else np.flatnonzero(weight)
        sample = np.nan_to_num(table.values[rows[evenly(len(rows), _ROWS_TO_COUNT)]])
        num_distinct = len({row.tobytes() for row in sample})  # a copy of a row spans nothing new
        family = self.model.family.with_fewer_parameters(table.columns, num_distinct)
        if family is self.model.family:
            return self.model, []
        cause = (
            f"{len(table.columns):,} columns are too many for full covariance matrices from "
            f"these {len(rows):,} rows, so auto chose covariance='diagonal'. Columns that are "
            "correlated within a group may then split it."
        )
        remedy = "To model correlations, use fewer columns, as by PCA, or name a method such as vb."
        return self.model.replace(family=family), [Finding("data", cause, remedy, False)]

    def roomier(self) -> Mixture | None:
        size = self.model.weights.size
        is_ours = size in (TRUNCATION, 2 * TRUNCATION) and self.model.weights.offers("urn")
        return self.model.with_truncation(2 * size) if is_ours else None

    def pilot(self, scheme: Scheme) -> tuple[Mixture, str | None]:
        """The joint mode is where all components are alike, whatever the data say."""
        if not (isinstance(scheme, MAP) and self.model.family.learnt):
            return self.model, None
        if self.refusal(self.schemes["vb"]):
            return self.model.without_learning(), None
        return self.model, "vb"

    def after_pilot(self, fit: FitData) -> Mixture:
        estimates = {name: value[0, 0] for name, value in arrays_in(fit.idata).items()}
        return fit.model.replace(family=fit.model.family.fixed_at(estimates))

    def default_thinning(self, table: Table, settings: Settings) -> int:
        """No thinning, except for documents, the draws of whose topics are large."""
        return self._thinning_for_memory(table, settings) if self.model.textual else 1

    def thinning_for_auto(self, table: Table, settings: Settings) -> int:
        """Neighbouring draws say nearly the same, and cost more to keep than to make."""
        return max(self._thinning_for_memory(table, settings), _THINNING)

    def lengths_for_auto(self, method: str, table: Table) -> Settings:
        if self.model.textual:  # a restart holds a dozen numbers for each topic and word
            is_wide = self.model.weights.size * len(table.columns) > _MANY_WORDS
            return {"num_restarts": 4} if method == "vb" and is_wide else {}
        if method == "vb" and len(table.columns) >= MANY_COLUMNS:  # starts seldom disagree
            return {"num_restarts": 2}
        mixes_quickly = method == "split-merge" and self.model.family.has_numba_posterior
        return {"num_warmup": 300, "num_samples": 1200} if mixes_quickly else {}

    def has_dear_steps(self, scheme: Scheme, table: Table) -> bool:
        each = numbers_of_a_component(self.model, len(table.columns))
        return isinstance(scheme, CollapsedGibbs) and len(table) * each > _DEAR_WORK

    def _thinning_for_memory(self, table: Table, settings: Settings) -> int:
        steps = settings["num_samples"]
        each = self.model.weights.size * numbers_of_a_component(self.model, len(table.columns))
        return min(
            -(-8 * settings["num_chains"] * steps * each // memory.VARIATIONAL_BUDGET), steps
        )

    def require_room(self, table: Table, settings: Settings) -> None:
        num_rows, width = table.shape
        each = numbers_of_a_component(self.model, width)
        needed = self.model.weights.size * (each * num_runs(settings) + min(num_rows, 4096))
        remedy = f"Use fewer columns or components, or lower {name_of_runs(settings)}."
        require_room_for(needed, remedy)

    def prepare(self, job: Job, request: Request) -> tuple[Scheme, MixtureData]:
        counted = rows_that_count(
            counting_weights(request.sample_weight, request.blank), job.is_sampler
        )
        num_rows = len(request.table if counted is None else counted)
        scheme, model = demands_of(job.scheme).adapted(self.model, num_rows) or (
            job.scheme,
            self.model,
        )
        return scheme, MixtureData.of(model, request, counted, job)

    def starts(
        self, job: Job, request: Request, data: MixtureData, rng: np.random.Generator
    ) -> list[MixtureStart]:
        demands = demands_of(job.scheme)
        merges = not demands.merges_by_itself(data.problem)
        starts = Starts(
            data, request.init, demands.assign, merges, "estimate" in demands.weights_need
        )
        find = starts.for_chains if job.is_sampler else starts.for_restarts
        return find(rng, num_runs(job.settings))

    def recorder(self, job: Job, request: Request, data: MixtureData) -> MixtureRecorder:
        return MixtureRecorder(job, request, data)

    def without_padding(self, data: MixtureData, outcome: Outcome) -> Outcome:
        return trimmed_outcome(outcome, data.problem.joint.size, data.resolved.model.weights.size)

    def estimates(
        self, job: Job, request: Request, data: MixtureData, outcome: Outcome
    ) -> Estimates:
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

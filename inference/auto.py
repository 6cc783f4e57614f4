"""What ``auto`` chooses for each kind of model: its shape, its method, and its lengths.

Most mixtures of tables then go through `default_fit`. Other models get one method, and `budget`
follows the advice of its checks.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ..data.advice import argument
from ..data.table import Table
from ..models import hdp
from ..models.core.columns import Columns
from ..models.core.immutable import parts_of
from ..models.families.family import Declaration
from ..models.families.gaussian.conjugate import Elliptical
from ..models.families.numba_kinds import has_numba_posterior
from ..models.families.product import Product
from ..models.mixture import Mixture
from ..models.model import Model
from ..models.weights import sticks
from .engine.job import Job
from .engine.run import Settings, num_runs
from .kinds.row_weights import are_whole
from .mixtures.costs import Costs, numbers_of_a_component
from .mixtures.kind import MixtureKind, thinning_for_memory
from .mixtures.samplers.collapsed_gibbs import CollapsedGibbs
from .registry import kind_of, require_method
from .results.convergence import Finding
from .results.subsets import evenly
from .runtime.devices import Placement
from .topics.hierarchical.kind import HDPKind
from .topics.kind import LDAKind

_TOKEN_SECONDS = 3e-8
_GRADIENTS = 50

# These limits choose the method where there is no search, and in `select` and `compare`.
_SAMPLING_LIMIT = 1_000_000
"""A finite mixture is sampled up to so many rows × components × columns."""
_COLLAPSED_LIMIT = 10_000
"""A sampler goes row by row, and an infinite mixture is sampled, up to so many rows × columns."""
_COLLAPSED_WORK = 400_000
"""The same limit holds for rows × a component's parameters."""
_MOST_PARAMETERS = 700
"""Learning a component's prior costs each step a few factorisations, however few the rows are."""
_MANY_WORDS = 200_000
"""From so many components × words, the restarts on documents take hundreds of megabytes."""
_THINNING = 3  # neighbouring draws say nearly the same, and cost more to keep than to make

# Without its Numba kernel, a row-by-row sweep is some thirty times slower.
_MOST_ROWS_IN_XLA = 500
_MOST_COLUMNS_IN_XLA = 25

# A covariance matrix needs more distinct rows than columns, and costs a sweep their square.
_ALWAYS_FULL_COLUMNS = 10
_MOST_FULL_COLUMNS = 100
_ROWS_TO_COUNT = 1000


@dataclass(frozen=True)
class Policy:
    """The choices for one model. The defaults are those for LDA."""

    model: Any

    def simplified(self, table: Table, weight: np.ndarray | None) -> tuple[Model, list[Finding]]:
        """Return the model to fit to these rows, and a note if it is a simpler one."""
        return self.model, []

    def methods(self, table: Table | None, weight: np.ndarray | None, on_cpu: bool) -> list[str]:
        """List the methods in order of preference. On an accelerator, none goes row by row."""
        return ["collapsed-gibbs" if on_cpu else "vb"]

    def lengths(self, method: str, table: Table) -> Settings:
        """Return the lengths of a first run, where they differ from the method's own."""
        return {}

    def thinning(self, table: Table, settings: Settings) -> int:
        return kind_of(self.model).default_thinning(table, settings)

    def can_search(self, table: Table) -> bool:
        """Say whether `DefaultFit` can take the model."""
        return False

    def seconds(self, job: Job, table: Table) -> float:
        """Estimate how long a job's steps take on two cores."""
        tokens = table.values.lengths.sum()
        each = _TOKEN_SECONDS * (1 + min(self.model.size, 100) / 50)
        return tokens * each * _num_steps(job) / 2

    def roomier(self) -> Model | None:
        """Return the model to fit next if a truncation that the user did not choose binds."""
        return None


class HDPPolicy(Policy):
    def roomier(self) -> Model | None:
        size = self.model.truncation
        is_default = size in (hdp.TRUNCATION, 2 * hdp.TRUNCATION)
        return replace(self.model, truncation=2 * size) if is_default else None


class MixturePolicy(Policy):
    model: Mixture

    def simplified(self, table: Table, weight: np.ndarray | None) -> tuple[Model, list[Finding]]:
        if self.model.textual:
            return self.model, []
        table = self.model.family_part(table)
        rows = np.arange(len(table)) if weight is None else np.flatnonzero(weight)
        sample = np.nan_to_num(table.values[rows[evenly(len(rows), _ROWS_TO_COUNT)]])
        num_distinct = len({row.tobytes() for row in sample})  # a copy of a row spans nothing new
        family = with_fewer_parameters(self.model.family, table.columns, num_distinct)
        if family is self.model.family:
            return self.model, []
        diagonal = argument("covariance='diagonal'", "--covariance diagonal")
        cause = (
            f"{len(table.columns):,} columns are too many for full covariance matrices from "
            f"these {len(rows):,} rows, so auto chose {diagonal}. Columns that are "
            "correlated within a group may then split it."
        )
        remedy = "To model correlations, use fewer columns, as by PCA, or name a method such as vb."
        return self.model.replace(family=family), [Finding("data", cause, remedy, False)]

    def methods(self, table: Table | None, weight: np.ndarray | None, on_cpu: bool) -> list[str]:
        weights = self.model.weights
        if not self.model.family.offers("sites"):
            return ["em"]
        num_rows, num_columns = table.shape if table else (1, 1)
        if weight is not None:  # a sampler labels each copy of a row
            if not are_whole(weight):
                return ["vb", "svi"]
            num_rows = weight.sum()
        in_numba = on_cpu and has_numba_posterior(self.model.family)
        num_cells = num_rows * num_columns
        each = numbers_of_a_component(self.model, num_columns)
        is_narrow = each <= _MOST_PARAMETERS if in_numba else num_columns <= _MOST_COLUMNS_IN_XLA
        is_small = (
            num_cells <= _COLLAPSED_LIMIT
            and num_rows * each <= _COLLAPSED_WORK
            and (is_narrow or self.model.textual)
        )
        if not (is_small if weights.infinite else num_cells * weights.size <= _SAMPLING_LIMIT):
            return ["vb", "gibbs", "svi"] if weight is None else ["vb", "svi"]
        if weights.infinite:
            moves = in_numba or (on_cpu and num_rows <= _MOST_ROWS_IN_XLA)
        else:
            moves = is_small and in_numba and not (table and self.has_priors_by_component(table))
        return ["split-merge", "gibbs", "nuts"] if moves and weights.size > 1 else ["gibbs", "nuts"]

    def has_priors_by_component(self, table: Table) -> bool:
        """An argument that may differ by component rules the Numba kernel's moves out."""
        shapes = {np.shape(leaf) for leaf in jax.tree.leaves(self.model.family)}
        return any(shape[:1] == (self.model.size,) for shape in shapes - {table.shape[1:]})

    def lengths(self, method: str, table: Table) -> Settings:
        if self.model.textual:  # a restart holds a dozen numbers for each topic and word
            is_wide = self.model.size * len(table.columns) > _MANY_WORDS
            return {"num_restarts": 4} if method == "vb" and is_wide else {}
        mixes_quickly = method == "split-merge" and has_numba_posterior(self.model.family)
        return {"num_warmup": 300, "num_samples": 1200} if mixes_quickly else {}

    def thinning(self, table: Table, settings: Settings) -> int:
        of_length = min(settings["num_samples"] // 250, _THINNING)
        return max(thinning_for_memory(self.model, table, settings), of_length, 1)

    def can_search(self, table: Table) -> bool:
        kind = kind_of(self.model)
        if self.model.textual or kind.refusal(kind.schemes["vb"], table):
            return False
        return is_built_in(self.model)

    def seconds(self, job: Job, table: Table) -> float:
        """XLA's steps take about as long as Numba's, and a gradient of NUTS as a few of those."""
        costs = Costs.of(self.model, self.model.family_part(table))
        size = min(self.model.size, 10)
        if not job.is_sampler:
            return costs.of_ascent(size) * _num_steps(job) / 2
        each = costs.in_numba(size, isinstance(job.scheme, CollapsedGibbs))
        return each * _num_steps(job) / 2 * (_GRADIENTS if job.scheme.adapts else 1)

    def roomier(self) -> Model | None:
        size = self.model.size
        is_default = size in (sticks.TRUNCATION, 2 * sticks.TRUNCATION)
        can_grow = is_default and self.model.weights.offers("urn")
        return self.model.with_truncation(2 * size) if can_grow else None


def _num_steps(job: Job) -> int:
    """An optimiser usually ends after a tenth of the passes that it may take."""
    return num_runs(job.settings) * job.schedule.num_steps // (1 if job.is_sampler else 10)


def policy_of(model: Model) -> Policy:
    policies = {MixtureKind: MixturePolicy, LDAKind: Policy, HDPKind: HDPPolicy}
    return policies[type(kind_of(model))](model)


def is_built_in(model: Model) -> bool:
    """Say whether a model is made of our own classes, whose formulas NumPy can evaluate."""
    package = __name__.partition(".")[0]
    return all(type(part).__module__.startswith(f"{package}.") for part in parts_of(model, object))


def with_fewer_parameters(
    family: Declaration, names: tuple[str, ...], num_rows: float
) -> Declaration:
    """Make covariances diagonal, where they have default priors and too many columns."""
    if isinstance(family, Product):
        parts = family.parts(Columns(names))
        simpler = tuple(with_fewer_parameters(part, read.names, num_rows) for part, read in parts)
        return family if simpler == family.families else family.replace(families=simpler)
    if not isinstance(family, Elliptical) or family.shape.code != "VVV":
        return family
    is_supported = len(names) <= max(_ALWAYS_FULL_COLUMNS, min(num_rows - 1, _MOST_FULL_COLUMNS))
    is_default = family.prior_scatter is None and family.prior_dof is None and family.learn is None
    return family.replace(covariance="diagonal") if is_default and not is_supported else family


def choose(
    model: Model,
    method: str,
    table: Table | None = None,
    weight: np.ndarray | None = None,
    *,
    streamed: bool = False,
    placement: Placement | None = None,
) -> str:
    """Return `method` if it fits the model and the data, or for ``"auto"`` the best for them."""
    kind = kind_of(model)
    placement = placement or Placement()
    if method == "auto" and (streamed or placement.hosts.several):
        method = "online-vb" if streamed else "vb"
    if method == "auto":
        preferred = policy_of(model).methods(table, weight, placement.is_cpu)
        working = (name for name in preferred if not kind.refusal(kind.schemes[name], table))
        method = next(working, preferred[-1])
    require_method(kind, method, table)
    return method

"""All that ``auto`` decides: the model, the method, its lengths, and how to go on from a failure.

A `Policy` makes the choices for one kind of model. `finished` then follows the advice of the
checks, within a budget.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ..data.advice import argument
from ..data.table import Table
from ..models import hdp
from ..models.core.columns import Columns
from ..models.families.family import Declaration
from ..models.families.gaussian.conjugate import Elliptical
from ..models.families.numba_kinds import has_numba_posterior
from ..models.families.product import Product
from ..models.mixture import Mixture
from ..models.model import Model
from ..models.weights import sticks
from .engine.job import Job
from .engine.run import Settings
from .engine.scheme import Scheme
from .fitted import Fit
from .kinds.protocol import ModelKind, Request
from .kinds.row_weights import are_whole
from .mixtures.kind import MixtureKind, thinning_for_memory
from .mixtures.prepared import MANY_COLUMNS, numbers_of_a_component
from .mixtures.samplers.collapsed_gibbs import CollapsedGibbs
from .registry import kind_of, require_method
from .results.convergence import GOOD_ESS, Finding, is_lone_optimum
from .results.fit_data import is_unfinished
from .results.subsets import evenly
from .runtime.devices import Placement
from .topics.hierarchical.kind import HDPKind
from .topics.kind import LDAKind

_SAMPLING_LIMIT = 1_000_000
"""A finite mixture is sampled up to so many rows × components × columns."""
_COLLAPSED_LIMIT = 10_000
"""A sampler goes row by row, and an infinite mixture is sampled, up to so many rows × columns."""
_COLLAPSED_WORK = 400_000
"""The same limit holds for rows × a component's parameters."""
_MOST_PARAMETERS = 700
"""Learning a component's prior costs each step a few factorisations, however few the rows are."""
_SLOW_WORK = 20_000
"""From so many rows × a component's parameters, the default collapsed run takes over a second."""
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

NUM_RETRIES = 4
_HOPELESS_ESS = 30
_MENDED_BY_STEPS = ("too short", "different modes", "stopped early")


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

    def has_slow_steps(self, scheme: Scheme, table: Table) -> bool:
        """Say whether to give up early on chains that hardly mix."""
        return False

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
            moves = is_small and in_numba and not self._has_priors_by_component(num_columns)
        return ["split-merge", "gibbs", "nuts"] if moves and weights.size > 1 else ["gibbs", "nuts"]

    def _has_priors_by_component(self, num_columns: int) -> bool:
        """An argument that may differ by component rules the Numba kernel's moves out."""
        shapes = {np.shape(leaf) for leaf in jax.tree.leaves(self.model.family)}
        return any(shape[:1] == (self.model.size,) for shape in shapes - {(num_columns,)})

    def lengths(self, method: str, table: Table) -> Settings:
        if self.model.textual:  # a restart holds a dozen numbers for each topic and word
            is_wide = self.model.size * len(table.columns) > _MANY_WORDS
            return {"num_restarts": 4} if method == "vb" and is_wide else {}
        if method == "vb" and len(table.columns) >= MANY_COLUMNS:  # starts seldom disagree
            return {"num_restarts": 2}
        mixes_quickly = method == "split-merge" and has_numba_posterior(self.model.family)
        return {"num_warmup": 300, "num_samples": 1200} if mixes_quickly else {}

    def thinning(self, table: Table, settings: Settings) -> int:
        return max(thinning_for_memory(self.model, table, settings), _THINNING)

    def has_slow_steps(self, scheme: Scheme, table: Table) -> bool:
        each = numbers_of_a_component(self.model, len(table.columns))
        return isinstance(scheme, CollapsedGibbs) and len(table) * each > _SLOW_WORK

    def roomier(self) -> Model | None:
        size = self.model.size
        is_default = size in (sticks.TRUNCATION, 2 * sticks.TRUNCATION)
        can_grow = is_default and self.model.weights.offers("urn")
        return self.model.with_truncation(2 * size) if can_grow else None


def policy_of(model: Model) -> Policy:
    policies = {MixtureKind: MixturePolicy, LDAKind: Policy, HDPKind: HDPPolicy}
    return policies[type(kind_of(model))](model)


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


class Attempt(NamedTuple):
    kind: ModelKind
    job: Job
    request: Request


def finished(run: Callable[[Attempt], Fit], first: Attempt, has_few_restarts: bool) -> Fit:
    """Return the first fit that passes its checks, or else the last that the budget allows.

    If ``auto`` chose to take few restarts and they disagree, it takes the usual number. On many
    words they always disagree.
    """
    attempt = first
    result = run(attempt)
    if has_few_restarts and not result.model.textual and _is_lone_optimum(result):
        settings = first.job.settings | {"num_restarts": first.job.scheme.defaults["num_restarts"]}
        attempt = first = first._replace(job=replace(first.job, settings=settings))
        result = run(attempt)
    for retry in range(NUM_RETRIES):
        if (following := _following(first, attempt, result)) is None:
            return result
        if retry and _is_hopeless(attempt, result):
            return _given_up(result, "auto did not go on, since these chains would need far more.")
        attempt = following
        result = run(attempt)
    if _following(first, attempt, result) is None:
        return result
    return _given_up(result, f"auto went on {NUM_RETRIES} times, which is its budget.")


def _is_lone_optimum(result: Fit) -> bool:
    details: Any = result.details
    threshold = details.settings["tol"] * details.num_counted
    is_lone = is_lone_optimum(details.optima, result.objective, threshold)
    return is_lone and not is_unfinished(result)


def _is_hopeless(attempt: Attempt, result: Fit) -> bool:
    """Chains in different modes may yet meet at any step, but those that crawl will not hurry."""
    is_short = any(one.kind == "too short" for one in result.details.findings)
    crawls = is_short and any(one.ess < _HOPELESS_ESS for one in result.details.mixing)
    kind, job, request = attempt
    return crawls and policy_of(kind.model).has_slow_steps(job.scheme, request.table)


def _given_up(result: Fit, cause: str) -> Fit:
    remedy = f"Go on with {argument('resume', 'mixzoo resume')}, or follow the advice above."
    spent = Finding("budget", cause, remedy, False)
    findings = (*result.details.findings, spent)
    return replace(result, details=replace(result.details, findings=findings))


def _following(first: Attempt, last: Attempt, result: Fit) -> Attempt | None:
    problems = {finding.kind for finding in result.details.findings if finding.serious}
    if is_unfinished(result):
        return None
    if "truncation" in problems and (model := policy_of(last.kind.model).roomier()):
        return first._replace(kind=type(first.kind)(model))
    if problems.isdisjoint(_MENDED_BY_STEPS):
        return None
    discards = "different modes" in problems or not last.kind.averages_draws
    settings = last.job.settings | _longer(first.job.settings, last.job, discards)
    known = tuple(one for one in result.details.findings if one.kind in ("data", "settings"))
    request = replace(last.request, init=None, findings=known, earlier=result)
    return Attempt(last.kind, replace(last.job, settings=settings), request)


def _longer(first: Settings, job: Job, discards: bool) -> Settings:
    """Return lengths that at most double the run. If it `discards`, all so far is warm-up."""
    last = job.settings
    if not job.is_sampler:
        return {"max_iter": 2 * last["max_iter"]}
    if job.scheme.adapts:  # its warm-up is over for good, and its draws are too costly to thin
        return {"num_samples": 2 * last["num_samples"]}
    num_warmup = last["num_warmup"] + discards * last["num_samples"]
    num_samples = num_warmup - first["num_warmup"] if discards else 2 * last["num_samples"]
    has_enough = last["num_chains"] * job.schedule.num_kept() >= 2 * GOOD_ESS
    thinning = last["thinning"] * (num_samples // last["num_samples"] if has_enough else 1)
    return {"num_warmup": num_warmup, "num_samples": num_samples, "thinning": thinning}

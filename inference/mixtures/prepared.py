"""A mixture's data, ready to fit: the rows that count, the resolved priors and the problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from ...data.advice import argument
from ...data.table import Table
from ...models.core.bulk import rows_to_measure
from ...models.core.cases import Cases
from ...models.core.columns import Columns, moments_of, pooled
from ...models.core.components import all_taken
from ...models.core.prior import Variables, runs_on_host
from ...models.families.data_checks import blank_case_note, date_columns, twin_levels
from ...models.families.steps import is_tied
from ...models.joint import Joint
from ...models.mixture import Mixture, ResolvedMixture
from ..engine.job import Job
from ..engine.problem import LARGE_CELLS
from ..engine.run import num_runs
from ..kinds.protocol import Request
from ..results.convergence import Finding
from ..results.subsets import evenly
from ..runtime.hosts import Hosts
from . import padding
from .blocking import blocked_problem
from .costs import USUAL_CLUSTERS, Costs, numbers_of_a_component
from .demands import demands_of, runs_in_numba
from .problem import MixtureProblem

_SHARED_REFERENCE_ROWS = 2**16
_NUMPY_PASS = 0.015
"""The seconds of a pass up to which NumPy ends an optimiser's restarts before XLA would."""
_POLISHED_PASS = 0.15  # the same for the one run that follows a search
_FAR_FROM_ORIGIN = 1e4  # standard deviations
_NUM_PASSES = 100  # of a restart, roughly
_PRODUCTS_A_SCORE = 32  # a term of a matrix product is far cheaper than an exponential
_SCORES_A_PARAMETER = 20  # what its update costs


@dataclass(frozen=True)
class MixtureData:
    """The `PreparedData` of a mixture. `cases` and their `weight` are this process's."""

    resolved: ResolvedMixture
    problem: MixtureProblem
    slots: Any  # picks each row's label out of those of all the blocks
    cases: Cases
    weight: np.ndarray
    hosts: Hosts
    counted: np.ndarray | None  # the user's row that each of these is, unless all count once
    num_user_rows: int
    findings: Sequence[Finding]
    costs: Costs
    blank_cases: Any = None  # that were left out

    @classmethod
    def of(cls, model: Mixture, request: Request, counted: np.ndarray | None, job: Job) -> Self:
        hosts = job.placement.hosts
        labels = model.label_columns
        if hosts.several and (labels.names or request.table.known):
            raise ValueError(
                "Several hosts cannot share covariates of the weights, groups or known labels. "
                "Fit on one host, which may have several devices."
            )
        labels.check_weights(request.table, request.sample_weight)
        whole = request.table if counted is None else labels.copies(request.table, counted)
        table = model.family_part(whole)
        weight = np.broadcast_to(1.0, len(table))
        if request.sample_weight is not None and not job.is_sampler:
            weight = request.sample_weight[counted]
        doubts = []
        if request.earlier:
            resolved = cast(ResolvedMixture, request.earlier.details.resolved)
        else:
            resolved = _resolved(model, whole, request.num_given, weight, hosts)
            if not whole.is_part:  # a covariate may be constant in a part, and left to the prior
                model.check_identified(whole)
            if job.dtype == "float32" and model.weights.covariate_names:
                _require_near_origin(whole.select(model.weights.covariate_names))
            doubts = model.family.inputs.data_checks(table) + date_columns(whole)
            doubts += twin_levels(request.table, model.id_columns) + _too_few_rows(whole, model)
        blank_cases = None
        if request.blank is not None and request.blank.any():
            blank_cases = resolved.cases(request.table.values[request.blank])
            doubts += blank_case_note(len(blank_cases), model.case_name)
        findings = [Finding("data", *doubt) for doubt in doubts]
        cases = resolved.cases(whole.values, whole.known)
        weight = cases.by_case(weight)
        was_padded = request.earlier and padding.SLOTS in request.earlier.details.runs[0]
        costs = Costs.of(resolved.model, table)._replace(is_tied=is_tied(resolved.joint.family))
        on_host = _suits_host(resolved, costs, job) and not was_padded
        padded = resolved if on_host else _with_slots(resolved, table, request, job)
        problem, slots = blocked_problem(
            padded, cases, weight, job.placement, on_host, may_sort=not job.is_sampler
        )
        user_rows = (counted, len(request.table))
        return cls(
            resolved, problem, slots, cases, weight, hosts, *user_rows, findings, costs, blank_cases
        )

    def in_data_units(self, variables: Variables) -> Variables:
        if self.problem.joint.size > (size := self.resolved.model.size):
            variables = all_taken(variables, np.arange(size), self.resolved.dims)
        return self.resolved.in_data_units(variables)

    @cached_property
    def log_jacobian(self) -> float:
        by_case = self.resolved.log_jacobians(self.cases)
        return self.hosts.total(np.einsum("n,n", self.weight, by_case))

    @cached_property
    def total_weight(self) -> float:
        return self.hosts.total(self.weight.sum())

    def sample(self, rng: np.random.Generator, limit: int) -> tuple[Cases, np.ndarray]:
        """Pick at most `limit` of the cases of all processes, and give their weights too."""
        num_cases = self.hosts.total(len(self.cases))
        chosen: Any = slice(None)
        if num_cases > limit:
            chosen = np.sort(rng.choice(num_cases, limit, replace=False))
            chosen = _local_part(chosen, len(self.cases), self.hosts)
            if self.cases.known is not None:  # a few may be all there are
                known = _some_of_each(self.cases.known, limit // 2)
                chosen = np.union1d(chosen[evenly(limit, limit // 2)], known)
        cases = self.cases[chosen]
        cases = replace(cases, cells=self.hosts.joined(cases.cells))
        return cases, self.hosts.joined(self.weight[chosen])

    def on_host(self, rng: np.random.Generator, limit: int) -> Self:
        """Return at most `limit` of the cases as a problem for NumPy, under the same priors."""
        if self.problem.on_host and len(self.cases) <= limit:
            return self
        cases, weight = self.sample(rng, limit)
        problem, slots = blocked_problem(
            self.resolved, cases, weight, on_host=True, like=self.cases, may_sort=True
        )
        return replace(self, problem=problem, slots=slots, cases=cases, weight=weight)

    @cached_property
    def reference(self) -> tuple[Cases, np.ndarray]:
        """The cases by which draws are compared, and their weights. Every process has the same."""
        if not self.hosts.several:
            return self.cases, self.weight
        return self.sample(np.random.default_rng(0), _SHARED_REFERENCE_ROWS)


def _some_of_each(known: np.ndarray, limit: int) -> np.ndarray:
    classes = [np.flatnonzero(known == one) for one in np.unique(known[known >= 0])]
    chosen = [members[evenly(len(members), max(limit // len(classes), 1))] for members in classes]
    return np.concatenate([np.zeros(0, int), *chosen])


def _suits_host(resolved: ResolvedMixture, costs: Costs, job: Job) -> bool:
    """Say whether the fit is to go without XLA."""
    joint = resolved.joint
    if not (may_run_on_host(joint, job) and demands_of(job.scheme).runs_on_host(joint)):
        return False
    if job.is_sampler:
        is_plain = not (resolved.model.label_columns.names or resolved.columns.anchored)
        has_sticks = joint.weights.infinite and demands_of(job.scheme).truncates
        if is_plain and runs_in_numba(joint) and not has_sticks:
            return costs.num_rows * max(costs.num_columns, joint.size / 4) < LARGE_CELLS
        # NumPy's steps take milliseconds, which suits only a run that was sized for them.
        return job.has_budget
    size = min(joint.size, USUAL_CLUSTERS) if joint.weights.infinite else joint.size
    if costs.incomplete:  # whose patterns NumPy takes together, and XLA does not
        return True
    longest = _POLISHED_PASS if job.has_budget else _NUMPY_PASS
    slow_to_compile = joint.weights.infinite or resolved.model.needs_newton
    return costs.of_pass(size) < longest * (4 if slow_to_compile else 1)


def may_run_on_host(joint: Joint, job: Job) -> bool:
    placement = job.placement
    is_plain = placement.is_cpu and len(placement.devices) < 2 and job.dtype == "float64"
    return is_plain and runs_on_host(joint)


def _with_slots(
    resolved: ResolvedMixture, table: Table, request: Request, job: Job
) -> ResolvedMixture:
    """Pad the mixture to the number of components that compiled code is to have."""
    is_given = request.init is not None and not isinstance(request.init, str)
    if request.earlier:
        slots = int(request.earlier.details.runs[0].get(padding.SLOTS, 0))
        return padding.with_spare_components(resolved, slots) if slots else resolved
    if is_given or job.placement.sharded or not demands_of(job.scheme).takes_spare_components:
        return resolved
    num_rows, num_columns = table.shape
    num_steps = job.schedule.num_steps if job.is_sampler else _NUM_PASSES
    each = numbers_of_a_component(resolved.model, num_columns)
    work = num_rows * (1 + each / _PRODUCTS_A_SCORE) + _SCORES_A_PARAMETER * each
    slots = padding.num_slots(resolved.model.size, work * num_steps * num_runs(job.settings))
    return padding.with_spare_components(resolved, slots)


def _resolved(
    model: Mixture, whole: Table, num_given: int, weight: np.ndarray, hosts: Hosts
) -> ResolvedMixture:
    if model.textual:
        return model.resolve(Columns(whole.columns).with_known(whole.known))
    if names := model.weights.covariate_names:
        described = _described(whole.select(names), 0, weight, hosts, True)
        weights: Any = model.weights
        model = model.replace(weights=weights.with_defaults(described))
    table = model.family_part(whole)
    num_given -= len(whole.columns) - len(table.columns)
    columns = _described(table, num_given, weight, hosts, model.family.inputs.measures_bulk)
    return model.resolve(replace(columns.with_known(whole.known), dates=whole.dates))


def _require_near_origin(covariates: Table) -> None:
    """The weights' intercepts are stated at 0, and from far away float32 cannot get back."""
    for name, cells in zip(covariates.columns, covariates.values.T, strict=True):
        if abs(cells.mean()) > _FAR_FROM_ORIGIN * cells.std() > 0:
            wider = argument("dtype='float64'", "--dtype float64")
            raise ValueError(
                f"The covariate {name!r} is too far from 0 for float32. Subtract its mean, or use "
                f"{wider}."
            )


def _described(
    table: Table, num_given: int, weight: np.ndarray, hosts: Hosts, with_bulk: bool
) -> Columns:
    with np.errstate(over="ignore", invalid="ignore"):
        moments = pooled(hosts.gathered(moments_of(table.values, weight)))
    columns = Columns.of_moments(moments, table.columns, num_given, table.levels)
    variances = columns.measured[1]
    for name, variance, column in zip(table.columns, variances, table.values.T, strict=True):
        if not 1e-280 < variance < 1e280 and np.nanmin(column) < np.nanmax(column):
            raise ValueError(f"Column {name!r} is too large or too small to square. Rescale it.")
    if not with_bulk:
        return columns
    rows = rows_to_measure(hosts.total(len(table)), len(table.columns))
    rows = _local_part(rows, len(table), hosts)
    return columns.with_bulk(hosts.joined(table.values[rows]), hosts.joined(weight[rows]))


def _local_part(rows: np.ndarray, num_local: int, hosts: Hosts) -> np.ndarray:
    """Pick this process's positions among the rows of all, and count them from its first row."""
    local = hosts.own(num_local)
    return rows[(local.start <= rows) & (rows < local.stop)] - local.start


def _too_few_rows(table: Table, model: Mixture) -> list[tuple[str, str]]:
    size = 1 if model.weights.infinite else model.weights.size
    if model.groups is not None:
        count = len(model.label_columns.grouped(table))
        cause = f"The data have {count} group(s) for {size} components."
        return [(cause, "Use fewer components.")] * (count < size)
    # The first rows nearly always settle it, which saves sorting them all.
    for rows in (table.values[: 20 * size], table.values):
        distinct = len(rows if model.textual else np.unique(np.nan_to_num(rows), axis=0))
        if distinct >= size:
            return []
    cause = f"The data have {distinct} distinct row(s) for {size} components."
    return [(cause, "Use fewer components.")]

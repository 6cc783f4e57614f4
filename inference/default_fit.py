"""The default fit of a mixture of a table: search, sample from the optima, and stop in time.

If the chains cannot mix within the budget, the best optimum stands, and linear response gives it
its intervals.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from ..data.advice import argument, is_in_command
from ..data.display import escaped
from ..data.table import Table
from ..models.core.arguments import argument_or_flag
from ..models.mixture import Mixture
from .auto import MixturePolicy
from .budget import BUDGET, UNMIXED, Attempt, Budget, Runner, finished, with_findings
from .chain_plan import NUM_SAMPLES, ChainPlan
from .engine.job import scope
from .engine.pytrees import leaves_of
from .fitted import Fit
from .mixtures.costs import USUAL_CLUSTERS
from .mixtures.kind import MixtureKind
from .mixtures.problem import soft
from .mixtures.search import RIVAL, Optimum, Search
from .mixtures.starts.given import given_start
from .results.convergence import Finding
from .results.description import in_brief, sample_by_cluster
from .results.fit_data import is_unfinished
from .runtime.devices import Placement
from .runtime.progress import announce, reporting

_RESERVE = 0.2  # of the budget, for the optimum's own fit if the chains fail
_LEAST_BUDGET = 5.0  # for a small table, whose user waits longer for the imports and the report
_CELLS_A_SECOND = 1500

_SEARCHING = 0.35  # of the budget
_SAMPLE_PASS = 0.003  # the seconds of a pass, by which the search's sample is sized
_LARGER_PASS = 0.03  # and the sample on which an infinite mixture's clusters are split again
_FEWEST_CASES = 2500
_STARTS = 10
_MOST_STARTS = 60
_LEAST_GAIN = 1e-3  # of the ELBO in a cycle, at which the best optimum counts as reached

_WORTH_A_WAIT = 2.0  # seconds
_FINAL_PASSES = 50  # that the best optimum usually takes on all the rows
_STEPS_OF_A_RUN = 2500  # that the user may be advised to make
_LONGEST_ADVICE = 20  # budgets


def budget_for(table: Table, seconds: float | None) -> Budget:
    usual = float(np.clip(round(table.values.size / _CELLS_A_SECOND), _LEAST_BUDGET, BUDGET))
    return Budget(seconds or usual, is_given=bool(seconds), reserve=_RESERVE)


class DefaultFit:
    """One default fit. The job of `attempt` is that of ``vb``."""

    def __init__(
        self,
        run: Runner,
        attempt: Attempt,
        budget: Budget,
        num_chains: int | None = None,
        num_restarts: int | None = None,
    ) -> None:
        self._run = run
        self._kind = cast(MixtureKind, attempt.kind)
        self._job = attempt.job
        self._request = attempt.request
        self._budget = budget
        self._num_chains = num_chains or 4
        self._num_starts = num_restarts
        self._rng = np.random.default_rng(attempt.job.seed)
        with scope(self._job):
            self._prepare()
            sample = self._data.on_host(self._rng, self._num_cases(_SAMPLE_PASS))
            self._search = Search(sample, self._data.costs, self._rng)

    def _prepare(self) -> None:
        self._kind.require_room(self._request.table, self._job.settings)
        self._data = self._kind.prepare(self._job, replace(self._request, init=()))[1]

    @property
    def _model(self) -> Mixture:
        return self._kind.model

    def _num_cases(self, seconds: float) -> int:
        """Size a sample so that a pass takes about this long. It is never most of the cases."""
        cases = self._data.cases
        size = USUAL_CLUSTERS if self._model.weights.infinite else self._model.size
        each = self._data.costs.of_row(size) * len(cases.cells) / len(cases)
        limit = max(int(seconds / each), _FEWEST_CASES)
        return limit if len(cases) > 2 * limit else len(cases)

    @property
    def _plan(self) -> ChainPlan:
        attempt = Attempt(self._kind, self._job, self._request)
        return ChainPlan(attempt, self._data, self._search, self._budget, self._num_chains)

    def result(self) -> Fit:
        if self._needs_no_search and (first := self._plan.first_run()):
            return self._sampled(first)
        self._look(brief=True)
        first = self._plan.first_run()
        if first is None and (short := self._plan.short_run()):
            self._announce(short)
            if is_unfinished(sampled := self._run(short)):
                return sampled
            return self._only(self._climb_from(sampled), f"Chains cannot mix within {self._budget}")
        if first is None or self._plan.price(first) > _WORTH_A_WAIT:
            self._look()
            first = first and self._plan.first_run()
        self._announce(first)
        if not self._plan.has_whole_rows:
            return self._optimum("A sampler cannot count a fraction of a row")
        if first is None:
            return self._optimum(f"Sampling would go beyond {self._budget}")
        return self._sampled(first)

    def _sampled(self, first: Attempt) -> Fit:
        """Return the chains if they pass, and otherwise the best optimum."""
        plan = self._plan
        sampled = finished(self._run, first, self._budget, plan.price, plan.checking)
        is_unmixed = any(one.kind in UNMIXED for one in sampled.details.findings)
        if is_unfinished(sampled) or not (is_unmixed or self._is_inferior(sampled)):
            return self._with_search(sampled)
        what = "did not mix within" if is_unmixed else "stayed below a better optimum for all"
        why = f"The chains {what} {self._budget}"
        if is_unmixed:  # collapsed chains often find better partitions than the optimiser does
            end = self._climb_from(sampled)
            if self._search.overfits:
                return self._only(end, why)
        if self._model.weights.infinite:
            with scope(self._job):
                self._add_sticks()
                self._charged(self._search.grow, self._budget.spare)
        else:
            self._look()
        return self._optimum(why)

    @property
    def _needs_no_search(self) -> bool:
        """On a tiny table, splits and merges find the clusters sooner than the optimiser would."""
        plan = self._plan
        is_quick = plan.seconds * NUM_SAMPLES < _WORTH_A_WAIT
        return self._model.weights.infinite and plan.method == "split-merge" and is_quick

    def checked(self, sampled: Fit) -> Fit:
        """Hold chains that the user has started, or given their length, against the search."""
        self._look(brief=True)
        if not self._is_inferior(sampled):
            return sampled
        cause = "The chains stay in a mode that is far below an optimum which the search found."
        remedy = f"Leave {argument('init and the lengths', 'the lengths')} of the run out."
        findings = (*sampled.details.findings, Finding("inferior mode", cause, remedy))
        return replace(with_findings(sampled, findings), converged=False)

    # Searching

    def _look(self, brief: bool = False) -> None:
        """Search on. A `brief` search only gives the chains their starts."""
        seconds = min(_SEARCHING * self._budget.seconds - self._search.seconds, self._budget.spare)
        enough, most = (self._num_starts,) * 2 if self._num_starts else (_STARTS, _MOST_STARTS)
        if self._model.weights.infinite and not self._num_starts:
            enough, most = (1, 1) if brief else (2, _MOST_STARTS)
        elif brief and not self._num_starts:
            enough = 5
        with scope(self._job), reporting("search", self._job.progress):
            self._charged(self._search.go_on, np.inf if self._num_starts else seconds, enough, most)
            if not brief and self._model.weights.infinite:
                self._add_sticks()
                self._add_rows()

    def _charged(self, work: Any, *arguments: Any) -> Any:
        before = self._search.seconds
        outcome = work(*arguments)
        self._budget.spent += self._search.seconds - before
        return outcome

    def _add_sticks(self) -> None:
        search = self._search
        while search.is_crowded and self._budget.spent < self._budget.seconds:
            if not (model := MixturePolicy(self._model).roomier()):
                break
            self._kind = MixtureKind(cast(Mixture, model))
            self._prepare()
            self._charged(search.move_to, self._data.on_host(self._rng, len(search.data.cases)))
            self._charged(search.start)

    def _add_rows(self) -> None:
        """More rows may support more clusters, so split the best optimum's again."""
        search = self._search
        if len(search.data.cases) < (limit := self._num_cases(_LARGER_PASS)):
            self._charged(search.move_to, self._data.on_host(self._rng, limit))
        self._charged(search.grow, self._budget.spare / 2)

    def _climb_from(self, sampled: Fit) -> Optimum:
        with scope(self._job):
            return self._charged(self._search.add_from, sampled.params)

    def _is_inferior(self, sampled: Fit) -> bool:
        """An infinite mixture's optima differ in size, and the ELBO ranks those too roughly."""
        if self._model.weights.infinite:
            return False
        return self._climb_from(sampled).elbo < self._search.best.elbo - RIVAL

    def _announce(self, first: Attempt | None) -> None:
        plan = self._plan
        refining = _FINAL_PASSES * self._data.costs.of_ascent(plan.size)
        waiting = plan.price(first) if first else refining
        if not (self._job.progress and (waiting > _WORTH_A_WAIT or is_in_command())):
            return
        data = self._search.data
        cases = data.cases[np.arange(len(data.cases))]
        with scope(self._job):
            labels = cases.by_row(self._search.labels())
        chosen, weight = sample_by_cluster(labels, cases.by_row(data.weight))
        part = self._model.family_part(self._request.table.take(np.arange(1)))
        rows = replace(part, values=cases.cells[chosen], index=pd.RangeIndex(len(chosen)))
        clusters = escaped(in_brief(rows.frame(), labels[chosen], weight))
        announce(f"Provisional answer: {clusters}. {'Sampling' if first else 'Refining it'}...")

    # The answer

    def _with_search(self, sampled: Fit) -> Fit:
        """Keep the best optimum's statistics, to which `update` can add."""
        if not self._search.ends:
            return sampled
        with scope(self._job):
            stats = leaves_of(given_start(self._data, soft, self._search.best.factor).stats)
        findings = sampled.details.findings
        if sampled.method == "gibbs":  # which seldom leaves the mode that it starts in
            findings += self._lone_optimum()
        return replace(sampled, details=replace(sampled.details, stats=stats, findings=findings))

    def _only(self, end: Optimum, why: str) -> Fit:
        """Answer with the optimum that chains have led to, even if another has a higher ELBO."""
        self._search.keep_only(end)
        with scope(self._job):
            self._add_sticks()
        return self._optimum(why)

    def _optimum(self, why: str) -> Fit:
        search = self._search
        tol = max(_LEAST_GAIN / self._data.total_weight, self._job.settings["tol"])
        job = replace(self._job, settings=self._job.settings | {"tol": tol})
        request = replace(self._request, init=[search.best.factor], prepared=self._data)
        result = self._run(Attempt(self._kind, job, request))
        if is_unfinished(result):
            return result
        left_out = "the doubt about the number of clusters" * self._model.weights.infinite
        cause = (
            f"{why}, so this is the variational optimum. Its intervals are corrected by linear "
            f"response, but leave out {left_out or 'any other optimum'}."
        )
        sampler = argument("resume(num_samples=1000)", "mixzoo resume --num-samples 1000")
        plan = self._plan
        is_practical = _STEPS_OF_A_RUN * plan.seconds < _LONGEST_ADVICE * self._budget.seconds
        remedy = (
            f"To sample from here, use {sampler}."
            if is_practical and plan.has_whole_rows
            else "Read it as one likely summary of the data."
        )
        findings = (Finding("approximation", cause, remedy, False), *self._several_optima())
        findings = (*result.details.findings, *(findings + self._lone_optimum()))
        optima = result.objective[-1] + search.gaps
        return replace(result, details=replace(result.details, optima=optima, findings=findings))

    def _several_optima(self) -> tuple[Finding, ...]:
        if (count := len(self._search.distinct(RIVAL))) == 1:
            return ()
        cause = (
            f"The search found {count} optima that fit about equally well, and this is the best."
        )
        remedy = f"Other values of {argument_or_flag('seed')} may show what they have in common."
        return (Finding("several optima", cause, remedy, False),)

    def _lone_optimum(self) -> tuple[Finding, ...]:
        if self._search.is_confirmed or not self._search.num_starts:
            return ()
        cause = (
            f"Only one of the {len(self._search.gaps)} start(s) that the search could make reached "
            "this optimum, so a better one may exist."
        )
        fewer = "columns" if self._model.weights.infinite else "components or columns"
        remedy = f"Use fewer {fewer}, or raise {argument_or_flag('budget')}."
        return (Finding("lone optimum", cause, remedy, False),)


def held_against_search(sampled: Fit, attempt: Attempt) -> Fit:
    """Check chains whose start or length the user has given against a brief search."""
    if sampled.model.weights.infinite or is_unfinished(sampled):
        return sampled
    scheme = attempt.kind.schemes["vb"]
    settings = scheme.defaults | {"budget": BUDGET}
    job = replace(attempt.job, method="vb", scheme=scheme, settings=settings, options={})
    attempt = attempt._replace(job=replace(job, placement=Placement().on_cpu(), dtype="float64"))
    return DefaultFit(lambda _: sampled, attempt, Budget(BUDGET, reserve=_RESERVE)).checked(sampled)

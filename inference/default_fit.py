"""The default fit of a mixture of a table: search, sample from the optima, and stop in time.

If the chains cannot mix within the budget, the best optimum stands, and linear response gives it
its intervals.
"""

from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from ..data.advice import argument, is_in_command
from ..data.display import escaped
from ..data.table import Table
from ..models.core.arguments import argument_or_flag
from ..models.families.numba_kinds import has_numba_posterior
from ..models.mixture import Mixture
from .auto import MixturePolicy
from .budget import BUDGET, UNMIXED, Attempt, Budget, Runner, finished, with_findings
from .engine.job import scope
from .engine.pytrees import leaves_of
from .engine.settings import placed
from .fitted import Fit
from .kinds.row_weights import are_whole
from .mixtures.costs import OF_A_SUMMARY
from .mixtures.kind import MixtureKind
from .mixtures.posterior import response
from .mixtures.prepared import may_run_on_host
from .mixtures.problem import soft
from .mixtures.samplers.together import can_share_an_array
from .mixtures.search import Search
from .mixtures.starts.given import given_start
from .results.convergence import Finding
from .results.fit_data import is_unfinished
from .runtime.devices import Placement
from .runtime.progress import announce, reporting

_LEAST_BUDGET = 5.0  # for a small table, whose user waits longer for the imports and the report
_CELLS_A_SECOND = 1500

# The shares of the budget
_SEARCHING = 0.35
_FIRST_RUN = 0.4
_IN_NUMPY = 0.6  # of a finite mixture whose steps are slower there
_SUMMING_UP = 0.5  # the chains of every parameter, as the command does
_RESERVE = 0.2  # for the optimum's own fit, if the chains fail

_SAMPLE_PASS = 0.003  # the seconds of a pass, by which the search's sample is sized
_LARGER_PASS = 0.03  # and the sample on which an infinite mixture's clusters are split again
_FEWEST_CASES = 2500
_USUAL_CLUSTERS = 8
_STARTS = 10
_MOST_STARTS = 60
_LEAST_GAIN = 1e-3  # of the ELBO in a cycle, at which the best optimum counts as reached

_NUM_SAMPLES = 800  # of a chain's first run
_FEWEST_SAMPLES = 120
_FEWEST_FOR_CLUSTERS = 250  # whose number mixes slowly, and more slowly the more rows there are
_STEPS_A_VARIANCE = 100  # times the posterior's variance over the factor's, for an ESS of 100
_WARMUP = 0.15  # of the draws, since a chain starts at an optimum
_RIVAL = 6.0  # an optimum whose ELBO is further below the best holds next to none of the posterior
_WORTH_A_WAIT = 2.0  # seconds
_FINAL_PASSES = 50  # that the best optimum usually takes on all the rows
_STEPS_OF_A_RUN = 2500  # that the user may be advised to make
_LONGEST_ADVICE = 20  # budgets


def default_budget(table: Table) -> float:
    return float(np.clip(round(table.values.size / _CELLS_A_SECOND), _LEAST_BUDGET, BUDGET))


class Chains(NamedTuple):
    """The sampler that suits a model, and the seconds of one step of all its chains."""

    method: str
    seconds: float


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
        size = _USUAL_CLUSTERS if self._model.weights.infinite else self._model.size
        each = self._data.costs.of_row(size) * len(cases.cells) / len(cases)
        limit = max(int(seconds / each), _FEWEST_CASES)
        return limit if len(cases) > 2 * limit else len(cases)

    def result(self) -> Fit:
        first = self._first_run() if self._needs_no_search else None
        if first is None:
            self._look(brief=True)
            first = self._first_run()
            if first is None or self._price(first) > _WORTH_A_WAIT:
                self._look()
                first = first and self._first_run()
            self._announce(first)
        if first is None:
            return self._optimum(f"Sampling would go beyond {self._budget}")
        sampled = self._sampled(first)
        is_unmixed = any(one.kind in UNMIXED for one in sampled.details.findings)
        if is_unfinished(sampled) or not (is_unmixed or self._is_inferior(sampled)):
            return self._with_search(sampled)
        if is_unmixed:  # collapsed chains often find better partitions than the optimiser does
            self._climb_from(sampled)
        if self._model.weights.infinite:
            with scope(self._job):
                self._charged(self._search.grow, self._spare)
        else:
            self._look()
        what = "did not mix within" if is_unmixed else "stayed below a better optimum for all"
        return self._optimum(f"The chains {what} {self._budget}")

    @property
    def _needs_no_search(self) -> bool:
        """On a tiny table, splits and merges find the clusters sooner than the optimiser would."""
        method, seconds = self._chains
        is_quick = seconds * _NUM_SAMPLES < _WORTH_A_WAIT
        return self._model.weights.infinite and method == "split-merge" and is_quick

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
        seconds = min(_SEARCHING * self._budget.seconds - self._search.seconds, self._spare)
        enough, most = (self._num_starts,) * 2 if self._num_starts else (_STARTS, _MOST_STARTS)
        if self._model.weights.infinite and not self._num_starts:
            enough, most = (1, 1) if brief else (2, _MOST_STARTS)
        elif brief and not self._num_starts:
            enough = 5
        with scope(self._job), reporting("search", self._job.progress):
            self._charged(self._search.go_on, np.inf if self._num_starts else seconds, enough, most)
            if not brief and self._model.weights.infinite:
                self._make_room()

    def _charged(self, work: Any, *arguments: Any) -> Any:
        before = self._search.seconds
        outcome = work(*arguments)
        self._budget.spent += self._search.seconds - before
        return outcome

    @property
    def _spare(self) -> float:
        return self._budget.left - _RESERVE * self._budget.seconds

    def _make_room(self) -> None:
        """More clusters may need more sticks, and more rows may support more clusters."""
        search = self._search
        while search.is_crowded and self._spare > 0:
            if not (model := MixturePolicy(self._model).roomier()):
                break
            self._kind = MixtureKind(cast(Mixture, model))
            self._prepare()
            self._charged(search.move_to, self._data.on_host(self._rng, len(search.data.cases)))
            self._charged(search.start)
        if len(search.data.cases) < self._num_cases(_LARGER_PASS):
            self._charged(
                search.move_to, self._data.on_host(self._rng, self._num_cases(_LARGER_PASS))
            )
        self._charged(search.grow, self._spare / 2)

    def _climb_from(self, sampled: Fit) -> float:
        with scope(self._job):
            return self._charged(self._search.add_from, sampled.params).elbo

    def _is_inferior(self, sampled: Fit) -> bool:
        """An infinite mixture's optima differ in size, and the ELBO ranks those too roughly."""
        if self._model.weights.infinite:
            return False
        return self._climb_from(sampled) < self._search.best.elbo - _RIVAL

    def _announce(self, first: Attempt | None) -> None:
        refining = _FINAL_PASSES * self._data.costs.of_ascent(self._size)
        waiting = self._price(first) if first else refining
        if self._job.progress and (waiting > _WORTH_A_WAIT or is_in_command()):
            with scope(self._job):
                clusters = escaped(self._search.described(self._request.table))
            announce(f"Provisional answer: {clusters}. {'Sampling' if first else 'Refining it'}...")

    # Sampling

    @property
    def _size(self) -> int:
        if not self._model.weights.infinite:
            return self._model.size
        return self._search.best.size + 2 if self._search.ends else _USUAL_CLUSTERS

    @property
    def _chains(self) -> Chains:
        model = self._model
        weight = self._request.sample_weight
        costs = self._data.costs if weight is None else self._data.costs.for_rows(weight.sum())
        table = self._request.table
        has_kernel = not self._kind.refusal(self._kind.schemes["split-merge"], table)
        has_kernel &= has_numba_posterior(model.family) and self._job.placement.is_cpu
        pairs = -(-self._num_chains // 2)
        collapsed = pairs * costs.in_numba(self._size, True)
        is_cheap = collapsed * _NUM_SAMPLES < _FIRST_RUN * self._budget.seconds / 2
        can_move = model.size > 1 and not MixturePolicy(model).has_priors_by_component(table)
        if has_kernel and (model.weights.infinite or (is_cheap and can_move)):
            return Chains("split-merge", collapsed)
        if has_kernel or not may_run_on_host(self._data.resolved.joint, self._job):
            return Chains("gibbs", pairs * costs.in_numba(model.size, False))
        in_one_array = can_share_an_array(self._data.resolved.joint, int(costs.num_rows))
        return Chains("gibbs", costs.of_gibbs(model.size, self._num_chains, in_one_array))

    def _first_run(self) -> Attempt | None:
        """Plan the longest first run that suits the budget, unless that would be too short."""
        weight = self._request.sample_weight
        if weight is not None and not are_whole(weight):
            return None
        num_parameters = self._search.best.num_statistics if self._search.ends else 0
        if num_parameters * OF_A_SUMMARY > _SUMMING_UP * self._budget.seconds:
            return None
        method, seconds = self._chains
        allowed = min(_FIRST_RUN * self._budget.seconds, self._spare)
        if not (self._model.weights.infinite or has_numba_posterior(self._model.family)):
            allowed = min(self._spare, _IN_NUMPY * self._budget.seconds)
        affordable = (allowed - self._data.costs.of_checking(self._size)) / seconds / (1 + _WARMUP)
        if affordable < _FEWEST_SAMPLES or affordable < self._needed(affordable):
            return None
        num_samples = int(min(affordable, _NUM_SAMPLES)) // 10 * 10
        lengths = {"num_chains": self._num_chains, "num_samples": num_samples}
        lengths["num_warmup"] = round(_WARMUP * num_samples)
        table = self._model.family_part(self._request.table)
        lengths["thinning"] = MixturePolicy(self._model).thinning(table, lengths)
        scheme = self._kind.schemes[method]
        settings = lengths | {"budget": self._budget.seconds}
        placement = placed(self._job.placement, method, scheme, settings, table)
        job = replace(self._job, method=method, scheme=scheme, settings=settings, options={})
        optima: list = [one.factor for one in self._search.distinct(_RIVAL)[: self._num_chains]]
        request = replace(self._request, init=optima or None)
        return Attempt(self._kind, replace(job, placement=placement), request)

    def _needed(self, affordable: float) -> float:
        """Estimate the draws after which the chains pass, if that may be over the `affordable`."""
        if self._model.weights.infinite:
            return max(_FEWEST_FOR_CLUSTERS, self._data.total_weight / 2)
        if affordable > 4 * _NUM_SAMPLES:
            return 0
        if not self._search.is_confirmed:  # the posterior is rugged
            return 2 * _NUM_SAMPLES
        with scope(self._job):
            draws = self._search.draws()
            return _STEPS_A_VARIANCE * response.narrowness(self._search.data, draws) ** 2

    def _price(self, attempt: Attempt) -> float:
        return attempt.job.schedule.num_steps * self._chains.seconds

    def _sampled(self, first: Attempt) -> Fit:
        reserve = _RESERVE * self._budget.seconds
        self._budget.spent += reserve
        checking = self._data.costs.of_checking(self._size)
        result = finished(self._run, first, self._budget, self._price, checking)
        self._budget.spent -= reserve
        return result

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

    # The optimum as the answer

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
        seconds = _STEPS_OF_A_RUN * self._chains.seconds
        is_practical = seconds < _LONGEST_ADVICE * self._budget.seconds
        remedy = (
            f"To sample from here, use {sampler}."
            if is_practical
            else "Read it as one likely summary of the data."
        )
        findings = (Finding("approximation", cause, remedy, False), *self._several_optima())
        findings = (*result.details.findings, *(findings + self._lone_optimum()))
        optima = result.objective[-1] + search.gaps
        return replace(result, details=replace(result.details, optima=optima, findings=findings))

    def _several_optima(self) -> tuple[Finding, ...]:
        if (count := len(self._search.distinct(_RIVAL))) == 1:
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
        remedy = f"Use fewer components or columns, or raise {argument_or_flag('budget')}."
        return (Finding("lone optimum", cause, remedy, False),)


def held_against_search(sampled: Fit, attempt: Attempt) -> Fit:
    """Check chains whose start or length the user has given against a brief search."""
    if sampled.model.weights.infinite or is_unfinished(sampled):
        return sampled
    scheme = attempt.kind.schemes["vb"]
    settings = scheme.defaults | {"budget": BUDGET}
    job = replace(attempt.job, method="vb", scheme=scheme, settings=settings, options={})
    attempt = attempt._replace(job=replace(job, placement=Placement().on_cpu(), dtype="float64"))
    return DefaultFit(lambda _: sampled, attempt, Budget(BUDGET)).checked(sampled)

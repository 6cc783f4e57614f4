"""Which sampler follows the search of a default fit, and how long its first run is."""

from dataclasses import replace
from typing import cast

from ..models.families.numba_kinds import has_numba_posterior
from .auto import MixturePolicy
from .budget import Attempt, Budget
from .engine.job import scope
from .engine.settings import placed
from .kinds.row_weights import are_whole
from .mixtures.costs import OF_A_SUMMARY, USUAL_CLUSTERS
from .mixtures.kind import MixtureKind
from .mixtures.posterior import response
from .mixtures.prepared import MixtureData, may_run_on_host
from .mixtures.samplers.together import can_share_an_array
from .mixtures.search import RIVAL, Search

NUM_SAMPLES = 800  # of a chain's first run

# The shares of the budget
_FIRST_RUN = 0.4
_IN_NUMPY = 0.6  # of a finite mixture whose steps are slower there
_SUMMING_UP = 0.5  # the chains of every parameter, as the command does

_SHORT_WARMUP = 130
_SHORT_SAMPLES = 20
_FEWEST_SAMPLES = 120
_FEWEST_FOR_CLUSTERS = 250  # whose number mixes slowly, and more slowly the more rows there are
_STEPS_A_VARIANCE = 100  # times the posterior's variance over the factor's, for an ESS of 100
_WARMUP = 0.15  # of the draws, since a chain starts at an optimum


class ChainPlan:
    """The chains that suit what the search has found so far. The job of `attempt` is ``vb``.

    `method` names their sampler, and `seconds` is the time of one step of all of them.
    """

    def __init__(
        self, attempt: Attempt, data: MixtureData, search: Search, budget: Budget, num_chains: int
    ) -> None:
        self._kind = cast(MixtureKind, attempt.kind)
        self._job = attempt.job
        self._request = attempt.request
        self._data = data
        self._search = search
        self._budget = budget
        self._num_chains = num_chains
        self._model = model = self._kind.model
        self.size = model.size  # the components in use
        if model.weights.infinite:
            self.size = search.best.size + 2 if search.ends else USUAL_CLUSTERS
        weight = attempt.request.sample_weight
        self.has_whole_rows = weight is None or are_whole(weight)
        self.checking = data.costs.of_checking(self.size)
        self.method, self.seconds = self._sampler()

    def _sampler(self) -> tuple[str, float]:
        model = self._model
        joint = self._data.resolved.joint
        weight = self._request.sample_weight
        costs = self._data.costs if weight is None else self._data.costs.for_rows(weight.sum())
        table = self._request.table
        has_kernel = not self._kind.refusal(self._kind.schemes["split-merge"], table)
        has_kernel &= has_numba_posterior(model.family) and self._job.placement.is_cpu
        pairs = _pairs(self._num_chains)
        collapsed = pairs * costs.in_numba(self.size, True)
        is_cheap = collapsed * NUM_SAMPLES < _FIRST_RUN * self._budget.seconds / 2
        can_move = model.size > 1 and not MixturePolicy(model).has_priors_by_component(table)
        if has_kernel and (model.weights.infinite or (is_cheap and can_move)):
            return "split-merge", collapsed
        if has_kernel or not may_run_on_host(joint, self._job):
            return "gibbs", pairs * costs.in_numba(model.size, False)
        in_one_array = can_share_an_array(joint, int(costs.num_rows))
        return "gibbs", costs.of_gibbs(model.size, self._num_chains, in_one_array)

    def price(self, attempt: Attempt) -> float:
        pairs = _pairs(attempt.job.settings["num_chains"]) / _pairs(self._num_chains)
        return attempt.job.schedule.num_steps * self.seconds * pairs

    def first_run(self) -> Attempt | None:
        """Plan the longest first run that suits the budget, unless that would be too short."""
        if not self.has_whole_rows or not (num_samples := self._num_samples()):
            return None
        return self._attempt(self._num_chains, round(_WARMUP * num_samples), num_samples)

    def short_run(self) -> Attempt | None:
        """Plan splits and merges that only choose the partition, if the ELBO is no judge of it."""
        has_all = len(self._search.data.cases) == len(self._data.cases) and self.has_whole_rows
        if not (self.method == "split-merge" and has_all and self._search.overfits):
            return None
        attempt = self._attempt(min(self._num_chains, 2), _SHORT_WARMUP, _SHORT_SAMPLES)
        allowed = min(_FIRST_RUN * self._budget.seconds, self._budget.spare)
        return attempt if self.price(attempt) + self.checking < allowed else None

    def _attempt(self, num_chains: int, num_warmup: int, num_samples: int) -> Attempt:
        lengths = {"num_chains": num_chains, "num_warmup": num_warmup, "num_samples": num_samples}
        table = self._model.family_part(self._request.table)
        lengths["thinning"] = MixturePolicy(self._model).thinning(table, lengths)
        scheme = self._kind.schemes[self.method]
        settings = lengths | {"budget": self._budget.seconds}
        placement = placed(self._job.placement, self.method, scheme, settings, table)
        job = replace(self._job, method=self.method, scheme=scheme, settings=settings, options={})
        optima: list = [one.factor for one in self._search.distinct(RIVAL)[:num_chains]]
        request = replace(self._request, init=optima or None)
        return Attempt(self._kind, replace(job, placement=placement), request)

    def _num_samples(self) -> int:
        budget = self._budget
        num_parameters = self._search.best.num_statistics if self._search.ends else 0
        if num_parameters * OF_A_SUMMARY > _SUMMING_UP * budget.seconds:
            return 0
        is_quick = self._model.weights.infinite or has_numba_posterior(self._model.family)
        allowed = min((_FIRST_RUN if is_quick else _IN_NUMPY) * budget.seconds, budget.spare)
        affordable = (allowed - self.checking) / self.seconds / (1 + _WARMUP)
        if affordable < _FEWEST_SAMPLES or affordable < self._needed(affordable):
            return 0
        return int(min(affordable, NUM_SAMPLES)) // 10 * 10

    def _needed(self, affordable: float) -> float:
        """Estimate the draws after which the chains pass, if that may be over the `affordable`."""
        if self._model.weights.infinite:
            return max(_FEWEST_FOR_CLUSTERS, self._data.total_weight / 2)
        if affordable > 4 * NUM_SAMPLES:
            return 0
        if not self._search.is_confirmed:  # the posterior is rugged
            return 2 * NUM_SAMPLES
        with scope(self._job):
            draws = self._search.draws()
            return _STEPS_A_VARIANCE * response.narrowness(self._search.data, draws) ** 2


def _pairs(num_chains: int) -> int:
    """Two cores take the chains two at a time."""
    return -(-num_chains // 2)

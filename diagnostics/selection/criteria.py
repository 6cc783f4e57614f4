"""The criteria by which `select` judges a number of components."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...inference import Fit
from ...inference.inspection import MethodFacts, about
from ...models import Mixture
from ...models.model import Model
from ..classes.items import goodness_of_fit, too_few_items
from ..classes.parameters import num_free_parameters
from .bootstrap import p_value, simulated_ratios
from .trials import Rows, log_likelihood_of, quiet_fit

_NUM_FOLDS = 5


class Maximum(NamedTuple):
    log_likelihood: float  # NaN where a component has collapsed, and so there is none
    num_parameters: int


class Bootstrap(NamedTuple):
    null: Model  # with one component fewer
    num_tables: int
    progress: bool


@dataclass
class Candidate:
    """One model, with the fits that its criteria have asked for."""

    model: Model
    rows: Rows
    settings: dict[str, Any]
    fits: dict[tuple[str, int | None], Fit] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    fold_defaults: dict[str, Any] = field(default_factory=dict)  # for settings that are not given
    bootstrap: Bootstrap | None = None

    def whole(self, method: str) -> Fit:
        return self._fitted(method, None, self.rows)

    @cached_property
    def num_parameters(self) -> int:
        """The number of parameters that `em` estimates."""
        return num_free_parameters(self.whole("em"))

    def maximum(self, method: str) -> Maximum:
        return Maximum(log_likelihood_of(self.whole(method)), self.num_parameters)

    def log_certainty(self, method: str) -> float:
        """The sum of the log probabilities of the rows' most probable labels."""
        logs = np.log(about(self.whole(method)).case_memberships("ICL").max(axis=1))
        return self.rows.count * np.average(logs, weights=self.rows.case_weight)

    def described(self, is_brief: bool) -> dict[str, float]:
        """The columns that a table of fits by ``em`` has beside its criteria."""
        log_likelihood, count = self.maximum("em")
        columns = {"log_likelihood": log_likelihood, "parameters": count}
        if is_brief:
            return columns
        result = self.whole("em")
        self.remarks += [one.kind for one in too_few_items(result)]
        columns["entropy"] = entropy(self, "em")
        columns["smallest_share"] = result.params["weights"].min()
        return columns | goodness_of_fit(result, count)

    def folds(self, method: str) -> list[tuple[Fit, Any]]:
        """Fit parts of the data, and pair each fit with the rest. A corpus gets only one fold."""
        count = 1 if self.model.textual else _NUM_FOLDS
        folds = self.rows.folds(1 / _NUM_FOLDS, count, self.settings["seed"])
        return [(self._fitted(method, n, seen), held.data) for n, (seen, held) in enumerate(folds)]

    def _fitted(self, method: str, fold: int | None, rows: Rows) -> Fit:
        if (method, fold) not in self.fits:
            given = {name: value for name, value in self.settings.items() if value is not None}
            defaults = {} if fold is None else self.fold_defaults
            self.fits[method, fold] = quiet_fit(self.model, rows, method, defaults | given)
        return self.fits[method, fold]


def penalised(cost: Callable[[float], float]) -> Callable[[Candidate, str], float]:
    """Make a criterion of 2 log L, less for each parameter a `cost` of the number of cases."""

    def score(candidate: Candidate, method: str) -> float:
        maximum = candidate.maximum(method)
        return 2 * maximum.log_likelihood - maximum.num_parameters * cost(candidate.rows.count)

    return score


bic = penalised(np.log)


def entropy(candidate: Candidate, method: str) -> float:
    """The relative entropy is 1 if every label is certain, and 0 if all are equally probable."""
    memberships = about(candidate.whole(method)).case_memberships("the entropy")
    if memberships.shape[1] == 1:
        return np.nan
    mean = np.average(special.entr(memberships).sum(axis=1), weights=candidate.rows.case_weight)
    return 1 - mean / np.log(memberships.shape[1])


def blrt(candidate: Candidate, method: str) -> float:
    """The bootstrap p-value of a candidate against one component fewer."""
    if candidate.bootstrap is None:
        return np.nan
    model, count, progress = candidate.bootstrap
    settings = {name: value for name, value in candidate.settings.items() if name != "init"}
    null = quiet_fit(model, candidate.rows, method, settings)
    larger = candidate.whole(method)
    if np.isnan(ratio := 2 * (log_likelihood_of(larger) - log_likelihood_of(null))):
        return np.nan
    simulated = simulated_ratios(null, larger, candidate.rows, count, settings, progress)
    if failed := np.isnan(simulated).sum():
        candidate.remarks.append(f"{failed} bootstrap table(s) collapsed and were left out")
    simulated = simulated[~np.isnan(simulated)]
    return p_value(ratio, simulated) if len(simulated) >= FEWEST_TABLES else np.nan


def icl(candidate: Candidate, method: str) -> float:
    return bic(candidate, method) + 2 * candidate.log_certainty(method)


def elbo(candidate: Candidate, method: str) -> float:
    return candidate.whole(method).objective[-1]


def loo(candidate: Candidate, method: str) -> np.ndarray:
    import arviz_stats

    result = candidate.whole(method)
    idata = result.to_idata(posterior_predictive=False).isel(
        chain=about(result).chains, missing_dims="ignore"
    )
    # ArviZ's warning goes into the table instead.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        elpd = arviz_stats.loo(idata, pointwise=True, reff=1.0)
    weight = candidate.rows.case_weight
    copies = np.ones(elpd.elpd_i.size, int) if weight is None else weight.astype(int)
    if doubtful := copies[elpd.pareto_k.values > elpd.good_k].sum():
        unit = "group" if result.model.id_columns else "row"
        candidate.remarks.append(f"loo unreliable for {doubtful} {unit}(s)")
    return np.repeat(elpd.elpd_i.values, copies)


def held_out(candidate: Candidate, method: str) -> np.ndarray:
    return np.concatenate([result.log_prob(held) for result, held in candidate.folds(method)])


def perplexity(candidate: Candidate, method: str) -> float:
    result: Any
    [(result, held)] = candidate.folds(method)
    return result.perplexity(held)


def coherence(candidate: Candidate, method: str) -> float:
    result: Any = candidate.whole(method)
    return result.coherence().mean()


class Criterion(NamedTuple):
    title: str
    score: Callable[[Candidate, str], Any]  # a number, or one for each row
    methods: tuple[str, ...]  # in order of preference; "auto" stands for any
    suits: Callable[[Model], bool] = lambda model: True
    sign: int = 1  # -1 where lower is better

    def accepts(self, model: Model, method: str) -> bool:
        samples = MethodFacts.of(model, method).is_sampler
        return (
            method in self.methods
            or "auto" in self.methods
            or ("gibbs" in self.methods and samples)
        )


PENALISED = ("bic", "icl", "aic", "sabic", "caic")
LEVEL = 0.05  # the significance level of the bootstrap test
FEWEST_TABLES = round(1 / LEVEL) - 1

CRITERIA = {
    "bic": Criterion("BIC", bic, ("em",)),
    "icl": Criterion("ICL", icl, ("em",)),
    "aic": Criterion("AIC", penalised(lambda count: 2), ("em",)),
    "sabic": Criterion("SABIC", penalised(lambda count: np.log((count + 2) / 24)), ("em",)),
    "caic": Criterion("CAIC", penalised(lambda count: np.log(count) + 1), ("em",)),
    "entropy": Criterion("relative entropy", entropy, ("em",)),
    "blrt": Criterion("bootstrap p-value", blrt, ("em",), lambda model: not model.textual, -1),
    "elbo": Criterion("ELBO", elbo, ("vb", "svi", "cvb0", "online-vb")),
    "loo": Criterion("PSIS-LOO", loo, ("gibbs", "nuts"), lambda model: isinstance(model, Mixture)),
    "held-out": Criterion("held-out log density", held_out, ("vb", "auto")),
    "perplexity": Criterion("perplexity", perplexity, ("auto",), lambda model: model.textual, -1),
    "coherence": Criterion("coherence (NPMI)", coherence, ("auto",), lambda model: model.textual),
}

"""The criteria by which `select` judges a number of components."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ...inference import Fit
from ...inference.inspection import MethodFacts, about
from ...models import Binomial, Mixture, NegativeBinomial, Poisson, Product
from ...models.model import Model
from ..classes.items import goodness_of_fit, too_few_items
from .trials import Rows, log_likelihood_of, quiet_fit

Key = tuple[str, int]
"""A variant's name, which is empty if there is only one, and a number of components."""

_NUM_FOLDS = 5


class Maximum(NamedTuple):
    log_likelihood: float  # NaN where a component has collapsed, and so there is none
    log_certainty: float  # the sum of the log probabilities of the most probable labels
    num_parameters: int
    num_cases: float  # each counted by its weight
    entropy: float = np.nan  # 1 if every label is certain, and 0 if all are equally probable


@dataclass
class Candidate:
    """One model, with the fits that its criteria have asked for."""

    model: Model
    rows: Rows
    settings: dict[str, Any]
    fold_defaults: dict[str, Any] = field(default_factory=dict)  # for settings that are not given
    fits: dict[tuple[str, int | None], Fit] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    starts: Callable[[], dict[str, Any]] = dict  # settings that say where a fit begins
    bootstrap_test: Callable[[], float] = lambda: np.nan  # against one component fewer

    def whole(self, method: str) -> Fit:
        return self._fitted(method, None, self.rows)

    @cached_property
    def maximum(self) -> Maximum:
        """The figures of the fit by ``em``, from which the information criteria follow."""
        result = self.whole("em")
        facts = about(result)
        memberships = facts.predictor.case_memberships(facts.cases("select"))
        weight = facts.case_weights("select")
        size = memberships.shape[1]
        doubt = np.average(special.entr(memberships).sum(axis=1), weights=weight)
        return Maximum(
            log_likelihood_of(result),
            weight @ np.log(memberships.max(axis=1)),
            _num_free_parameters(result),
            weight.sum(),
            1 - doubt / np.log(size) if size > 1 else np.nan,
        )

    def described(self, is_brief: bool) -> dict[str, float]:
        """The columns that a table of fits by ``em`` has beside its criteria."""
        maximum = self.maximum
        columns = {"log_likelihood": maximum.log_likelihood, "parameters": maximum.num_parameters}
        if is_brief:
            return columns
        result = self.whole("em")
        self.remarks += [one.kind for one in too_few_items(result)]
        columns["entropy"] = maximum.entropy
        columns["smallest_share"] = result.params["weights"].min()
        return columns | goodness_of_fit(result, maximum.num_parameters)

    def folds(self, method: str) -> list[tuple[Any, Any]]:
        """Fit parts of the data, and pair each fit with the rest. A corpus gets only one fold."""
        count = 1 if self.model.textual else _NUM_FOLDS
        folds = self.rows.folds(1 / _NUM_FOLDS, count, self.settings["seed"])
        return [(self._fitted(method, n, seen), held.data) for n, (seen, held) in enumerate(folds)]

    def _fitted(self, method: str, fold: int | None, rows: Rows) -> Fit:
        if (method, fold) not in self.fits:
            defaults = {} if fold is None else self.fold_defaults
            settings = defaults | self.settings | self.starts()
            self.fits[method, fold] = quiet_fit(self.model, rows, method, settings)
        return self.fits[method, fold]


def _num_free_parameters(result: Fit) -> int:
    """Count the model's parameters, less those that no fitted row speaks of or leaves in doubt."""
    facts = about(result)
    joint = facts.resolved.joint
    if result.model.textual:
        return joint.num_parameters()
    table = facts.table("counting parameters")
    cells = pd.DataFrame(table.values[facts.predictor.fitted_weights() > 0], columns=table.columns)
    family = result.model.family
    num_fixed = joint.size * sum(_pinned(family, cells, facts.columns.modelled))
    for name, levels in table.levels.items():
        # A level that no row has gets the probability 0, or as a covariate no coefficient.
        copies = 1 if name in getattr(family, "shared", ()) else joint.size
        copies *= name in facts.columns.names
        copies += (joint.size - 1) * (name in result.model.weights.covariate_names)
        num_fixed += copies * (len(levels) - cells[name].nunique())
    return joint.num_parameters() - num_fixed


def _pinned(family: Any, cells: pd.DataFrame, names: tuple[str, ...]) -> Iterator[int]:
    """Yield a component's parameters for each column of counts that never leaves one end."""
    if isinstance(family, Product):
        is_named = set(sum(family.columns, ())) <= set(names)
        following = iter(names)  # columns without names are in the order of the parts
        for part, columns in zip(family.families, family.columns, strict=True):
            columns = columns if is_named else tuple(islice(following, len(columns)))
            yield from _pinned(part, cells, columns)
    elif isinstance(family, Binomial | Poisson | NegativeBinomial):
        trials = getattr(family, "trials", np.inf)
        most = cells[trials] if isinstance(trials, str) else trials
        for name in names:
            if not (cells[name] > 0).any() or not (cells[name] < most).any():
                yield len(family.dims)


def penalised(cost: Callable[[float], float]) -> Callable[[Candidate, str], float]:
    """Make a criterion of 2 log L, less for each parameter a `cost` of the number of cases."""

    def score(candidate: Candidate, method: str) -> float:
        maximum = candidate.maximum
        return 2 * maximum.log_likelihood - maximum.num_parameters * cost(maximum.num_cases)

    return score


bic = penalised(np.log)


def icl(candidate: Candidate, method: str) -> float:
    return bic(candidate, method) + 2 * candidate.maximum.log_certainty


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
    copies = about(result).case_weights("loo").astype(int)
    if doubtful := copies[elpd.pareto_k.values > elpd.good_k].sum():
        unit = "group" if result.model.id_columns else "row"
        candidate.remarks.append(f"loo unreliable for {doubtful} {unit}(s)")
    return np.repeat(elpd.elpd_i.values, copies)


def held_out(candidate: Candidate, method: str) -> np.ndarray:
    return np.concatenate([result.log_prob(held) for result, held in candidate.folds(method)])


def blrt(candidate: Candidate, method: str) -> float:
    return candidate.bootstrap_test()


def perplexity(candidate: Candidate, method: str) -> float:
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
        samples = MethodFacts(model, method).is_sampler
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
    "entropy": Criterion("relative entropy", lambda one, _: one.maximum.entropy, ("em",)),
    "blrt": Criterion("bootstrap p-value", blrt, ("em",), lambda model: not model.textual, -1),
    "elbo": Criterion("ELBO", elbo, ("vb", "svi", "cvb0", "online-vb")),
    "loo": Criterion("PSIS-LOO", loo, ("gibbs", "nuts"), lambda model: isinstance(model, Mixture)),
    "held-out": Criterion("held-out log density", held_out, ("vb", "auto")),
    "perplexity": Criterion("perplexity", perplexity, ("auto",), lambda model: model.textual, -1),
    "coherence": Criterion("coherence (NPMI)", coherence, ("auto",), lambda model: model.textual),
}

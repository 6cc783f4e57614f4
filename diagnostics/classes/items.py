"""The items of a fit, which are its columns of categories, and how well it reproduces them."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ...data.levels import Levels
from ...inference import Fit
from ...inference.inspection import Finding, about, evenly
from ...models import Binomial, Mixture
from ...models.core.prior import Variables

_NUM_ROWS = 50_000
_MOST_LEVELS = 1000  # of all items, among which pairs are compared
_FALSE_ALARM = 0.05  # for all the pairs together
_LEAST_EFFECT = 0.05  # Cohen's w, since among many rows any pair departs a little
_NUM_NAMED = 5


class Item(NamedTuple):
    name: str
    levels: Levels
    variable: str
    places: slice  # on that variable's last axis

    def probabilities(self, variables: Variables) -> np.ndarray:
        """Return the probability of each level in each class, after any leading axes."""
        probs = variables[self.variable][..., self.places]
        is_binomial = probs.shape[-1] < len(self.levels)
        return np.concatenate([1 - probs, probs], -1) if is_binomial else probs


def items_of(result: Fit) -> list[Item]:
    """List the fit's columns of categories. A binomial of one trial has the levels 0 and 1."""
    facts = about(result)
    if not isinstance(result.model, Mixture) or result.model.textual:
        return []
    family = result.model.family
    if isinstance(family, Binomial) and family.trials == 1:
        names = enumerate(facts.columns.modelled)
        return [Item(name, ("0", "1"), "probs", slice(i, i + 1)) for i, name in names]
    posterior = result.idata["posterior"]
    axes = {
        name: posterior[posterior[name].dims[-1]].values
        for name in result.params
        if name.startswith("level_probs")
    }
    places = {
        label: (variable, place)
        for variable, labels in axes.items()
        for place, label in enumerate(labels)
    }
    modelled = set(facts.columns.modelled)
    items = []
    for name, levels in facts.levels.items():
        if name in modelled and (label := f"{name}={levels[0]}") in places:
            variable, first = places[label]
            items.append(Item(name, levels, variable, slice(first, first + len(levels))))
    return items


def has_only_items(result: Fit) -> bool:
    return len(items_of(result)) == about(result).columns.num_features


def goodness_of_fit(result: Fit, num_parameters: int) -> dict[str, float]:
    """Compute G², χ² and their degrees of freedom from the complete rows, where they apply.

    They get no p-value, since they do not follow a χ² distribution where most cells of the table
    are empty.
    """
    facts = about(result)
    if not has_only_items(result) or result.model.groups is not None or facts.columns.anchored:
        return {}
    rows = facts.rows("G²")
    weight = facts.predictor.fitted_weights()
    kept = ~np.isnan(rows).any(axis=1) & (weight > 0)
    if not kept.any():
        return dict.fromkeys(("g2", "chi2", "df"), np.nan)
    patterns, pattern_of_row = np.unique(rows[kept], axis=0, return_inverse=True)
    observed = np.bincount(pattern_of_row.ravel(), weight[kept])
    shares = result.params["weights"]
    if result.model.weights.covariate_names:  # those of the complete rows
        row_shares = np.exp(facts.draws().log_weights(facts.cases("G²").covariates[kept])[0])
        shares = np.average(row_shares, axis=1, weights=weight[kept])
    log_probs = np.log(shares + 1e-300)[:, None]
    for item in items_of(result):
        cells = patterns[:, facts.columns.names.index(item.name)].astype(int)
        log_probs = log_probs + np.log(item.probabilities(result.params)[:, cells] + 1e-300)
    log_expected = special.logsumexp(log_probs, axis=0) + np.log(observed.sum())
    return {
        "g2": 2 * observed @ (np.log(observed) - log_expected),
        "chi2": np.exp(2 * np.log(observed) - log_expected).sum() - observed.sum(),
        "df": math.prod(_num_levels_used(result)) - 1 - num_parameters,
    }


def _num_levels_used(result: Fit) -> list[float]:
    """Count each item's levels that some row has, as floats, since their product may be huge."""
    rows = about(result).rows("this")[about(result).predictor.fitted_weights() > 0]
    return pd.DataFrame(rows).nunique().astype(float).tolist()


def bivariate_residuals(result: Fit) -> pd.DataFrame:
    """Compute Pearson's χ² of each pair of items against the fit, with its df and its rows.

    The expected counts are summed over the rows that have both answers, by their memberships
    (Vermunt and Magidson 2016).
    """
    facts = about(result)
    items = items_of(result)
    cases = facts.cases("this")
    weight = facts.case_weights("this")
    counted = np.flatnonzero(weight)
    chosen = counted[evenly(len(counted), _NUM_ROWS)]
    cases = cases[chosen]
    memberships = cases.by_row(facts.predictor.case_memberships(cases))
    weight = cases.by_row(weight[chosen])
    cells = cases.cells[:, [facts.columns.names.index(item.name) for item in items]]
    sizes = np.array([len(item.levels) for item in items])
    owners = np.repeat(np.arange(len(items)), sizes)
    answers = 1.0 * (cells[:, owners] == np.concatenate([np.arange(size) for size in sizes]))
    present = 1.0 * ~np.isnan(cells)
    observed = answers.T * weight @ answers
    probs = np.concatenate([item.probabilities(result.params) for item in items], axis=1)
    expected = sum(
        np.outer(class_probs, class_probs)
        * (present.T * (weight * members) @ present)[np.ix_(owners, owners)]
        for class_probs, members in zip(probs, memberships.T, strict=True)
    )
    # A cell that expects next to nothing would raise an alarm with one row.
    terms = (observed - expected) ** 2 / np.maximum(expected, 1)
    firsts = sizes.cumsum() - sizes
    chi2 = np.add.reduceat(np.add.reduceat(terms, firsts), firsts, axis=1)
    free = np.add.reduceat(observed.diagonal() > 0, firsts, dtype=int) - 1
    first, second = np.triu_indices(len(items), 1)
    names = np.array([item.name for item in items], object)
    pairs = {
        "first": names[first],
        "second": names[second],
        "chi2": chi2[first, second],
        "df": free[first] * free[second],
        "rows": (present.T * weight @ present)[first, second],
    }
    return pd.DataFrame(pairs).query("df > 0 and rows > 0")


def item_findings(result: Fit) -> list[Finding]:
    items = items_of(result)
    num_levels = sum(len(item.levels) for item in items)
    if not items or num_levels > _MOST_LEVELS or "observed_data" not in result.idata:
        return []
    return too_few_items(result) + (_dependent_pairs(result) if len(items) > 1 else [])


def too_few_items(result: Fit) -> list[Finding]:
    facts = about(result)
    size = len(result.params["weights"])
    is_plain = not (result.model.label_columns.names or facts.columns.anchored)
    if not (is_plain and has_only_items(result)) or size == 1:
        return []
    num_levels = _num_levels_used(result)
    count = size * int(sum(num_levels) - len(num_levels)) + size - 1
    if count <= (free := math.prod(num_levels) - 1):
        return []
    cause = (
        f"{size} classes have {count} parameters, and the answers can determine only {free:.0f}, "
        "so other estimates fit just as well."
    )
    return [Finding("not identified", cause, "Use fewer classes, or more items.", False)]


def _dependent_pairs(result: Fit) -> list[Finding]:
    pairs = bivariate_residuals(result)
    is_clear = special.chdtrc(pairs["df"], pairs["chi2"]) < _FALSE_ALARM / max(len(pairs), 1)
    pairs = pairs[is_clear & (pairs["chi2"] > _LEAST_EFFECT**2 * pairs["rows"])]
    if pairs.empty:
        return []
    worst = pairs.assign(residual=pairs["chi2"] / pairs["df"]).nlargest(_NUM_NAMED, "residual")
    named = [f"{one.first!r} and {one.second!r} ({one.residual:.1f})" for one in worst.itertuples()]
    more = f"; and {len(pairs) - len(worst):,} more" * (len(pairs) > len(worst))
    cause = (
        f"Some items stay dependent within the classes: {'; '.join(named)}{more}. The brackets "
        "hold the bivariate residual, which is about 1 or less for a pair that fits."
    )
    remedy = "Try one more class, join the two items into one, or leave one of them out."
    return [Finding("local dependence", cause, remedy, False)]

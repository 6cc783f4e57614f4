"""Components that only give one group its shape: there is no valley in the density between them.

The ratio of the lowest density between two centres to that at the lower end is Hennig's (2010),
taken along a straight line.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from ....models.mixture import ResolvedMixture
from ...results.convergence import Finding, listed
from .outliers import Components

_LEAST_RATIO = 0.7  # two equal Gaussians fall below it at 2.9 standard deviations apart
_NUM_POINTS = 17
_NUM_NEIGHBOURS = 4
_NUM_DRAWS = 50
_NEARLY_ALL = 0.9


def has_shape(resolved: ResolvedMixture) -> bool:
    """Whether rows lie in a space with lines between them, and nothing else decides their fit."""
    columns = resolved.columns
    return not (
        columns.num_given or resolved.model.used_levels(columns.names) or resolved.model.textual
    )


def joined(
    resolved: ResolvedMixture, components: Components, values: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """K by K: the neighbouring clusters that have no valley between them."""
    links = np.zeros((components.draws.joint.size,) * 2, bool)
    clusters = np.unique(labels)
    if len(clusters) < 2 or not has_shape(resolved):
        return links
    filled = np.where(np.isnan(values), resolved.columns.tame.mean, values)
    centres = np.array([np.median(filled[labels == one], axis=0) for one in clusters])
    distances = [(components.residuals(one, centres) ** 2).sum(axis=1) for one in clusters]
    if np.isnan(distances).any():  # the family does not say what is near
        return links
    near = np.argsort(distances, axis=0)[: _NUM_NEIGHBOURS + 1]
    pairs = np.array(
        sorted({(min(a, b), max(a, b)) for (_, a), b in np.ndenumerate(near) if a != b})
    )
    shares = np.linspace(0, 1, _NUM_POINTS)[:, None, None]
    points = (1 - shares) * centres[pairs[:, 0]] + shares * centres[pairs[:, 1]]
    names = resolved.columns.names
    points = np.where(
        np.isin(names, resolved.model.family.whole_columns(names)), points.round(), points
    )
    levels = components.draws.thinned(_NUM_DRAWS).log_predictive(np.concatenate(points))
    levels = levels.reshape(_NUM_POINTS, -1)
    rims = np.minimum(np.maximum.accumulate(levels), np.maximum.accumulate(levels[::-1])[::-1])
    first, second = clusters[pairs[(levels - rims).min(axis=0) > np.log(_LEAST_RATIO)]].T
    links[first, second] = links[second, first] = True
    return links


def shape_findings(
    resolved: ResolvedMixture, links: np.ndarray, values: np.ndarray, labels: np.ndarray
) -> list[Finding]:
    """In several columns, groups may overlap and yet differ, so there this is only a note."""
    groups = connected_components(links)[1]
    findings = []
    for group in np.flatnonzero(np.bincount(groups) > 1):
        rows = values[groups[labels] == group]
        cause = (
            f"Components {listed(groups == group)} have no valley between them. They may only "
            "describe the shape of one skewed or heavy-tailed group, and not be separate clusters."
        )
        is_all = len(rows) >= _NEARLY_ALL * len(values)
        serious = resolved.model.weights.infinite and is_all and values.shape[1] == 1
        findings.append(Finding("shape", cause, _remedy(resolved, rows), serious))
    return findings


def _remedy(resolved: ResolvedMixture, rows: np.ndarray) -> str:
    if resolved.model.family.discrete:
        return (
            "Counts that vary more than the family allows, as a negative binomial's do, need "
            "several. Read them as one, or fit Gaussians to a transform such as the square root."
        )
    varies = np.nanmax(rows, axis=0, initial=-np.inf) > np.nanmin(rows, axis=0, initial=np.inf)
    skews = np.zeros(len(varies))
    offsets = rows[:, varies] - np.nanmean(rows[:, varies], axis=0)
    skews[varies] = np.nanmean((offsets / np.nanstd(offsets, axis=0)) ** 3, axis=0)
    skews *= np.nanmin(rows, axis=0, initial=np.inf) > 0
    if skews.max() > 1:
        name = resolved.columns.names[skews.argmax()]
        return f"Read them as one, or try the log transform of a skewed column such as {name!r}."
    return "Read them as one, or try a transform that draws in long tails, such as arcsinh."

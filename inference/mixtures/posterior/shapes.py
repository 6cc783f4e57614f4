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


def _points(resolved: ResolvedMixture, values: np.ndarray) -> np.ndarray | None:
    """The rows, if they lie in a space with lines between them that alone decides their fit."""
    columns = resolved.columns
    if resolved.model.used_levels(columns.names) or resolved.model.textual:
        return None
    if resolved.model.label_columns.names or columns.anchored:
        return None
    filled = np.where(np.isnan(values), columns.tame.mean, values)
    return resolved.model.family.inputs.without_given(filled) if columns.num_given else filled


def joined(
    resolved: ResolvedMixture, components: Components, values: np.ndarray, labels: np.ndarray
) -> np.ndarray:
    """K by K: the neighbouring clusters that have no valley between them."""
    links = np.zeros((components.draws.joint.size,) * 2, bool)
    clusters = np.unique(labels)
    if len(clusters) < 2 or (filled := _points(resolved, values)) is None:
        return links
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
    whole = resolved.model.family.inputs.whole_columns(resolved.columns.modelled)
    points = np.where(np.isin(resolved.columns.names, whole), points.round(), points)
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
        serious = resolved.model.weights.infinite and is_all and resolved.columns.num_features == 1
        remedy = (
            f"Read them as one. {resolved.joint.family.critic.alternative(rows, resolved.columns)}"
        )
        findings.append(Finding("shape", cause, remedy, serious))
    return findings

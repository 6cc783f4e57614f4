"""What the components of a mixture of a table are: clusters, or something else.

Components only give one group its shape if there is no valley in the density between them. The
ratio of the lowest density between two centres to that at the lower end is Hennig's (2010), taken
along a straight line.
"""

from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from ....data.advice import argument
from ....models.core.components import all_taken
from ...results.convergence import Finding, listed
from ...results.description import sample_by_cluster
from ...results.subsets import evenly
from ..prepared import MixtureData
from .ensemble import Ensemble
from .outliers import FEW_ROWS, TINY, Components

_NUM_ROWS = 4096
_DOUBT = 0.1  # that the rows of a tiny cluster belong to larger ones, at most
_LEAST_RATIO = 0.7  # two equal Gaussians fall below it at 2.9 standard deviations apart
_NUM_POINTS = 17
_NUM_NEIGHBOURS = 4
_NUM_DRAWS = 50
_NEARLY_ALL = 0.9


class Structure:
    """The rows, labelled by the `reported` components. Of many rows it takes only a sample."""

    def __init__(self, aligned: Ensemble, reported: np.ndarray, data: MixtureData) -> None:
        cases, weight = data.reference
        num_rows = data.total_weight if cases.owners is None else cases.by_row(weight).sum()
        self._resolved = data.resolved
        self._components = components = Components(aligned, num_rows)
        self._reported = reported
        # A sample could miss every row of a small component.
        rows = evenly(len(cases), len(cases) if components.small(reported).any() else _NUM_ROWS)
        self._cases = cases = cases[rows]
        labels = cases.by_row(aligned.among(reported).labels(cases))
        weight = cases.by_row(weight[rows]) * weight.sum() / weight[rows].sum()
        chosen, self._weight = sample_by_cluster(labels, weight)
        self._labels = labels = labels[chosen]
        self._owners = cases.by_row(np.arange(len(cases)))[chosen]
        self._sizes = np.bincount(labels, self._weight, len(reported))
        values = cases.cells[chosen]
        self._of_outliers = components.of_outliers(reported, values, labels, self._weight)
        is_clustered = ~self._of_outliers[labels]
        self._clustered = values[is_clustered], labels[is_clustered]

    def clusters(self) -> np.ndarray:
        """Mark the reported components that are neither outliers nor the fringe of larger ones."""
        return self._reported & ~(self._of_outliers | self._too_uncertain() | self._on_a_slope())

    def _too_uncertain(self) -> np.ndarray:
        """Mark the tiny components with one or two rows, or whose rows may belong elsewhere."""
        tiny = self._components.minor(self._reported) & (self._sizes < TINY)
        if not (rows := tiny[self._labels]).any():
            return tiny
        cases = self._cases[self._owners[rows]]
        memberships = self._components.draws.among(self._reported).memberships(cases)
        doubts = self._weight[rows] * (memberships @ ~tiny)
        totals = np.bincount(self._labels[rows], doubts, len(tiny))
        return tiny & ((self._sizes < FEW_ROWS) | (totals > _DOUBT * self._sizes))

    def _on_a_slope(self) -> np.ndarray:
        """Mark those on the slope of one twice their size, with too few rows to span the space."""
        few = self._reported & (self._sizes <= self._cases.cells.shape[1] + 1)
        if not few.any():
            return few
        return few & (2 * self._sizes <= (self._links * self._sizes).max(axis=1))

    def _points(self) -> np.ndarray | None:
        """Return the rows, if they lie in a space with lines that alone decides their fit."""
        model, columns, _ = self._resolved
        if model.used_levels(columns.names) or model.label_columns.names or columns.anchored:
            return None
        values = self._clustered[0]
        filled = np.where(np.isnan(values), columns.tame.mean, values)
        return model.family.inputs.without_given(filled) if columns.num_given else filled

    @cached_property
    def _links(self) -> np.ndarray:
        """The neighbouring clusters that have no valley between them, K by K."""
        model, columns, _ = self._resolved
        labels = self._clustered[1]
        links = np.zeros((len(self._reported),) * 2, bool)
        clusters = np.unique(labels)
        if len(clusters) < 2 or (filled := self._points()) is None:
            return links
        centres = np.array([np.median(filled[labels == one], axis=0) for one in clusters])
        distances = [(self._components.residuals(k, centres) ** 2).sum(axis=1) for k in clusters]
        if np.isnan(distances).any():  # the family does not say what is near
            return links
        near = np.argsort(distances, axis=0)[: _NUM_NEIGHBOURS + 1]
        pairs = np.unique([sorted((a, b)) for (_, a), b in np.ndenumerate(near) if a != b], axis=0)
        shares = np.linspace(0, 1, _NUM_POINTS)[:, None, None]
        points = (1 - shares) * centres[pairs[:, 0]] + shares * centres[pairs[:, 1]]
        is_whole = np.isin(columns.names, model.family.inputs.whole_columns(columns.modelled))
        points = np.concatenate(np.where(is_whole, points.round(), points))
        levels = self._components.draws.thinned(_NUM_DRAWS).log_predictive(points)
        levels = levels.reshape(_NUM_POINTS, -1)
        rims = np.minimum(np.maximum.accumulate(levels), np.maximum.accumulate(levels[::-1])[::-1])
        first, second = clusters[pairs[(levels - rims).min(axis=0) > np.log(_LEAST_RATIO)]].T
        links[first, second] = links[second, first] = True
        return links

    def findings(self) -> list[Finding]:
        return self._outlier_findings() + self._shape_findings() + self._prior_findings()

    def _outlier_findings(self) -> list[Finding]:
        cause = (
            f"Component(s) {listed(self._of_outliers)} hold only outliers, which leaves "
            f"{(self._reported & ~self._of_outliers).sum()} for the clusters."
        )
        where = argument("outliers()", "the list of outliers")
        remedy = f"See the rows in {where}. Correct or remove them, or add a component for them."
        return [Finding("outliers", cause, remedy)] if self._of_outliers.any() else []

    def _shape_findings(self) -> list[Finding]:
        """In several columns, groups may overlap and yet differ, so there this is only a note."""
        model, columns, _ = self._resolved
        values, labels = self._clustered
        groups = connected_components(self._links)[1]
        findings = []
        for group in np.flatnonzero(np.bincount(groups) > 1):
            rows = values[groups[labels] == group]
            cause = (
                f"Components {listed(groups == group)} have no valley between them. They may only "
                "describe the shape of one skewed or heavy-tailed group, and not be separate "
                "clusters."
            )
            is_all = len(rows) >= _NEARLY_ALL * len(values)
            serious = model.weights.infinite and is_all and columns.num_features == 1
            alternative = self._resolved.joint.family.critic.alternative(rows, columns)
            findings.append(Finding("shape", cause, f"Read them as one. {alternative}", serious))
        return findings

    def _prior_findings(self) -> list[Finding]:
        """The reported components must come first."""
        reported = np.flatnonzero(self._reported)
        sizes = self._sizes[reported]
        family = self._components.draws.joint.family
        params = all_taken(self._components.params, reported, family.dims)
        is_cluster = (sizes > 0) & ~self._of_outliers[reported]
        outweighed = is_cluster & (family.critic.prior_shares(params, sizes) > 0.5)
        cause = (
            f"In component(s) {listed(outweighed)} the prior outweighs the component's own rows, "
            "so some estimates say more of the prior than of those."
        )
        remedy = "Read them with care, or try a weaker prior, fewer columns or fewer components."
        return [Finding("prior", cause, remedy, False)] if outweighed.any() else []

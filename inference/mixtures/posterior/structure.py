"""What the components of a mixture of a table are: clusters, or something else."""

import numpy as np

from ....models.core.cases import by_row, cells_of
from ....models.mixture import ResolvedMixture
from ...results.convergence import Finding, listed
from ...results.description import sample_by_cluster
from ...results.subsets import evenly
from .outliers import FEW_ROWS, TINY, Components
from .shapes import joined, shape_findings

_NUM_ROWS = 4096
_DOUBT = 0.1  # that the rows of a tiny cluster belong to larger ones, at most


class Structure:
    """The rows, labelled by the `reported` components. Of many rows it takes only a sample."""

    def __init__(
        self,
        resolved: ResolvedMixture,
        components: Components,
        reported: np.ndarray,
        values: np.ndarray,
        weight: np.ndarray,
    ) -> None:
        self._resolved = resolved
        self._components = components
        self._reported = reported
        # A sample could miss every row of a small component.
        rows = evenly(len(values), len(values) if components.small(reported).any() else _NUM_ROWS)
        self._cases = cases = values[rows]
        labels = by_row(cases, components.draws.among(reported).labels(cases))
        chosen, self._weight = sample_by_cluster(
            labels, by_row(cases, weight[rows]) * weight.sum() / weight[rows].sum()
        )
        self._labels = labels[chosen]
        self._owners = by_row(cases, np.arange(len(cases)))[chosen]
        self._values = cells_of(cases)[chosen]
        self.strays = components.strays(reported, self._values, self._labels, self._weight)

    def _sizes(self) -> np.ndarray:
        return np.bincount(self._labels, self._weight, len(self._reported))

    def clusters(self) -> np.ndarray:
        """The reported components but for strays, and for those on the fringe of larger ones."""
        return self._reported & ~(self.strays | self._doubtful() | self._satellites())

    def _doubtful(self) -> np.ndarray:
        """The tiny components that have one or two rows, or whose rows may belong elsewhere."""
        sizes = self._sizes()
        tiny = self._components.minor(self._reported) & (sizes < TINY)
        if not (rows := tiny[self._labels]).any():
            return tiny
        cases = self._cases[self._owners[rows]]
        memberships = self._components.draws.among(self._reported).memberships(cases)
        doubts = self._weight[rows] * (memberships @ ~tiny)
        totals = np.bincount(self._labels[rows], doubts, len(tiny))
        return tiny & ((sizes < FEW_ROWS) | (totals > _DOUBT * sizes))

    def _satellites(self) -> np.ndarray:
        """Those on the slope of one twice their size, with too few rows to span the columns."""
        sizes = self._sizes()
        few = self._reported & (sizes <= self._values.shape[1] + 1)
        if not few.any():
            return few
        links = joined(self._resolved, self._components, *self._clustered())
        return few & (2 * sizes <= (links * sizes).max(axis=1))

    def _clustered(self) -> tuple[np.ndarray, np.ndarray]:
        kept = ~self.strays[self._labels]
        return self._values[kept], self._labels[kept]

    def findings(self) -> list[Finding]:
        rows = self._clustered()
        links = joined(self._resolved, self._components, *rows)
        return [
            *self._of_strays(),
            *shape_findings(self._resolved, links, *rows),
            *self._of_priors(),
        ]

    def _of_strays(self) -> list[Finding]:
        cause = (
            f"Component(s) {listed(self.strays)} hold only outliers, which leaves "
            f"{(self._reported & ~self.strays).sum()} for the clusters."
        )
        remedy = "See the rows in outliers(). Correct or remove them, or add a component for them."
        return [Finding("outliers", cause, remedy)] if self.strays.any() else []

    def _of_priors(self) -> list[Finding]:
        """The reported components must come first."""
        sizes = self._sizes()[self._reported]
        params = {name: value[self._reported] for name, value in self._components.params.items()}
        family = self._components.draws.joint.family
        outweighed = (
            (family.critic.prior_shares(params, sizes) > 0.5)
            & (sizes > 0)
            & ~self.strays[self._reported]
        )
        cause = (
            f"In component(s) {listed(outweighed)} the prior outweighs the component's own rows, "
            "so some estimates say more of the prior than of those."
        )
        remedy = "Read them with care, or try a weaker prior, fewer columns or fewer components."
        return [Finding("prior", cause, remedy, False)] if outweighed.any() else []

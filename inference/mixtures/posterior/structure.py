"""What the components of a mixture of a table are: clusters, or something else."""

import numpy as np

from ....models.mixture import ResolvedMixture
from ...results.convergence import Finding, listed
from ...results.description import sample_by_cluster
from ...results.subsets import evenly
from .outliers import Components
from .shapes import joined, satellites, shape_findings

_NUM_ROWS = 4096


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
        labels = components.draws.among(reported).labels(values[rows])
        chosen, self._weight = sample_by_cluster(
            labels, weight[rows] * weight.sum() / weight[rows].sum()
        )
        self._labels = labels[chosen]
        self._values = values[rows[chosen]]
        self.strays = components.strays(reported, self._values, self._labels, self._weight)

    def _clustered(self) -> tuple[np.ndarray, np.ndarray]:
        kept = ~self.strays[self._labels]
        return self._values[kept], self._labels[kept]

    def _sizes(self) -> np.ndarray:
        return np.bincount(self._labels, self._weight, len(self._reported))

    def clusters(self) -> np.ndarray:
        """The reported components but for strays and satellites."""
        links = joined(self._resolved, self._components, *self._clustered())
        return (
            self._reported & ~self.strays & ~satellites(links, self._sizes(), self._values.shape[1])
        )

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
            (family.prior_shares(params, sizes) > 0.5) & (sizes > 0) & ~self.strays[self._reported]
        )
        cause = (
            f"In component(s) {listed(outweighed)} the prior outweighs the component's own rows, "
            "so some estimates say more of the prior than of those."
        )
        remedy = "Read them with care, or try a weaker prior, fewer columns or fewer components."
        return [Finding("prior", cause, remedy, False)] if outweighed.any() else []

"""The rows of a search as its kernel takes them, and one run of EM on them."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from ....models.core.columns import Units
from ....models.core.prior import Variables
from ....models.families.gaussian.constrained import most_elongation
from ....models.families.gaussian.normal import pairs_of, variance_floor
from ....models.families.gaussian.shapes import Shape
from ....models.numerics.simd import aligned_zeros
from . import numba_em
from .numba_m_step import EQUAL, Constraints, Ellipses


@dataclass(frozen=True)
class Sample:
    """Standardised rows with their weights, and the same in the kernel's blocks."""

    x: np.ndarray
    weight: np.ndarray
    blocks: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, weight: np.ndarray) -> Self:
        size = numba_em.BLOCK
        lines = np.pad(np.column_stack([np.ones(len(x)), x, weight]), ((0, -len(x) % size), (0, 0)))
        blocks = aligned_zeros(len(lines) // size, lines.shape[1], size)
        blocks[:] = lines.reshape(len(blocks), size, -1).mT
        return cls(x, weight, blocks)

    def moments(self, responsibilities: np.ndarray) -> np.ndarray:
        """Return each component's sums of products of (1, x), as matrices."""
        padded = np.column_stack([np.ones(len(self.x)), self.x])
        return np.array([padded.T * shares @ padded for shares in responsibilities * self.weight])


def constraints_of(shape: Shape, units: Units) -> Constraints:
    size = len(units.scale)
    first, second = pairs_of(size + 1)
    kept = (first == 0) | (first == second) | (not shape.is_diagonal)
    volume, form, orientation = map("IEV".index, shape)
    elongation = np.inf if shape.has_prior else most_elongation()
    pairs = (first[kept].astype(np.int64), second[kept].astype(np.int64))
    stretch = shape.stretch(units.scale)
    return Constraints(volume, form, orientation, variance_floor(), elongation, stretch, *pairs)


class Run(NamedTuple):
    """Where EM stands. The log likelihood is in working units, and NaN after a collapse."""

    stats: Any
    ellipses: Ellipses
    log_likelihood: float = np.nan
    log_certainty: float = np.nan  # of the rows' most probable labels
    converged: bool = False

    @classmethod
    def start(cls, moments: np.ndarray, rules: Constraints, number: int) -> Self:
        """Common axes have many local optima, so each start takes those of another component."""
        size = len(moments)
        width = len(rules.stretch)
        ellipses = Ellipses(
            means=np.zeros((size, width)),
            axes=np.tile(np.eye(width), (size, 1, 1)),
            variances=np.zeros((size, width)),
            scatters=np.zeros((size + 1, width, width)),
            pooled=np.zeros(width),
        )
        if rules.orientation == EQUAL:
            sums = moments[:, :1, 1:]
            scatters = moments[:, 1:, 1:] - sums.mT @ sums / np.maximum(moments[:, :1, :1], 1e-300)
            by_size = scatters[np.argsort(moments[:, 0, 0])]
            chosen = by_size[(number - 1) % size] if number else scatters.sum(axis=0)
            ellipses.axes[:] = np.linalg.eigh(chosen * rules.stretch * rules.stretch[:, None])[1].T
        return cls(moments[:, rules.first, rules.second], ellipses)

    def continued(self, sample: Sample, rules: Constraints, tol: float, max_iter: int) -> "Run":
        size, count = self.stats.shape
        ellipses = Ellipses(*map(np.copy, self.ellipses))
        work = numba_em.Work(
            np.tile(self.stats, (4, 1, 1)),
            np.empty((size, count)),
            aligned_zeros(count, numba_em.BLOCK),
            aligned_zeros(size, numba_em.BLOCK),
            aligned_zeros(size + 1, count, 1),
        )
        total = sample.weight.sum()
        work.stats[0] *= total / self.stats[:, 0].sum()
        spare = Ellipses(*map(np.empty_like, ellipses))
        outcome = numba_em.run(sample.blocks, rules, ellipses, spare, work, tol * total, max_iter)
        return Run(work.stats[0], ellipses, *outcome)

    def variables(self, rules: Constraints, units: Units) -> Variables:
        """Return the estimates in the data's units."""
        axes = self.ellipses.axes * units.scale / rules.stretch
        return {
            "weights": self.stats[:, 0] / self.stats[:, 0].sum(),
            "means": units.inverse.apply(self.ellipses.means),
            "covariances": axes.mT * self.ellipses.variances[:, None] @ axes,
        }

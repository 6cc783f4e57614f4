"""What a family is told about the data before it sees the rows: names, location and scale."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import count, islice
from typing import Any, NamedTuple, Self

import numpy as np

from ...data.known_labels import KnownLabels
from ...data.levels import Levels
from ...data.table import has_missing
from .arguments import is_traced, namespace
from .bulk import Bulk, rows_to_measure

_CELLS_AT_ONCE = 2**17
_SWAMPED = 1e4  # standard deviations to a median deviation, from which the variance floor tells


class Units(NamedTuple):
    """The change of units ``(x - shift) / scale``, with one entry a column."""

    shift: Any
    scale: Any

    @classmethod
    def identity(cls, num_columns: int) -> Self:
        return cls(np.zeros(num_columns), np.ones(num_columns))

    @property
    def inverse(self) -> "Units":
        return Units(-self.shift / self.scale, 1 / self.scale)

    def apply(self, x: Any) -> Any:
        return (x - self.shift) / self.scale

    def log_jacobian(self, x: Any) -> Any:
        """What to add to each row's log density in these units to get it in the original ones.

        `x` holds the modelled columns. A missing cell has no density, and so adds nothing.
        """
        xp = namespace(self.scale, x)
        return -(~xp.isnan(x) @ xp.log(self.scale[: x.shape[1]]))


@dataclass(frozen=True)
class Columns:
    """The modelled columns, followed by `num_given` on which the model only conditions.

    `moments` holds their means and variances, or None when a model simulates without data.
    `bulk` is known only of rows on the host. A family has no use for the fields after it.
    """

    names: tuple[str, ...]
    num_given: int = 0
    moments: tuple[Any, Any] | None = None
    levels: Mapping[str, Levels] = field(default_factory=dict)
    bulk: Bulk | None = None
    label_names: tuple[str, ...] = ()  # further columns: the weights' covariates, and the groups
    anchored: tuple[int, ...] = ()  # the components that some rows are known to have
    class_names: Levels = ()  # of the first components
    dates: Mapping[str, str] = field(default_factory=dict)  # as in `Table`

    @classmethod
    def describe(
        cls,
        x: Any,
        names: tuple[str, ...],
        num_given: int,
        levels: Mapping[str, Levels] | None = None,
    ) -> Self:
        """Measure the columns of `x`, from the cells that are not missing."""
        if is_traced(x):
            xp = namespace(x)
            moments = xp.nanmean(x, axis=0), xp.nanvar(x - xp.nanmax(x, axis=0), axis=0)
            return cls(names, num_given, moments, levels or {})
        columns = cls.of_moments(moments_of(x, None), names, num_given, levels)
        rows = rows_to_measure(*x.shape)
        return columns.with_bulk(x[rows], np.ones(len(rows)))

    @classmethod
    def of_moments(
        cls,
        moments: np.ndarray,
        names: tuple[str, ...],
        num_given: int,
        levels: Mapping[str, Levels] | None,
    ) -> Self:
        if not moments[0].all():
            raise ValueError(f"Column {names[moments[0].argmin()]!r} has no values. Leave it out.")
        return cls(names, num_given, (moments[1], moments[2]), levels or {})

    def select(self, positions: Sequence[int]) -> "Columns":
        """Keep only the modelled columns at these positions."""
        names = tuple(self.names[i] for i in positions)
        chosen = np.array(positions)
        moments = self.moments and (self.moments[0][chosen], self.moments[1][chosen])
        bulk = self.bulk and Bulk(*(entries[chosen] for entries in self.bulk))
        return Columns(names, 0, moments, self.levels, bulk)

    def with_bulk(self, x: np.ndarray, weight: np.ndarray) -> Self:
        """Add the `Bulk` of `x`, which holds the `rows_to_measure`."""
        return replace(self, bulk=Bulk.of(x, weight, self.measured))

    @property
    def tame(self) -> Self:
        """These columns, with the moments of the cells that are not wild."""
        return replace(self, moments=self.bulk[:2]) if self.bulk else self

    @property
    def tamer(self) -> Self:
        """`tame`, except that a column with too many far cells to be wild is judged by its core."""
        if not self.bulk:
            return self
        mean, variance, _, centre, deviation = self.bulk
        is_swamped = (deviation > 0) & (variance > (_SWAMPED * deviation) ** 2)
        core = (centre, _SWAMPED * deviation**2)
        return replace(self, moments=tuple(np.where(is_swamped, core, (mean, variance))))

    @property
    def resolution(self) -> Any:
        return self.bulk.resolution[: self.num_features] if self.bulk else 0.0

    @property
    def num_features(self) -> int:
        return len(self.names) - self.num_given

    @property
    def all_names(self) -> tuple[str, ...]:
        """The names of all the columns of a whole row."""
        return self.names + self.label_names

    def with_known(self, known: KnownLabels | None) -> Self:
        return replace(self, anchored=known.components, class_names=known.names) if known else self

    def component_names(self, size: int) -> tuple[str, ...]:
        """The components' names, which are their numbers unless classes were known by name."""
        if not self.class_names:
            return tuple(map(str, range(size)))
        others = (f"other {n}" for n in count(1) if f"other {n}" not in self.class_names)
        return (*self.class_names, *islice(others, size - len(self.class_names)))

    @property
    def modelled(self) -> tuple[str, ...]:
        return self.names[: self.num_features]

    @property
    def mean(self) -> Any:
        return self.measured[0]

    @property
    def variance(self) -> Any:
        """Each column's variance. A constant column has no scale of its own, and gets 1."""
        variance = self.measured[1]
        return namespace(variance).where(variance > 0, variance, 1.0)

    def standard_units(self, common_scale: bool = False) -> Units:
        """Units with zero mean and unit variance, in each column or on average over them."""
        variance = self.variance
        if common_scale:
            variance = namespace(variance).full_like(variance, self.pooled_variance)
        return Units(self.mean, variance**0.5)

    @property
    def pooled_variance(self) -> Any:
        """The mean variance of the columns, or 1 if all are constant."""
        variance = self.measured[1].mean()
        return namespace(variance).where(variance > 0, variance, 1.0)

    @property
    def measured(self) -> tuple[Any, Any]:
        if self.moments is None:
            raise ValueError(
                "Default priors are worked out from data, and there are none here. Set the "
                "family's prior_... arguments, pass the data too, as in model(x, num_rows=100), "
                "or use the model of a fit, result.model."
            )
        return self.moments


def moments_of(x: np.ndarray, weight: np.ndarray | None) -> np.ndarray:
    """The weight of each column's cells, their mean and their variance: 3 by D."""
    size = max(_CELLS_AT_ONCE // x.shape[1], 1)
    parts = []
    for first in range(0, len(x), size):
        cells = np.array(x[first : first + size].T, float, order="C")
        counts = np.ones(cells.shape[1]) if weight is None else weight[first : first + size]
        missing = np.isnan(cells) if has_missing(cells) else np.zeros((len(cells), 1), bool)
        totals = ~missing @ counts if missing.any() else np.full(len(cells), counts.sum())
        # Measuring from one of its cells gives a constant column a variance of exactly zero.
        origin = np.nan_to_num(np.fmax.reduce(cells, axis=1))
        divisor = np.where(totals, totals, 1)
        cells -= origin[:, None]
        np.copyto(cells, 0, where=missing)
        centre = cells @ counts / divisor
        cells -= centre[:, None]
        np.copyto(cells, 0, where=missing)
        parts.append([totals, origin + centre, np.square(cells, out=cells) @ counts / divisor])
    return pooled(parts)


def pooled(parts: Any) -> np.ndarray:
    """The `moments_of` several sets of rows together."""
    totals, means, variances = np.swapaxes(parts, 0, 1)
    origin = np.take_along_axis(means, totals.argmax(axis=0)[None], 0)[0]
    shares = totals / np.where(totals.any(axis=0), totals.sum(axis=0), 1)
    offsets = np.where(totals > 0, means - origin, 0)
    centre = (shares * offsets).sum(axis=0)
    spread = (shares * (variances + (offsets - centre) ** 2)).sum(axis=0)
    return np.array([totals.sum(axis=0), origin + centre, spread])

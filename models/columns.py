"""What a family is told about the data before it sees the rows: names, location and scale."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from .arguments import namespace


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

    def log_jacobian(self, num_features: int) -> Any:
        """What to add to a row's log density in these units to get it in the original ones."""
        return -namespace(self.scale).log(self.scale[:num_features]).sum()


@dataclass(frozen=True)
class Columns:
    """The modelled columns, followed by `num_given` on which the model only conditions.

    `moments` holds their means and variances, or None when a model simulates without data.
    """

    names: tuple[str, ...]
    num_given: int = 0
    moments: tuple[Any, Any] | None = None

    @classmethod
    def describe(cls, x: Any, names: tuple[str, ...], num_given: int, weight: Any = None) -> Self:
        xp = namespace(x)
        # Measuring from the first row gives a constant column a variance of exactly zero.
        offsets = x - x[0]
        share = xp.full(len(x), 1 / len(x)) if weight is None else weight / weight.sum()
        centre = share @ offsets
        offsets -= centre
        offsets *= offsets
        return cls(names, num_given, (x[0] + centre, share @ offsets))

    @property
    def num_features(self) -> int:
        return len(self.names) - self.num_given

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

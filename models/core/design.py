"""A regression's design: which of a table's columns it takes, and how they are coded."""

from typing import Any, NamedTuple

import numpy as np

from ..numerics.backend import xp
from .arguments import argument_or_flag, namespace
from .columns import Columns, Units


class Design(NamedTuple):
    """A row starts with the response. With the intercept, its covariates give P coefficients.

    A category has one for each of its levels but the first.
    """

    positions: tuple[int, ...]  # of the covariates in a row
    num_levels: tuple[int, ...]  # of each, or 0 for a number
    is_shared: tuple[bool, ...]  # whether all components have its coefficients in common
    size_position: int | None = None  # of the exposure or the trials

    def _by_slope(self, by_covariate: tuple) -> np.ndarray:
        widths = [count - 1 if count else 1 for count in self.num_levels]
        return np.repeat(np.array(by_covariate, np.int32), widths)

    @property
    def num_coefficients(self) -> int:
        return 1 + len(self.codes)

    @property
    def is_intercept(self) -> np.ndarray:
        return np.arange(self.num_coefficients) == 0

    @property
    def shared(self) -> np.ndarray:
        """Mark the coefficients that all components have in common."""
        return np.append(False, self._by_slope(self.is_shared) > 0)

    @property
    def sources(self) -> np.ndarray:
        """The position of each slope's column."""
        return self._by_slope(self.positions)

    @property
    def codes(self) -> np.ndarray:
        """The position of each slope's level, or 0 for a number."""
        by_covariate = [range(1, count) if count else [0] for count in self.num_levels]
        return np.array([code for codes in by_covariate for code in codes], np.int32)

    def covariates(self, x: Any, library: Any = xp) -> Any:
        """The design matrix of whole rows, without the intercept: N by P - 1."""
        cells = x[:, self.sources]
        return library.where(self.codes > 0, cells == self.codes, cells)

    def predictors(self, coefficients: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The linear predictors on the host, from one line of coefficients or one for each row."""
        return coefficients[..., 0] + (coefficients[..., 1:] * self.covariates(values, np)).sum(1)

    def of_given(self, given: Any) -> Any:
        """Make whole rows from their conditioning columns, with a response of 0."""
        return xp.hstack([xp.zeros((len(given), 1)), given])

    def units(self, of_columns: Units) -> Units:
        """The units of the response, and then those of what each slope multiplies."""
        places = np.append(0, self.sources)
        return Units(of_columns.shift[places], of_columns.scale[places])

    def column_units(self, standard: Units, with_response: bool) -> Units:
        """Give the `standard` units to covariates that are numbers. Other columns keep theirs."""
        moved = np.isin(np.arange(len(standard.shift)), self.sources[self.codes == 0])
        moved[0] = with_response
        return Units(standard.shift * moved, standard.scale**moved)

    def moments(self, columns: Columns) -> tuple[Any, Any]:
        """The means and variances, ordered as `units`. Levels count as equally common, 1 apart."""
        places = np.append(0, self.sources)
        levels = np.append(0, self._by_slope(self.num_levels))
        library = namespace(columns.mean)
        return (
            library.where(levels > 0, 1 / np.maximum(levels, 1), columns.mean[places]),
            library.where(levels > 0, 1.0, columns.variance[places]),
        )

    def convert(self, coefficients: Any, of_columns: Units) -> Any:
        """Convert coefficients, with any leading axes, for data measured in these units."""
        units = self.units(of_columns)
        return self.rescaled(measured_from(coefficients, units.shift[1:]), units)

    def rescaled(self, coefficients: Any, units: Units) -> Any:
        """Convert coefficients whose intercepts are taken at a point that moves with `units`."""
        first = self.is_intercept
        return (coefficients * units.scale**~first - units.shift * first) / units.scale[0]


def measured_from(coefficients: Any, origin: Any) -> Any:
    """Restate lines of coefficients with their intercepts taken at `origin`."""
    slopes = coefficients[..., 1:]
    intercepts = coefficients[..., :1] + (slopes * origin).sum(axis=-1, keepdims=True)
    return namespace(intercepts, slopes).concatenate([intercepts, slopes], axis=-1)


def common(name: str, by_component: Any, shared: np.ndarray) -> Any:
    """Check that an argument, K by P, is alike for all components in the `shared` coefficients."""
    if isinstance(by_component, np.ndarray) and np.ptp(by_component[:, shared], axis=0).any():
        name = argument_or_flag(name)
        raise ValueError(f"{name} differs by component for a shared coefficient. Give it once.")
    return by_component

"""What `Fit.impute` returns."""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True, repr=False)
class Imputation:
    """The outcome of `Fit.impute`.

    Attributes
    ----------
    values : pandas.DataFrame
        The rows, with each missing cell's predictive mean or, for a category, its most probable
        level.
    cells : pandas.DataFrame
        For each missing cell, by row and column: that ``value``; its ``sd`` and 95% interval from
        ``lower`` to ``upper``; or for a category its ``probability``.
    draws : numpy.ndarray
        Draws by missing cells, for multiple imputation. A category is its position among the
        levels.
    """

    values: pd.DataFrame
    cells: pd.DataFrame
    draws: np.ndarray

    def __repr__(self) -> str:
        return repr(self.cells)

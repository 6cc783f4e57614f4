"""Separation (Albert and Anderson 1984): a direction in which coefficients never stop gaining."""

import numpy as np
import scipy

from ...core.prior import Variables
from ...numerics.backend import on_host
from ..counts import CountCritic, count_residuals
from ..critic import Separation

_FAR = 30.0  # of the linear predictor, at which a probability is 0 or 1 to 13 digits
_LEAST_MARGIN = 1e-6
_CAUSES = {True: "successes from failures perfectly", False: "some counts of 0 from all the others"}


class GeneralisedCritic(CountCritic):
    """This is the critic of a generalised linear model."""

    def residuals(self, variables: Variables, values: np.ndarray) -> np.ndarray:
        sizes = self.family.sizes(values)
        predictors = self.family.design.predictors(variables["coefficients"], values)
        with on_host():
            means = sizes * self.family.moments(predictors)[0]
        trials = sizes if self.family.has_trials else None
        return count_residuals(values[:, 0], means, trials)[:, None]

    def separations(
        self, variables: Variables, values: np.ndarray, labels: np.ndarray
    ) -> list[Separation]:
        seen = ~np.isnan(values[:, 0]) & (self.family.sizes(values) > 0)
        values = values[seen]
        has_trials = self.family.has_trials
        is_full = has_trials & (values[:, 0] == self.family.sizes(values))
        sides = 1 * is_full - (values[:, 0] == 0)  # whether an infinitely high or low η fits best
        design = np.column_stack([np.ones(len(values)), self.family.design.covariates(values, np)])
        lines = variables["coefficients"]
        components = np.arange(len(lines))
        ways = [(components == k, ~self.family.design.shared) for k in np.unique(labels)]
        if self.family.design.shared.any():
            ways.append((np.isin(components, labels), np.ones(lines.shape[1], bool)))
        separations = []
        for moved, free in ways:
            rows = moved[labels[seen]]
            if (way := receding(design[rows] * free, sides[rows])) is not None:
                far = {"coefficients": lines + moved[:, None] * way * free}
                separations.append(Separation(moved, far, _CAUSES[has_trials], has_trials))
        return separations


def receding(design: np.ndarray, sides: np.ndarray) -> np.ndarray | None:
    """Find a long step that takes some rows far towards their sides, and none the other way.

    Rows whose side is 0 must stay where they are.
    """
    free = sides != 0
    gram = design[~free].T @ design[~free]
    # Rows that must stay nearly always leave no direction, which spares the linear programme.
    if not free.any() or np.linalg.matrix_rank(gram) == np.count_nonzero(design.any(axis=0)):
        return None
    signed = np.unique(design[free] * sides[free, None], axis=0)
    way = _widest(signed, gram)
    if way is None or (margins := signed @ way).max() < _LEAST_MARGIN:
        return None
    return way * _FAR / margins[margins >= _LEAST_MARGIN].min()


def _widest(signed: np.ndarray, gram: np.ndarray) -> np.ndarray | None:
    """Find the direction that moves the rows most in all, by a linear programme (Konis 2007).

    That leaves some rows on the boundary. A direction that moves every row is taken if one exists.
    """
    size = signed.shape[1]
    stay = {"A_eq": gram / (np.abs(gram).max() or 1), "b_eq": np.zeros(size)}
    zeros = np.zeros(len(signed))
    some = scipy.optimize.linprog(-signed.sum(axis=0), -signed, zeros, **stay, bounds=(-1, 1))
    if some.x is None or -some.fun < _LEAST_MARGIN:
        return None
    every = scipy.optimize.linprog(np.zeros(size), -signed, zeros - 1, **stay, bounds=(None, None))
    return some.x if every.x is None else every.x

"""Whether a mixture describes its table: the rows and the columns that it misses."""

import numpy as np
import pandas as pd

from ....data.advice import argument
from ....data.display import listed_names
from ...results.convergence import Finding
from .ensemble import draws_of
from .predictor import TablePredictor, given_part
from .simulation import replicas

MISFIT = ("unexplained rows", "missed column")

_NUM_ROWS = 2000
_NUM_SIMULATED = 8000
_MOST_CELLS = 2**20
_MANY = 0.05  # of the rows. Where the model is right, one table in a hundred has a single one
_FEWEST_ROWS = 10
_BLAMED = 0.1  # of those rows, in which a column must be the farthest to be named
_MOST_NAMED = 8
_PLAIN_GAP = 0.16  # one Gaussian misses an exponential by 0.3, and a uniform by 0.12
_CHANCE = 1.6  # over the root of the rows, which a right model exceeds one time in ten


def misfit_findings(predictor: TablePredictor) -> list[Finding]:
    """Judge a sample of the fitted rows."""
    rng = np.random.default_rng(0)
    cases = predictor.fitted_cases("checking")
    weight = cases.by_case(predictor.fitted_weights())
    if (blank := predictor.fit.details.blank) is not None:
        weight = weight * ~cases.by_case(np.isin(np.arange(len(cases.cells)), blank))
    chosen = rng.permutation(np.flatnonzero(weight))
    chosen = np.sort(chosen[: max(_NUM_ROWS * len(cases) // len(cases.cells), 1)])
    sample = cases[chosen]
    weight = weight[chosen]
    worth = weight.sum() ** 2 / (weight @ (weight if (weight % 1).any() else np.ones(len(weight))))
    weight = sample.by_row(weight)

    names = predictor.resolved.columns.names
    unexplained = predictor.unexplained(sample.cells, names, pd.RangeIndex(len(weight)))
    draws = draws_of(predictor.fit)
    count = max(min(_NUM_SIMULATED, _MOST_CELLS // len(names)) // len(weight), 1)
    draws = draws.take(rng.integers(len(draws), size=count))
    copies = replicas(draws, np.arange(count), given_part(predictor.resolved, sample), rng)
    columns = zip(names, sample.cells.T, np.moveaxis(copies, 2, 0), strict=False)
    gaps = {name: _gap(cells, simulated, weight, worth) for name, cells, simulated in columns}
    return _unexplained_rows(unexplained, weight) + _missed_columns(gaps)


def _remedy() -> str:
    return (
        "Take logarithms of skewed amounts, use more components, or choose another "
        f"{argument('family', '--model')}."
    )


def _unexplained_rows(unexplained: pd.DataFrame, weight: np.ndarray) -> list[Finding]:
    shares = pd.Series(weight[unexplained.index] / weight.sum(), unexplained["column"])
    if len(shares) < _FEWEST_ROWS or shares.sum() < _MANY:
        return []
    blame = shares.groupby(level=0).sum().sort_values(ascending=False, kind="stable")
    blamed = blame.index[: max((blame >= _BLAMED * shares.sum()).sum(), 1)]
    cause = (
        f"No cluster explains about {shares.sum():.0%} of the rows, so the model does not describe "
        f"these data. Most lie far out in {listed_names(map(repr, blamed))}."
    )
    return [Finding(MISFIT[0], cause, _remedy())]


def _gap(cells: np.ndarray, simulated: np.ndarray, weight: np.ndarray, worth: float) -> float:
    """Return the most by which a range of values has the wrong share, if that is plain, or else 0.

    That is Kuiper's distance. It is taken halfway between the column's values, so rounding makes
    none. Missing cells may lie anywhere, and their share is allowed for.
    """
    is_present = ~np.isnan(cells)
    values, places = np.unique(cells[is_present], return_inverse=True)
    if len(values) < 2:
        return 0.0
    present = weight[is_present].sum() / weight.sum()
    observed = np.bincount(places, weight[is_present]).cumsum()[:-1] / weight[is_present].sum()
    bins = np.searchsorted((values[1:] + values[:-1]) / 2, simulated.ravel())
    expected = np.bincount(bins, np.tile(weight, len(simulated)), len(values)).cumsum()
    gap = np.ptp(np.append(observed - expected[:-1] / expected[-1], 0))
    return gap * (gap > _PLAIN_GAP + _CHANCE / (worth * present) ** 0.5 + 1 - present)


def _missed_columns(gaps: dict[str, float]) -> list[Finding]:
    missed = sorted((name for name in gaps if gaps[name]), key=lambda name: -gaps[name])
    if not missed:
        return []
    names = listed_names(map(repr, missed), _MOST_NAMED)
    cause = (
        f"Data simulated from the fit do not look like {names}: some range of values has a share "
        f"that is off by {100 * gaps[missed[0]]:.0f} percentage points."
    )
    return [Finding(MISFIT[1], cause, _remedy())]

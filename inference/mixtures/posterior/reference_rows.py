"""The rows by whose responsibilities the components of different draws are matched."""

import numpy as np

from ....data.table import Values
from ...results.alignment import NUM_REFERENCE_ROWS, Profiles, pivot_of
from .ensemble import Ensemble


def reference_responsibilities(
    draws: Ensemble, log_likelihood: np.ndarray, values: Values
) -> Profiles:
    """Each component's probability for some reference rows."""
    rows = _reference_rows(draws.take(np.full(2, pivot_of(log_likelihood))), values)
    return lambda numbers: (found for *_, found in draws.take(numbers).scores(rows))


def _reference_rows(pivot: Ensemble, values: Values) -> Values:
    """Rows taken from the pivot's clusters in turn, so that small clusters have their say."""
    rows = values[np.random.default_rng(0).choice(len(values), min(len(values), 2**15), False)]
    # In the batches in which the reference rows are scored, which saves compiling another.
    labels = np.concatenate(
        [
            pivot.labels(rows[i : i + NUM_REFERENCE_ROWS])
            for i in range(0, len(rows), NUM_REFERENCE_ROWS)
        ]
    )
    by_label = np.argsort(labels, kind="stable")
    rows = rows[by_label]
    labels = labels[by_label]
    turn = np.arange(len(labels)) - np.searchsorted(labels, labels)
    return rows[np.argsort(turn, kind="stable")[:NUM_REFERENCE_ROWS]]

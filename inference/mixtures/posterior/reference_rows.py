"""The rows by whose responsibilities the components of different draws are matched."""

from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np

from ....data.table import Values
from ....models.core.cases import Cases
from ...results.alignment import NUM_REFERENCE_ROWS, Profiles, pivot_of
from .ensemble import Ensemble

_MOST_ROWS = 2048  # of the groups that stand in for reference rows


def reference_responsibilities(
    draws: Ensemble, log_likelihood: np.ndarray, values: Values
) -> Profiles:
    """Each component's probability for some reference rows."""
    rows = _reference_rows(draws.take(np.full(2, pivot_of(log_likelihood))), values)
    if isinstance(rows, Cases):
        rows = rows[: max(np.searchsorted(rows.firsts, _MOST_ROWS), 4 * draws.joint.size)]

    def profiles(numbers: np.ndarray) -> Iterator[np.ndarray]:
        for _, parts in groupby(draws.take(numbers).scores(rows), key=itemgetter(0)):
            found = [memberships for *_, memberships in parts]
            yield found[0] if len(found) == 1 else np.concatenate(found, axis=2)

    return profiles


def _reference_rows(pivot: Ensemble, values: Values) -> Any:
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

"""The rows by whose responsibilities the components of different draws are matched."""

from collections.abc import Iterator
from itertools import groupby
from operator import itemgetter
from typing import Any

import numpy as np

from ....models.core.cases import Cases, as_cases
from ...results.alignment import NUM_REFERENCE_ROWS, Profiles, pivot_of
from .ensemble import Ensemble

_MOST_ROWS = 2048  # of the groups that stand in for reference rows


def reference_responsibilities(draws: Ensemble, log_likelihood: np.ndarray, rows: Any) -> Profiles:
    """Describe each component by its probability for some of these rows or `Cases`."""
    cases = _reference_cases(draws.take(np.full(2, pivot_of(log_likelihood))), as_cases(rows))
    cases = cases[: max(np.searchsorted(cases.firsts, _MOST_ROWS), 4 * draws.joint.size)]

    def profiles(numbers: np.ndarray) -> Iterator[np.ndarray]:
        for _, parts in groupby(draws.take(numbers).scores(cases), key=itemgetter(0)):
            pieces = [memberships for *_, memberships in parts]
            yield pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=2)

    return profiles


def _reference_cases(pivot: Ensemble, cases: Cases) -> Cases:
    """Take cases from the pivot's clusters in turn, so that small clusters have their say."""
    cases = cases[np.random.default_rng(0).choice(len(cases), min(len(cases), 2**15), False)]
    size = NUM_REFERENCE_ROWS  # as they will be scored later, which saves compiling another size
    labels = np.concatenate([pivot.labels(cases[i : i + size]) for i in range(0, len(cases), size)])
    by_label = np.argsort(labels, kind="stable")
    turn = np.arange(len(labels)) - np.searchsorted(labels[by_label], labels[by_label])
    return cases[by_label[np.argsort(turn, kind="stable")[:size]]]

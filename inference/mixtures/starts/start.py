"""What a start is, and the sample of the rows on which one is looked for."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ....models.core.arguments import namespace
from ....models.core.cases import as_cases
from ....models.core.columns import Units
from ....models.core.labels import labels_of
from ....models.core.prior import Statistics
from ....models.joint import Joint, JointParams, Rows
from ..padding import padded_rows

SUBSAMPLE = 4096
"""The largest number of rows or groups that a start is fitted to."""


class MixtureStart(NamedTuple):
    """The statistics of a first assignment, and any parameters that made it.

    A family that has no statistics has only parameters.
    """

    stats: Statistics = None
    params: Any = None

    def draw(self, joint: Joint, rng_key: Array) -> JointParams:
        return self.params if self.stats is None else joint.resample(rng_key, self.stats, None)


def sample_rows(
    joint: Joint, units: Units, values: Any, weight: np.ndarray, is_padded: bool
) -> tuple[Rows, np.ndarray]:
    """Cases whose rows are consecutive, and their weights, for `search`. It needs no covariates."""
    cases = as_cases(values)
    is_grouped = cases.owners is not None
    count = padded_rows(len(cases) + is_grouped) if is_padded else len(cases)
    num_rows = (
        padded_rows(len(cases.cells)) if is_padded and is_grouped else max(count, len(cases.cells))
    )
    sizes: Any = None
    if is_grouped:
        sizes = np.pad(cases.sizes, (0, count - len(cases)))
        sizes[-1] += num_rows - len(cases.cells)
    known = cases.known
    if known is not None:
        known = namespace(known).pad(known, (0, count - len(cases)), constant_values=-1)
    x = joint.family.inputs.working_rows(cases.cells, units, num_rows)
    return Rows(x, labels_of(None, known, sizes, num_rows)), np.pad(weight, (0, count - len(cases)))

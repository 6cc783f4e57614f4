"""What a start is, and the sample of the rows on which one is looked for."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from numpyro import handlers

from ....models.core.arguments import namespace
from ....models.core.cases import Cases
from ....models.core.columns import Units
from ....models.core.handlers import exclusive_handlers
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


def drawn_from_sites(joint: Joint, rng_key: Array) -> JointParams:
    """Draw from the prior, for which a family needs nothing but its sites."""
    with exclusive_handlers(), handlers.block(), handlers.seed(rng_seed=rng_key):
        return joint.sites()


def sample_rows(
    joint: Joint, units: Units, cases: Cases, weight: np.ndarray, is_padded: bool
) -> tuple[Rows, np.ndarray]:
    """Lay out cases whose rows are consecutive for `search`, which needs no covariates."""
    is_grouped = cases.owners is not None
    rounded = padded_rows if is_padded else int
    count = rounded(len(cases) + (is_grouped and is_padded))
    num_rows = rounded(len(cases.cells))
    sizes: Any = None
    if is_grouped:
        sizes = np.pad(cases.sizes, (0, count - len(cases)))
        sizes[-1] += num_rows - len(cases.cells)
    known = cases.known
    if known is not None:
        known = namespace(known).pad(known, (0, count - len(cases)), constant_values=-1)
    x = joint.family.inputs.working_rows(cases.cells, units, num_rows)
    return Rows(x, labels_of(None, known, sizes, num_rows)), np.pad(weight, (0, count - len(cases)))

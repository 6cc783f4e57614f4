"""Missing cells: how a family is made ready for them, and how they are imputed."""

import dataclasses
from typing import Any, Self

import numpy as np
from jax import Array

from ..core.immutable import Immutable
from ..core.prior import Params, derived
from ..numerics.backend import xp
from .family import EncodedRows, Family


@derived
def with_missing(family: Family, missing: np.ndarray) -> Any:
    """Return the family, ready for rows in which these cells are missing."""
    return family


class MarksMissing(Immutable):
    """With this mixin, `encode` says which cells are there only if some are missing."""

    max_missing: int = dataclasses.field(default=0, init=False, metadata={"static": True})

    def with_missing(self, missing: np.ndarray) -> Self:
        return self.replace(max_missing=int(missing.any()))


@derived
def impute(
    family: Family, rng_key: Array, params: Params, labels: Array, x: Array, given: Array
) -> Array:
    """Return the modelled columns `x`, with a draw for each missing cell given the others."""
    return xp.where(xp.isnan(x), family.simulate(rng_key, params, labels, given), x)


@derived
def lacks_cells(family: Family, rows: EncodedRows) -> Array | None:
    """Mark the rows with cells that a collapsed sampler must draw, if there can be any."""
    return None


@derived
def completed_rows(
    family: Family, rng_key: Array, params: Params, labels: Array, rows: EncodedRows
) -> EncodedRows:
    """Draw each missing cell that cannot be integrated out with the parameters."""
    return rows


@derived
def for_completed_rows(family: Family) -> Any:
    """Return the family that takes the draws of `completed_rows` for observations."""
    return family


def with_presence(x: Array) -> tuple[Array, Array]:
    """Return 1 for each cell that is there and 0 for a missing one, and the rows with 0 for NaN."""
    missing = xp.isnan(x)
    return (~missing).astype(x.dtype), xp.where(missing, 0, x)


def ratio(total: Array, count: Array, otherwise: float) -> Array:
    """Return an average. A component may have no cell in a column, and then any value will do."""
    return xp.where(count > 0, total / count, otherwise)

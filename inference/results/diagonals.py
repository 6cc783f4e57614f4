"""Draws of diagonal matrices in a DataTree. Large ones are filled in only where they are read."""

from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from ...models.numerics.matrices import from_diagonals
from ...models.numerics.private_names import unloaded_data

_MOST_BYTES = 2**24  # of whole matrices that are simply held
_SAVED = "whole_dim"  # the attribute that names the last dimension of a variable saved as diagonals


class _DiagonalMatrices(BackendArray):
    def __init__(self, diagonals: np.ndarray) -> None:
        self.diagonals = diagonals
        self.shape = (*diagonals.shape[:-1], diagonals.shape[-2])
        self.dtype = diagonals.dtype

    def __getitem__(self, key: Any) -> Any:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple) -> np.ndarray:
        *leading, rows, columns = key
        places = np.arange(self.shape[-1])
        on_diagonal = np.equal.outer(places[rows], places[columns])
        entries = np.asarray(self.diagonals[(*leading, rows, 0)])
        return np.where(
            on_diagonal, entries[..., None] if isinstance(columns, slice) else entries, 0
        )


def as_matrices(diagonals: np.ndarray) -> Any:
    """Return the data for a variable that holds the whole matrices."""
    if diagonals.nbytes * diagonals.shape[-2] <= _MOST_BYTES:
        return from_diagonals(diagonals)
    return indexing.LazilyIndexedArray(_DiagonalMatrices(diagonals))


def unread_diagonals(variable: xr.DataArray) -> np.ndarray | None:
    """Return a variable's diagonals as single columns, if its matrices are not filled in."""
    data = unloaded_data(variable.variable)
    if not isinstance(data, indexing.LazilyIndexedArray):
        return None
    if not isinstance(data.array, _DiagonalMatrices) or data.shape != data.array.shape:
        return None
    is_whole = all(isinstance(one, slice) and one.step in (None, 1) for one in data.key.tuple)
    return data.array.diagonals if is_whole else None


def held_values(variable: xr.DataArray) -> np.ndarray:
    """Return a variable's `unread_diagonals` if it has any, and otherwise its values."""
    diagonals = unread_diagonals(variable)
    return variable.values if diagonals is None else diagonals


def to_save(group: xr.Dataset) -> xr.Dataset:
    """Replace the matrices that have not been filled in by their diagonals."""
    unread = {name: unread_diagonals(one) for name, one in group.data_vars.items()}
    return group.assign(
        {
            name: (group[name].dims[:-1], diagonals[..., 0], {_SAVED: group[name].dims[-1]})
            for name, diagonals in unread.items()
            if diagonals is not None
        }
    )


def as_loaded(group: xr.Dataset) -> xr.Dataset:
    """Turn the diagonals that `to_save` kept back into matrices."""
    return group.assign(
        {
            name: xr.Variable((*one.dims, one.attrs[_SAVED]), as_matrices(one.values[..., None]))
            for name, one in group.data_vars.items()
            if _SAVED in one.attrs
        }
    )

"""Checksums by which a resumed fit knows its data."""

import zlib

import numpy as np

from ...data import Corpus
from ...data.table import Values
from ..runtime.hosts import Hosts
from . import datatree
from .fit_data import FitData, fitted_rows


def fingerprints(values: Values, weight: np.ndarray | None, hosts: Hosts) -> list[list[int]]:
    """For each process, the number of its rows and their checksum."""
    return [one.tolist() for one in hosts.gathered([len(values), _checksum(values, weight)])]


def fingerprints_of(result: FitData) -> list[list[int]] | None:
    if result.details.fingerprint is not None or "observed_data" not in result.idata:
        return result.details.fingerprint
    return fingerprints(
        fitted_rows(result, "a checksum"), datatree.weights_of(result.idata), Hosts()
    )


def _checksum(values: Values, weight: np.ndarray | None) -> int:
    """The CRC of the rows and their weights, whatever their layout in memory."""
    if isinstance(values, Corpus):
        arrays = [values.counts.indptr, values.counts.indices, values.counts.data]
    else:
        arrays = [values]
    checksum = 0
    for array in arrays + [weight] * (weight is not None):
        for first in range(0, len(array), 2**16):
            part = np.ascontiguousarray(array[first : first + 2**16], "<f8")
            checksum = zlib.crc32(np.where(np.isnan(part), np.inf, part + 0.0).data, checksum)
    return checksum

"""Checksums by which a resumed fit knows its data."""

import zlib
from typing import Any

import numpy as np

from . import datatree
from .hosts import Hosts


def fingerprints(values: Any, weight: np.ndarray | None, hosts: Hosts) -> list[list[int]]:
    """For each process, the number of its rows and their checksum."""
    return [one.tolist() for one in hosts.gathered([len(values), _checksum(values, weight)])]


def fingerprints_of(result: Any) -> list[list[int]] | None:
    if result.details.fingerprint is not None or "observed_data" not in result.idata:
        return result.details.fingerprint
    return fingerprints(datatree.rows_of(result.idata), datatree.weights_of(result.idata), Hosts())


def _checksum(values: Any, weight: np.ndarray | None) -> int:
    """Of the rows and their weights, whatever their layout in memory."""
    if hasattr(values, "counts"):
        arrays = [values.counts.indptr, values.counts.indices, values.counts.data]
    else:
        arrays = [values]
    checksum = 0
    for array in arrays + [weight] * (weight is not None):
        for first in range(0, len(array), 2**16):
            part = np.ascontiguousarray(array[first : first + 2**16], "<f8")
            checksum = zlib.crc32(np.where(np.isnan(part), np.inf, part + 0.0).data, checksum)
    return checksum

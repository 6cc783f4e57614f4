"""The generator of `keys`, inside Numba kernels. It is several times as fast as NumPy's there."""

import numpy as np

from ...models.numerics.numba_options import inlined
from .keys import GOLDEN, MULTIPLIERS


@inlined
def uniform_at(seed: np.uint64, place: np.uint64) -> float:
    """The draw at this place of the stream that `seed` starts."""
    z = seed + place * GOLDEN
    z = (z ^ z >> np.uint64(30)) * MULTIPLIERS[0]
    z = (z ^ z >> np.uint64(27)) * MULTIPLIERS[1]
    return np.int64((z ^ z >> np.uint64(31)) >> np.uint64(11)) * 2.0**-53


def new_seed(rng: np.random.Generator) -> np.uint64:
    return rng.integers(2**64, dtype=np.uint64)

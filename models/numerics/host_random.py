"""The keys and draws of ``jax.random``, from NumPy's generator. The numbers differ from JAX's."""

import numpy as np
from numpy.typing import ArrayLike

_FOLDED, _SPLIT = range(2)


class Key:
    """A seed and the way from it, so that a key which is never used costs next to nothing."""

    def __init__(self, *path: int) -> None:
        self.path = path


def _path(key: Key | np.ndarray) -> tuple[int, ...]:
    """A key may also be given as its two raw words."""
    return key.path if isinstance(key, Key) else tuple(key.tolist())


def _generator(key: Key) -> np.random.Generator:
    return np.random.default_rng([*_path(key), 1])  # a seed's trailing zeros would not count


def key(seed: int) -> Key:
    return Key(seed)


def key_data(key: Key) -> np.ndarray:
    return _generator(key).integers(2**32, size=2, dtype=np.uint32)


def fold_in(key: Key, number: int) -> Key:
    return Key(*_path(key), _FOLDED, int(number))


def split(key: Key, count: int = 2) -> np.ndarray:
    return np.array([Key(*_path(key), _SPLIT, number) for number in range(count)])


def uniform(key: Key, shape: tuple[int, ...] = ()) -> np.ndarray:
    return _generator(key).random(shape)


def normal(key: Key, shape: tuple[int, ...] = ()) -> np.ndarray:
    return _generator(key).standard_normal(shape)


def gamma(key: Key, shapes: np.ndarray) -> np.ndarray:
    return _generator(key).standard_gamma(np.where(shapes > 0, shapes, np.nan))


def gumbel(key: Key, shape: tuple[int, ...] = ()) -> np.ndarray:
    return _generator(key).gumbel(size=shape)


def binomial(key: Key, trials: ArrayLike, probs: ArrayLike) -> np.ndarray:
    successes = _generator(key).binomial(np.asarray(trials, np.int64), np.asarray(probs))
    return np.asarray(successes, float)


def poisson(key: Key, rates: ArrayLike) -> np.ndarray:
    return np.asarray(_generator(key).poisson(np.asarray(rates)))

"""The keys and draws of ``jax.random``, from NumPy's generator. The numbers differ from JAX's.

A sampler's step uses dozens of keys, and seeding a generator takes longer than a small draw. So a
key is one word of SplitMix64 (Steele, Lea and Flood 2014), to which a thread's generator is set.
"""

import threading

import numpy as np
from numpy.typing import ArrayLike

GOLDEN = 0x9E3779B97F4A7C15
MULTIPLIERS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)
_WORD = 2**64 - 1
_FOLDED = 2**63


class Key:
    __slots__ = ("word",)

    def __init__(self, word: int) -> None:
        self.word = word


class _OfThread(threading.local):
    def __init__(self) -> None:
        self.generator = np.random.Generator(np.random.PCG64(0))
        self.state = self.generator.bit_generator.state


_of_thread = _OfThread()


def _output(key: Key | np.ndarray, place: int) -> int:
    """Return a word of the stream that a key seeds. A key may also be given as two raw words."""
    seed = key.word if isinstance(key, Key) else int(key[0]) << 32 | int(key[1])
    z = seed + (place + 1) * GOLDEN & _WORD
    z = (z ^ z >> 30) * MULTIPLIERS[0] & _WORD
    z = (z ^ z >> 27) * MULTIPLIERS[1] & _WORD
    return z ^ z >> 31


def _generator(key: Key) -> np.random.Generator:
    _of_thread.state["state"]["state"] = _output(key, -2) << 64 | _output(key, -3)
    _of_thread.generator.bit_generator.state = _of_thread.state
    return _of_thread.generator


def key(seed: int) -> Key:
    return Key(seed)


def bits(key: Key, shape: tuple[int, ...], dtype: type) -> np.ndarray:
    return _generator(key).integers(np.iinfo(dtype).max, size=shape, dtype=dtype, endpoint=True)


def key_data(key: Key) -> np.ndarray:
    return bits(key, (2,), np.uint32)


def fold_in(key: Key, number: int) -> Key:
    return Key(_output(key, _FOLDED + int(number)))


def split(key: Key, count: int = 2) -> np.ndarray:
    return np.fromiter((Key(_output(key, number)) for number in range(count)), object, count)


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

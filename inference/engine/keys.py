"""The random keys of a run's steps.

On a CPU each use of JAX's default generator is a loop, which takes half of a Gibbs sweep's time to
run and to compile. SplitMix64 (Steele, Lea and Flood 2014) is a few operations that fuse with what
uses them. It needs 64-bit integers, so float32 runs keep the default.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import define_prng_impl

from ...models.numerics import host_random
from ...models.numerics.backend import is_on_host

GOLDEN = np.uint64(host_random.GOLDEN)
MULTIPLIERS = tuple(map(np.uint64, host_random.MULTIPLIERS))
_FOLDED = np.uint64(2**63)


def _outputs(key: Array, places: Array) -> Array:
    """The generator's outputs at these places of the stream that `key` seeds."""
    seed = key[0].astype(np.uint64) << 32 | key[1].astype(np.uint64)
    z = seed + (places + np.uint64(1)) * GOLDEN
    z = (z ^ z >> 30) * MULTIPLIERS[0]
    z = (z ^ z >> 27) * MULTIPLIERS[1]
    return z ^ z >> 31


def _first(key: Array, shape: tuple[int, ...]) -> Array:
    return _outputs(key, lax.iota(np.uint64, math.prod(shape)).reshape(shape))


def _as_keys(words: Array) -> Array:
    return (words[..., None] >> np.array([32, 0], np.uint64)).astype(np.uint32)


SPLITMIX = define_prng_impl(
    key_shape=(2,),
    seed=lambda seed: _as_keys(jnp.asarray(seed, np.uint64)),
    split=lambda key, shape: _as_keys(_first(key, shape)),
    random_bits=lambda key, width, shape: (_first(key, shape) >> 64 - width).astype(f"uint{width}"),
    fold_in=lambda key, data: _as_keys(_outputs(key, _FOLDED + jnp.asarray(data, np.uint64))),
    name="splitmix64",
    tag="smx",
)


def quick_key(words: Any) -> Array:
    """Make a key from two raw 32-bit words, which in float64 is one of SplitMix64."""
    if is_on_host():
        return words
    key = jnp.asarray(words)
    has_64_bits = jnp.result_type(float) == np.float64
    return jax.random.wrap_key_data(key, impl=SPLITMIX) if has_64_bits else key


def new_key(rng: np.random.Generator) -> np.ndarray:
    """A JAX key as its raw words, which cost no compilation to make and can be saved."""
    return rng.integers(2**32, size=2, dtype=np.uint32)

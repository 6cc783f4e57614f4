"""The scope in which the library computes. It leaves JAX's global settings alone."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import jax

from ...models.numerics.private_names import jax_has_started

_inherited_jax = False


def _note_fork() -> None:
    global _inherited_jax
    _inherited_jax = jax_has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def _refuse_if_forked() -> None:
    """A forked process has none of JAX's threads, and would wait for them for ever."""
    if _inherited_jax:
        raise RuntimeError(
            "This process was forked from one in which JAX had started, and JAX would hang here. "
            "Start the workers by spawn, as in multiprocessing.get_context('spawn').Pool(), or "
            "use joblib."
        )


@contextmanager
def precision(dtype: str) -> Iterator[None]:
    """Compute in `dtype`. The scope is per thread, so each worker enters it again."""
    _refuse_if_forked()
    with (
        jax.enable_x64(dtype == "float64"),
        # Accelerators would otherwise round the factors of matrix products to half precision.
        jax.default_matmul_precision("highest"),
        # JAX's own defaults, which a user may have changed. Saved runs hold Threefry's raw keys.
        jax.default_prng_impl("threefry2x32"),
        jax.legacy_prng_key("allow"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        yield


@contextmanager
def exactly() -> Iterator[None]:
    """Compute in float64 on the CPU, for small checks. An accelerator may have no float64."""
    with precision("float64"), jax.default_device("cpu"):
        yield

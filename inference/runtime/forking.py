"""A forked process has none of JAX's threads, and would wait for them for ever."""

import os

from ...models.numerics.private_names import jax_has_started

_inherited_jax = False


def _note_fork() -> None:
    global _inherited_jax
    _inherited_jax = jax_has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_if_forked() -> None:
    if _inherited_jax:
        raise RuntimeError(
            "This process was forked from one in which JAX had started, and JAX would hang here. "
            "Start the workers by spawn, as in multiprocessing.get_context('spawn').Pool(), or "
            "use joblib."
        )

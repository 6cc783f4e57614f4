"""One set of formulas for two array libraries: JAX, and NumPy inside `on_host`.

On a small table, XLA would take longer to compile a formula than NumPy takes to evaluate it. So
code that small tables meet asks this module for its functions. Outside `on_host`, `xp` is
``jax.numpy``, `special` is ``jax.scipy.special``, `control` is ``jax.lax`` and `random` is
``jax.random``.

Such code keeps to what both libraries mean alike. It never updates an array in place, not even by
``+=``, never indexes out of bounds, and uses `set_at` and `add_at` for ``.at``.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np

from . import host_control, host_random, host_special

_on_host = ContextVar("on_host", default=False)
is_on_host = _on_host.get


@contextmanager
def on_host(is_on: bool = True) -> Iterator[None]:
    """Evaluate with NumPy in this thread, and as silently as JAX makes infinities and NaN."""
    token = _on_host.set(is_on)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _on_host.reset(token)


class _Either:
    def __init__(self, in_jax: object, in_numpy: object) -> None:
        self._modules = (in_jax, in_numpy)

    def __getattribute__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "_modules")[is_on_host()], name)


if TYPE_CHECKING:
    import jax.lax as control
    import jax.numpy as xp
    import jax.random as random
    import jax.scipy.special as special
else:
    xp = _Either(jnp, np)
    special = _Either(jax.scipy.special, host_special)
    control = _Either(jax.lax, host_control)
    random = _Either(jax.random, host_random)

__all__ = ["control", "random", "special", "xp"]


def set_at(array: Any, index: Any, values: Any) -> Any:
    if not is_on_host():
        return jnp.asarray(array).at[index].set(values)
    changed = np.array(array)
    changed[index] = values
    return changed


def add_at(array: Any, index: Any, values: Any) -> Any:
    if not is_on_host():
        return jnp.asarray(array).at[index].add(values)
    changed = np.array(array)
    np.add.at(changed, index, values)
    return changed


def of_each_cell(function: Callable, table: Any) -> Any:
    """Apply a costly function to a table. If its columns are all alike, NumPy does only one."""
    if is_on_host() and table.shape[1] > 1 and (table == table[:, :1]).all():
        return np.broadcast_to(function(table[:, :1]), table.shape)
    return function(table)


def shapes_of(function: Callable, *arguments: Any) -> Any:
    """A pytree with the shapes and dtypes of the result. NumPy has to work that out."""
    return function(*arguments) if is_on_host() else jax.eval_shape(function, *arguments)

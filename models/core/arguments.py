"""Checking the arguments of priors, and broadcasting them over components and columns."""

from collections.abc import Collection
from numbers import Integral, Real
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from ...data.advice import argument

AnyArray: TypeAlias = Array | np.ndarray
"""An array on a device or on the host."""


def is_traced(*values: object) -> bool:
    """Whether JAX is tracing any of the values, so that their contents cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def namespace(*values: object) -> ModuleType:
    """Choose jax.numpy for traced values, and else NumPy: it keeps float64 and compiles nothing."""
    return jnp if is_traced(*values) else np


def argument_or_flag(name: str) -> str:
    """Spell an argument's name for a message: in the command, ``num_chains`` is ``--num-chains``.

    A phrase, or a flag that is spelt already, stays as it is.
    """
    return argument(name, "--" + name.replace("_", "-")) if name.isidentifier() else name


def check_numbers(
    owner: object,
    *names: str,
    positive: bool = False,
    scalar: bool = False,
    matrix: bool = False,
    required: bool = False,
) -> None:
    """Check fields of a new model object, and store them as floats or read-only arrays.

    With `matrix`, a value of two or more dimensions must be positive definite instead.
    """
    for name in names:
        value = getattr(owner, name)
        kind = "positive" if positive else "finite"
        if (value is None and not required) or is_traced(value):
            continue
        try:
            array = np.array(value, dtype=np.float64)
        except (TypeError, ValueError):
            array = np.array(np.nan)
        valid = array.size > 0 and np.isfinite(array).all() and not (scalar and array.ndim)
        wanted = f"one {kind} number" if scalar else f"a {kind} number or an array of them"
        if matrix and array.ndim > 1:
            valid = valid and _is_positive_definite(array)
            wanted = "symmetric and positive-definite"
        elif positive:
            valid = valid and (array > 0).all()
        if not valid:
            subject = argument(f"{type(owner).__name__}: {name}", argument_or_flag(name))
            raise ValueError(f"{subject} must be {wanted}, not {value!r}.")
        array.flags.writeable = False
        object.__setattr__(owner, name, array if array.ndim else float(array))


def check_hyperprior(owner: object, name: str, **demands: bool) -> None:
    """Check a field that holds either numbers, or one Gamma distribution to learn them under."""
    value = getattr(owner, name)
    if not isinstance(value, dist.Distribution):
        check_numbers(owner, name, required=True, **demands)
    elif not isinstance(value, dist.Gamma) or value.batch_shape:
        raise ValueError(f"{name} must be a number, or one Gamma(shape, rate).")
    elif not is_traced(value):
        plain = dist.Gamma(float(value.concentration), float(value.rate), validate_args=False)
        object.__setattr__(owner, name, plain)


def _is_positive_definite(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return np.allclose(matrix, matrix.mT, atol=0)


def whole_number(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int, or raise an error if it is no whole number from `least` up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        name = argument_or_flag(name)
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def between_0_and_1(name: str, value: Any) -> None:
    if not (isinstance(value, Real) and 0 < float(value) < 1):
        raise ValueError(f"{argument_or_flag(name)} must lie between 0 and 1, not {value!r}.")


def true_or_false(name: str, value: object) -> bool:
    """Return `value` as a bool, and refuse a word such as "no", which would count as true."""
    if value not in (True, False, None):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def one_of(name: str, value: object, choices: Collection[str]) -> None:
    """Raise an error unless `value` is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        name = argument_or_flag(name)
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def spread(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """Broadcast an argument to `shape`, whose first axis is the components.

    A vector runs over the columns, or over the components when there is only one column.
    """
    xp = namespace(value)
    array = xp.asarray(value, dtype=float)
    if array.shape == shape[:1] and shape[1:] == (1,):
        array = array[:, None]
    try:
        return xp.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{argument_or_flag(name)} has shape {array.shape}, which does not fit the model and "
            f"the data. Give one number, or an array that broadcasts to {shape}."
        ) from None


def spread_matrices(name: str, value: Any, shape: tuple[int, int]) -> Any:
    """A square matrix for each component. A number or a vector gives the diagonal."""
    size = shape[1]
    if np.ndim(value) < 2:
        value = spread(name, value, shape)[:, None] * np.eye(size)
    elif value.shape[-1] != size:
        raise ValueError(f"{name} has shape {value.shape}. Make it {size} by {size}.")
    return spread(name, value, (*shape, size))

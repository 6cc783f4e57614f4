"""Integrating out a factor u ~ Gamma(shape, shape), whose mean is 1.

A Poisson whose rate is multiplied by u becomes a negative binomial, and a Gaussian whose precision
is becomes a t. In both, u enters the density as u^power exp(-rate u), and given the row it is
Gamma(shape + power, shape + rate).

As the shape grows, a difference of two log Gamma functions loses every digit. So the differences
are taken inside Stirling's series.
"""

from collections.abc import Callable
from functools import reduce
from operator import mul
from typing import Any

import jax
import numpy as np
from jax import Array

from .backend import is_on_host, xp

_SHIFT = 8  # by which a shape is raised, so that the series is good to 1e-14
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)


def log_mean(shape: Array, power: Array, rate: Array) -> Array:
    """log E[u^power exp(-rate u)], which tends to minus the rate as the shape grows."""
    return _tabulated(_log_moment, shape, power) - (shape + power) * xp.log1p(rate / shape)


def _log_moment(shape: Array, power: Array) -> Array:
    raised = shape + _SHIFT
    steps = reduce(mul, ((shape + j) / (shape + j + power) for j in range(1, _SHIFT)))
    return (
        (raised + power - 0.5) * xp.log1p(power / raised)
        + power * (xp.log1p(_SHIFT / shape) - 1)
        + _series(raised + power, 0)
        - _series(raised, 0)
        + xp.log(steps)
        - xp.log1p(power / shape)
    )


def slopes(shape: Array, power: Array, rate: Array) -> tuple[Array, Array]:
    """The first two derivatives of `log_mean` by the logarithm of the shape."""
    digammas, trigammas = _tabulated(_polygamma_gaps, shape, power)
    excess = (rate - power) / (shape + rate)
    first = shape * (digammas - xp.log1p(rate / shape) + excess)
    return first, first + shape * (shape * trigammas + (rate - shape * excess) / (shape + rate))


def _polygamma_gaps(shape: Array, power: Array) -> tuple[Array, Array]:
    raised = shape + _SHIFT
    gaps, square_gaps = zip(*(_gaps(shape + j, power) for j in range(_SHIFT + 1)), strict=True)
    digammas = xp.log1p(power / raised) + sum(gaps[:-1]) + gaps[-1] / 2
    digammas = digammas + _series(raised + power, 1) - _series(raised, 1)
    trigammas = -gaps[-1] - sum(square_gaps[:-1]) - square_gaps[-1] / 2
    return digammas, trigammas + _series(raised + power, 2) - _series(raised, 2)


def _tabulated(function: Callable, shape: Any, power: Any) -> Any:
    """NumPy takes each distinct power of a table once, and a single one as a scalar."""
    if is_on_host() and np.size(shape) == np.size(power) == 1:
        return function(np.ravel(shape)[0], np.ravel(power)[0])
    if not (is_on_host() and np.ndim(shape) == 3 and np.ndim(power) == 2 and shape.shape[2] == 1):
        return function(shape, power)
    distinct, places = np.unique(power, return_inverse=True)
    if len(distinct) > power.shape[1] / 2:
        return function(shape, power)
    lines = np.arange(len(power))[:, None]
    return jax.tree.map(lambda table: table[:, lines, places], function(shape, distinct))


def _gaps(x: Array, step: Array) -> tuple[Array, Array]:
    """By how much 1 / x and 1 / x² fall over the step."""
    near = 1 / x
    far = 1 / (x + step)
    gap = step * near * far
    return gap, gap * (near + far)


def _series(x: Array, order: int) -> Array:
    """What log Γ(x) has beyond Stirling's formula, or a derivative of that."""
    inverse = 1 / x
    square = inverse * inverse
    total = 0.0 * square
    for place, term in reversed(list(enumerate(_STIRLING))):
        power = 2 * place + 1
        total = total * square + term * (1, -power, power * (power + 1))[order]
    return total * inverse ** (order + 1)

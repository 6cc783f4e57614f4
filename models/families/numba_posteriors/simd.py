"""Eight numbers as one value in Numba, with +, -, * and /. A float stands for eight of itself.

LLVM vectorises only long loops on its own, and most of ours are over a few columns or components.
It turns these values into as many of the processor's own vectors as they need. Every line that they
are loaded from is padded to a multiple of eight, and what the padding holds is of no account.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .layout import inlined
from .references import intrinsic

LANES = np.uint64(8)
_DOUBLES = ir.VectorType(ir.DoubleType(), int(LANES))
_INTEGERS = ir.VectorType(ir.IntType(64), int(LANES))

_LOG_2 = math.log(2)
_ROUNDER = 1.5 * 2**52  # adding it leaves the nearest integer in the last bits
_EXP_TERMS = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_ARTANH_TERMS = tuple(2 / power for power in range(19, 0, -2))


class _Vector(types.Type):
    pass


_vector = _Vector("eight numbers")


@register_model(_Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _spread(builder: Any, value: Any) -> Any:
    if value.type == _DOUBLES:
        return value
    first = builder.insert_element(_DOUBLES(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), int(LANES))(None))


def _lanewise(emit: Callable) -> Callable:
    """The typing of a function of vectors or floats, whose code `emit` writes."""

    def typed(*kinds: Any) -> tuple:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, *(_spread(builder, value) for value in values))

        return _vector(*(one if one == _vector else types.float64 for one in kinds)), generate

    return typed


def _define(instruction: str, *operators: Callable) -> None:
    """As instructions. An `overload` would compile a function for each pair of types."""

    def typed(a: Any, b: Any) -> Any:
        return _vector if _vector in (a, b) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [
            value if kind == _vector else context.cast(builder, value, kind, types.float64)
            for value, kind in zip(values, signature.args, strict=True)
        ]
        vectors = [_spread(builder, one) for one in operands]
        return getattr(builder, instruction)(*vectors, flags=["contract"])

    for one in operators:
        type_callable(one)(lambda context: typed)
        for kinds in (_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector):
            lower_builtin(one, *kinds)(generate)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)


@intrinsic
def filled(context: Any, value: Any) -> Any:
    return _lanewise(lambda builder, value: value)(value)


@intrinsic
def if_below(context: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)

    return _lanewise(emit)(a, b, then, otherwise)


@intrinsic
def _power_of_two(context: Any, rounded: Any) -> Any:
    """Two to the integer that lies in the last bits."""

    def emit(builder: Any, rounded: Any) -> Any:
        biased = builder.add(builder.bitcast(rounded, _INTEGERS), _INTEGERS(1023))
        return builder.bitcast(builder.shl(biased, _INTEGERS(52)), _DOUBLES)

    return _lanewise(emit)(rounded)


@intrinsic
def _exponent(context: Any, x: Any) -> Any:
    """The floor of the binary logarithm of a positive number."""

    def emit(builder: Any, x: Any) -> Any:
        biased = builder.lshr(builder.bitcast(x, _INTEGERS), _INTEGERS(52))
        return builder.sitofp(builder.sub(biased, _INTEGERS(1023)), _DOUBLES)

    return _lanewise(emit)(x)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    line = context.make_array(signature.args[0])(context, builder, values[0])
    return builder.bitcast(cgutils.gep(builder, line.data, values[1]), _DOUBLES.as_pointer())


@intrinsic
def load(context: Any, line: Any, first: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _vector(types.Array(types.float64, 1, "C"), types.uint64), generate


@intrinsic
def store(context: Any, line: Any, first: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.none(types.Array(types.float64, 1, "C"), types.uint64, _vector), generate


@inlined
def starts(first: np.uint64, last: np.uint64) -> Any:
    """Where the vectors begin that cover the places from `first` up to `last`."""
    return range(first // LANES * LANES, last, LANES)


@inlined
def exp(x: Any) -> Any:
    """Of numbers from 0 down, to 14 digits."""
    rounded = x * (1 / _LOG_2) + _ROUNDER
    rest = x - (rounded - _ROUNDER) * _LOG_2
    series = filled(0.0)
    for term in _EXP_TERMS:
        series = series * rest + term
    return if_below(x, -700.0, 0.0, series * _power_of_two(rounded))


@inlined
def log(x: Any) -> Any:
    """Of numbers above 1e-300, to 15 digits. It is twice an inverse hyperbolic tangent."""
    exponent = _exponent(x * 2**0.5)
    near_one = x * _power_of_two(_ROUNDER - exponent)
    z = (near_one - 1.0) / (near_one + 1.0)
    series = filled(0.0)
    for term in _ARTANH_TERMS:
        series = series * (z * z) + term
    return exponent * _LOG_2 + z * series


def padded(size: int) -> int:
    return -(-size // int(LANES)) * int(LANES)


def aligned_zeros(*shape: int) -> np.ndarray:
    """With its lines padded, and each on a boundary of the processor's cache."""
    shape = (*shape[:-1], padded(shape[-1]))
    numbers = np.zeros(math.prod(shape) + int(LANES))
    first = -numbers.ctypes.data // 8 % int(LANES)
    return numbers[first : first + math.prod(shape)].reshape(shape)

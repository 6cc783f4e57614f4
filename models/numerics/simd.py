"""Eight numbers as one value in Numba, with +, -, * and /. A float stands for eight of itself.

LLVM vectorises only long loops on its own, and most of ours are over a few columns or components.
It turns these values into as many of the processor's own vectors as they need. Every line that they
are loaded from is padded to a multiple of eight, and what the padding holds is of no account.
"""

import math
import operator
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, lower_cast, models, register_model, type_callable

from .numba_options import Numbers, inlined, intrinsic

LANES = np.uint64(8)
_DOUBLES = ir.VectorType(ir.DoubleType(), int(LANES))
_INTEGERS = ir.VectorType(ir.IntType(64), int(LANES))
_ORDER = ir.VectorType(ir.IntType(32), int(LANES))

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
    empty = ir.VectorType(value.type, int(LANES))(ir.Undefined)
    first = builder.insert_element(empty, value, _ORDER.element(0))
    return builder.shuffle_vector(first, first, _ORDER(None))


@lower_cast(types.Number, _Vector)
def _number_as_vector(context: Any, builder: Any, kind: Any, target: Any, value: Any) -> Any:
    return _spread(builder, context.cast(builder, value, kind, types.float64))


def _emitted(signature: Any) -> Callable[[Callable], Any]:
    """Make an intrinsic of a function that takes LLVM's builder, and emits the instructions."""

    def decorator(emit: Callable) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return emit(builder, *values)

        return intrinsic(wraps(emit)(lambda context, *kinds: (signature, generate)))

    return decorator


def _define(instruction: str, *operators: Callable) -> None:
    """Define operators as instructions. An `overload` would compile anew for each pair of types."""

    def typed(a: Any, b: Any) -> Any:
        return _vector if _vector in (a, b) else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = [
            context.cast(builder, value, kind, _vector)
            for value, kind in zip(values, signature.args, strict=True)
        ]
        return getattr(builder, instruction)(*vectors, flags=["contract"])

    for one in operators:
        type_callable(one)(lambda context: typed)
        for kinds in (_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector):
            lower_builtin(one, *kinds)(generate)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)


@_emitted(_vector(_vector))
def filled(builder: Any, number: Any) -> Any:
    return number


@_emitted(_vector(_vector, _vector, _vector, _vector))
def if_below(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), then, otherwise)


@_emitted(_vector(_vector, types.uint64, types.uint64, _vector))
def with_entry(builder: Any, vector: Any, stride: Any, place: Any, value: Any) -> Any:
    """Put the value in the lane whose number times `stride` is `place`, if there is one."""
    places = builder.mul(_INTEGERS(list(range(LANES))), _spread(builder, stride))
    is_chosen = builder.icmp_unsigned("==", places, _spread(builder, place))
    return builder.select(is_chosen, value, vector)


@intrinsic(prefer_literal=True)
def shifted(context: Any, vector: Any, by: Any) -> Any:
    """Move each number up by a constant number of lanes, and fill the first lanes with zeros."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        order = _ORDER([int(LANES) + lane - by.literal_value for lane in range(LANES)])
        return builder.shuffle_vector(_DOUBLES(None), values[0], order)

    return _vector(_vector, by), generate


@_emitted(types.float64(_vector))
def last_lane(builder: Any, vector: Any) -> Any:
    return builder.extract_element(vector, _ORDER.element(int(LANES) - 1))


@_emitted(types.uint64(_vector, _vector))
def count_at_most(builder: Any, a: Any, b: Any) -> Any:
    """Count the lanes in which a is at most b."""
    bits = builder.bitcast(builder.fcmp_ordered("<=", a, b), ir.IntType(int(LANES)))
    return builder.ctpop(builder.zext(bits, _INTEGERS.element))


@_emitted(_vector(_vector))
def _power_of_two(builder: Any, rounded: Any) -> Any:
    """Raise two to the integer that lies in the last bits."""
    biased = builder.add(builder.bitcast(rounded, _INTEGERS), _INTEGERS(1023))
    return builder.bitcast(builder.shl(biased, _INTEGERS(52)), _DOUBLES)


@_emitted(_vector(_vector))
def _exponent(builder: Any, x: Any) -> Any:
    """Take the floor of the binary logarithm of a positive number."""
    biased = builder.lshr(builder.bitcast(x, _INTEGERS), _INTEGERS(52))
    return builder.sitofp(builder.sub(biased, _INTEGERS(1023)), _DOUBLES)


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


@intrinsic
def prefetch(context: Any, table: Any, place: Any) -> Any:
    """Ask for the cache line at a flat position, and go on without waiting."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        data = context.make_array(table)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), cgutils.voidptr_t)
        flags = [ir.IntType(32)(flag) for flag in (0, 3, 1)]  # to read, to keep, data
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(flag.type for flag in flags)])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *flags])

    return types.void(table, types.intp), generate


@inlined
def starts(first: np.uint64, last: np.uint64) -> Any:
    """Return where the vectors begin that cover the places from `first` up to `last`."""
    return range(first // LANES * LANES, last, LANES)


@inlined
def exp(x: Any) -> Any:
    """Take the exponential of numbers from 0 down, to 14 digits."""
    rounded = x * (1 / _LOG_2) + _ROUNDER
    rest = x - (rounded - _ROUNDER) * _LOG_2
    series = filled(0.0)
    for term in _EXP_TERMS:
        series = series * rest + term
    return if_below(x, -700.0, 0.0, series * _power_of_two(rounded))


@inlined
def log(x: Any) -> Any:
    """Take the logarithm of numbers above 1e-300 to 15 digits, by the series of artanh."""
    exponent = _exponent(x * 2**0.5)
    near_one = x * _power_of_two(_ROUNDER - exponent)
    z = (near_one - 1.0) / (near_one + 1.0)
    series = filled(0.0)
    for term in _ARTANH_TERMS:
        series = series * (z * z) + term
    return exponent * _LOG_2 + z * series


@inlined
def exponentiate(scores: Numbers, size: int, first: np.uint64, least: float) -> tuple[Any, Any]:
    """Turn a vector of each of `size` lines into exp(score - top), for the top score of its lane.

    Returns the tops and the totals. No difference counts as below `least`.
    """
    top = filled(-np.inf)
    for k in range(size):
        top = if_below(top, load(scores[k], first), load(scores[k], first), top)
    total = filled(0.0)
    for k in range(size):
        gap = load(scores[k], first) - top
        mass = exp(if_below(gap, least, least, gap))
        store(scores[k], first, mass)
        total += mass
    return top, total


def padded(size: int) -> int:
    return -(-size // int(LANES)) * int(LANES)


def aligned_zeros(*shape: int) -> np.ndarray:
    """Make zeros whose lines are padded, and each begin on a boundary of the processor's cache."""
    shape = (*shape[:-1], padded(shape[-1]))
    numbers = np.zeros(math.prod(shape) + int(LANES))
    first = -numbers.ctypes.data // 8 % int(LANES)
    return numbers[first : first + math.prod(shape)].reshape(shape)

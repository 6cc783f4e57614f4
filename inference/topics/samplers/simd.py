"""Drawing a token's topic with SIMD instructions, which Numba does not find by itself.

Topics lie in B blocks of eight lanes: topic k is in lane k // B of block k % B. Adding up the
blocks then gives each lane's running sums, and three shifts give the sums of the lanes before it.
The draw is the number of running sums at or below the threshold, which takes no branch.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8
GROUP = 4  # the entries that `count_below` compares
_FLOATS = ir.VectorType(ir.DoubleType(), LANES)
_INDEX = ir.IntType(64)
_INDICES = ir.VectorType(_INDEX, LANES)
_LANE = ir.IntType(32)
_FUSED = ("contract",)


class Layout(NamedTuple):
    places: np.ndarray  # of each topic
    width: int  # of a row, with its padding
    unrolled: tuple  # an entry a block, if they are few: its length is known when compiling

    @classmethod
    def of(cls, num_topics: int) -> "Layout":
        num_blocks = -(-num_topics // LANES)
        topics = np.arange(num_topics, dtype=np.uint64)
        places = topics % num_blocks * LANES + topics // num_blocks
        return cls(places, num_blocks * LANES, (0,) * num_blocks if num_blocks <= 16 else ())


def _spread(builder: Any, value: Any, count: int) -> Any:
    empty = ir.VectorType(value.type, count)(None)
    first = builder.insert_element(empty, value, _LANE(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_LANE, count)([0] * count))


class _Blocks:
    """Writes the instructions for rows of blocks. The factors of a row's padding are zero."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any, of: int) -> None:
        """The first argument is a layout's `unrolled`, and argument `of` is a row."""
        self.builder = builder
        self._arrays = {
            place: context.make_array(kind)(context, builder, arguments[place])
            for place, kind in enumerate(signature.args)
            if isinstance(kind, types.Array)
        }
        known = LANES * len(signature.args[0])
        self._width = _INDEX(known) if known else self._arrays[of].nitems
        self._count = builder.udiv(self._width, _INDEX(LANES))

    def each(self) -> Any:
        return cgutils.for_range(self.builder, self._count)

    def at(self, argument: int, block: Any, row: Any = None) -> Any:
        data = self._arrays[argument].data
        if row is not None:
            data = self.builder.gep(data, [self.builder.mul(row, self._width)])
        return self.builder.gep(self.builder.bitcast(data, _FLOATS.as_pointer()), [block])

    def load(self, argument: int, block: Any, row: Any = None) -> Any:
        return self.builder.load(self.at(argument, block, row), align=8)

    def store(self, vector: Any, argument: int, block: Any) -> None:
        self.builder.store(vector, self.at(argument, block), align=8)

    def shuffled(self, vector: Any, lanes: list[int]) -> Any:
        """Lanes from 8 up are zero."""
        order = ir.VectorType(_LANE, LANES)(lanes)
        return self.builder.shuffle_vector(vector, vector.type(None), order)

    def spread(self, value: Any) -> Any:
        return _spread(self.builder, value, LANES)

    def shifted(self, vector: Any, by: int) -> Any:
        return self.shuffled(vector, [LANES] * by + list(range(LANES - by)))

    def changed(self, vector: Any, block: Any, changes: Any) -> Any:
        """`changes` are pairs of a topic and its new value."""
        builder = self.builder
        firsts = builder.mul(_INDICES(list(range(LANES))), self.spread(self._count))
        topics = builder.add(firsts, self.spread(block))
        for pair in cgutils.unpack_tuple(builder, changes):
            topic, value = map(self.spread, cgutils.unpack_tuple(builder, pair))
            vector = builder.select(builder.icmp_unsigned("==", topics, topic), value, vector)
        return vector

    def summed(self, mass_of: Callable[[Any], Any], sums: int) -> Any:
        """Store each lane's running sums, and return the total up to the end of each lane."""
        builder = self.builder
        running = cgutils.alloca_once_value(builder, _FLOATS([-0.0] * LANES))
        with self.each() as loop:
            total = builder.fadd(builder.load(running), mass_of(loop.index), flags=_FUSED)
            builder.store(total, running)
            self.store(total, sums, loop.index)
        reached = builder.load(running)
        for by in (1, 2, 4):
            reached = builder.fadd(reached, self.shifted(reached, by))
        return reached

    def rank(self, sums: int, thresholds: Any) -> Any:
        """How many of the sums are at or below their lane's threshold."""
        builder = self.builder
        counts = cgutils.alloca_once_value(builder, _INDICES(None))
        with self.each() as loop:
            below = builder.fcmp_ordered("<=", self.load(sums, loop.index), thresholds)
            builder.store(builder.add(builder.load(counts), builder.zext(below, _INDICES)), counts)
        count = builder.load(counts)
        for by in (4, 2, 1):
            count = builder.add(count, self.shuffled(count, [lane ^ by for lane in range(LANES)]))
        return builder.extract_element(count, _LANE(0))


@intrinsic
def pick(
    _: Any,
    unrolled: Any,
    table: Any,
    row: Any,
    factors: Any,
    changes: Any,
    sums: Any,
    uniform: Any,
) -> Any:
    """Invert the distribution with the masses ``table[row] * factors``. `sums` is scratch.

    The factors first take the `changes`, as in `change`.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        blocks = _Blocks(context, builder, signature, arguments, 3)

        def mass_of(block: Any) -> Any:
            scale = blocks.changed(blocks.load(3, block), block, arguments[4])
            blocks.store(scale, 3, block)
            return builder.fmul(blocks.load(1, block, arguments[2]), scale, flags=_FUSED)

        reached = blocks.summed(mass_of, 5)
        whole = blocks.shuffled(reached, [LANES - 1] * LANES)
        threshold = builder.fmul(whole, blocks.spread(arguments[6]), flags=_FUSED)
        return blocks.rank(5, builder.fsub(threshold, blocks.shifted(reached, 1), flags=_FUSED))

    return types.uint64(unrolled, table, types.uint64, factors, changes, sums, types.float64), emit


@intrinsic
def change(_: Any, unrolled: Any, factors: Any, changes: Any) -> Any:
    """Apply pairs of a topic and its new factor. Whole blocks are stored, since a processor stalls
    when it loads a vector of which it has just stored one entry."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        blocks = _Blocks(context, builder, signature, arguments, 1)
        with blocks.each() as loop:
            changed = blocks.changed(blocks.load(1, loop.index), loop.index, arguments[2])
            blocks.store(changed, 1, loop.index)

    return types.void(unrolled, factors, changes), emit


@intrinsic
def accumulate(
    _: Any, unrolled: Any, table: Any, row: Any, prior: Any, factors: Any, changes: Any, sums: Any
) -> Any:
    """Store the running sums of ``(table[row] + prior) * factors``, and return their total.

    The `changes` hold for this call alone.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        blocks = _Blocks(context, builder, signature, arguments, 4)

        def mass_of(block: Any) -> Any:
            cells = builder.fadd(blocks.load(1, block, arguments[2]), blocks.spread(arguments[3]))
            scale = blocks.changed(blocks.load(4, block), block, arguments[5])
            return builder.fmul(cells, scale, flags=_FUSED)

        reached = blocks.summed(mass_of, 6)
        with blocks.each() as loop:
            whole = builder.fadd(blocks.load(6, loop.index), blocks.shifted(reached, 1))
            blocks.store(whole, 6, loop.index)
        return builder.extract_element(reached, _LANE(LANES - 1))

    return types.float64(unrolled, table, types.uint64, types.float64, factors, changes, sums), emit


@intrinsic
def rank(_: Any, unrolled: Any, sums: Any, threshold: Any) -> Any:
    """The topic at which the running sums of `accumulate` pass the threshold."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        blocks = _Blocks(context, builder, signature, arguments, 1)
        return blocks.rank(1, blocks.spread(arguments[2]))

    return types.uint64(unrolled, sums, types.float64), emit


@intrinsic
def count_below(_: Any, table: Any, first: Any, bound: Any) -> Any:
    """How many of a group of unsigned entries, from `first` on, are below the bound."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(table)(context, builder, arguments[0]).data
        kind = ir.VectorType(data.type.pointee, GROUP)
        group = builder.bitcast(builder.gep(data, [arguments[1]]), kind.as_pointer())
        limits = _spread(builder, builder.trunc(arguments[2], kind.element), GROUP)
        below = builder.icmp_unsigned("<", builder.load(group, align=1), limits)
        return builder.ctpop(builder.zext(builder.bitcast(below, ir.IntType(GROUP)), _INDEX))

    return types.uint64(table, types.uint64, types.uint64), emit


@intrinsic
def prefetch(_: Any, table: Any, place: Any) -> Any:
    """Ask for the cache line at a flat position, and go on without waiting."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        array = context.make_array(table)(context, builder, arguments[0])
        cell = builder.gep(array.data, [arguments[1]])
        flags = [ir.IntType(32)(flag) for flag in (0, 3, 1)]  # to read, to keep, data
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *(flag.type for flag in flags)])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(cell, cgutils.voidptr_t), *flags])

    return types.void(table, types.intp), emit


def aligned(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    """Zeros whose blocks do not straddle cache lines."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)

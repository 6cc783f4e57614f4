"""Drawing a token's topic with SIMD instructions, which Numba does not find by itself.

Topics lie in B blocks of eight lanes: topic k is in lane k // B of block k % B. Adding up the
blocks then gives each lane's running sums, and three shifts give the sums of the lanes before it.
The draw is the number of running sums at or below the threshold, which takes no branch.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8
_FLOATS = ir.VectorType(ir.DoubleType(), LANES)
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
    """Invert the distribution with the masses ``table[row] * factors``.

    The arrays are in lanes, with factors of zero for the padding; `sums` is scratch. `changes`
    are pairs of a topic and its new factor, which are applied first: a processor stalls when it
    loads a vector of which it has just stored one entry.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, scales, scratch = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (1, 3, 5)
        )
        width = scales.nitems.type(LANES * len(unrolled)) if len(unrolled) else scales.nitems
        own = builder.gep(rows.data, [builder.mul(arguments[2], width)])
        num_blocks = builder.udiv(width, width.type(LANES))

        def block(data: Any, index: Any) -> Any:
            vectors = builder.bitcast(data, ir.VectorType(data.type.pointee, LANES).as_pointer())
            return builder.gep(vectors, [index])

        def shuffled(vector: Any, lanes: list[int]) -> Any:
            """Lanes from 8 up are zero."""
            return builder.shuffle_vector(
                vector, vector.type(None), ir.VectorType(ir.IntType(32), LANES)(lanes)
            )

        def spread(value: Any) -> Any:
            first = builder.insert_element(
                ir.VectorType(value.type, LANES)(None), value, ir.IntType(32)(0)
            )
            return shuffled(first, [0] * LANES)

        def shifted(vector: Any, by: int) -> Any:
            return shuffled(vector, [LANES] * by + list(range(LANES - by)))

        first_topics = builder.mul(
            ir.VectorType(width.type, LANES)(list(range(LANES))), spread(num_blocks)
        )
        pairs = [
            cgutils.unpack_tuple(builder, pair)
            for pair in cgutils.unpack_tuple(builder, arguments[4])
        ]
        running = cgutils.alloca_once_value(builder, _FLOATS([-0.0] * LANES))
        with cgutils.for_range(builder, num_blocks) as loop:
            topics = builder.add(first_topics, spread(loop.index))
            scale = builder.load(block(scales.data, loop.index), align=8)
            for topic, factor in pairs:
                changed = builder.icmp_unsigned("==", topics, spread(topic))
                scale = builder.select(changed, spread(factor), scale)
            builder.store(scale, block(scales.data, loop.index), align=8)
            cells = builder.load(block(own, loop.index), align=8)
            mass = builder.fmul(cells, scale, flags=_FUSED)
            total = builder.fadd(builder.load(running), mass, flags=_FUSED)
            builder.store(total, running)
            builder.store(total, block(scratch.data, loop.index), align=8)

        reached = builder.load(running)
        for by in (1, 2, 4):
            reached = builder.fadd(reached, shifted(reached, by))
        whole = shuffled(reached, [LANES - 1] * LANES)
        threshold = builder.fmul(whole, spread(arguments[6]), flags=_FUSED)
        threshold = builder.fsub(threshold, shifted(reached, 1), flags=_FUSED)

        counts = cgutils.alloca_once_value(builder, first_topics.type(None))
        with cgutils.for_range(builder, num_blocks) as loop:
            total = builder.load(block(scratch.data, loop.index), align=8)
            below = builder.zext(builder.fcmp_ordered("<=", total, threshold), first_topics.type)
            builder.store(builder.add(builder.load(counts), below), counts)
        count = builder.load(counts)
        for by in (4, 2, 1):
            count = builder.add(count, shuffled(count, [lane ^ by for lane in range(LANES)]))
        return builder.extract_element(count, ir.IntType(32)(0))

    return types.uint64(unrolled, table, types.uint64, factors, changes, sums, types.float64), emit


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

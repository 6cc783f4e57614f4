"""Drawing a token's topic with vector instructions, which Numba does not find by itself.

Topics lie in B blocks of eight lanes: topic k is in lane k // B of block k % B. Adding up the
blocks then gives each lane's running sums, and three shifts give the sums of the lanes before it.
The draw is the number of running sums at or below the threshold, which takes no branch.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8
_FLOATS = ir.VectorType(ir.DoubleType(), LANES)
_FUSED = ("contract",)


def layout(num_topics: int) -> tuple[np.ndarray, int]:
    """Each topic's place, and the length of a row with its padding."""
    num_blocks, topics = -(-num_topics // LANES), np.arange(num_topics, dtype=np.uint64)
    return topics % num_blocks * LANES + topics // num_blocks, num_blocks * LANES


@intrinsic
def pick(_: Any, table: Any, row: Any, offset: Any, factors: Any, sums: Any, uniform: Any) -> Any:
    """Invert the distribution with the masses ``(table[row] + offset) * factors``.

    All are laid out in lanes, with factors of zero for the padding. `sums` is scratch.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows, scales, scratch = (
            context.make_array(signature.args[i])(context, builder, arguments[i]) for i in (0, 3, 4)
        )
        own = builder.gep(rows.data, [builder.mul(arguments[1], scales.nitems)])
        num_blocks = builder.udiv(scales.nitems, scales.nitems.type(LANES))

        def block(data: Any, index: Any) -> Any:
            return builder.gep(
                builder.bitcast(data, ir.VectorType(data.type.pointee, LANES).as_pointer()), [index]
            )

        def shuffled(vector: Any, lanes: list[int]) -> Any:
            """Lanes from 8 up are zero."""
            mask = ir.VectorType(ir.IntType(32), LANES)(lanes)
            return builder.shuffle_vector(vector, vector.type(None), mask)

        def spread(value: Any) -> Any:
            return shuffled(
                builder.insert_element(_FLOATS(None), value, ir.IntType(32)(0)), [0] * LANES
            )

        def shifted(vector: Any, by: int) -> Any:
            return shuffled(vector, [LANES] * by + list(range(LANES - by)))

        running = cgutils.alloca_once_value(builder, _FLOATS(None))
        with cgutils.for_range(builder, num_blocks) as loop:
            cells = builder.load(block(own, loop.index), align=4)
            cells = cells if table.dtype == types.float64 else builder.sitofp(cells, _FLOATS)
            scale = builder.load(block(scales.data, loop.index), align=8)
            mass = builder.fmul(builder.fadd(cells, spread(arguments[2])), scale, flags=_FUSED)
            total = builder.fadd(builder.load(running), mass, flags=_FUSED)
            builder.store(total, running)
            builder.store(total, block(scratch.data, loop.index), align=8)

        reached = builder.load(running)
        for by in (1, 2, 4):
            reached = builder.fadd(reached, shifted(reached, by))
        threshold = builder.fmul(
            shuffled(reached, [LANES - 1] * LANES), spread(arguments[5]), flags=_FUSED
        )
        threshold = builder.fsub(threshold, shifted(reached, 1), flags=_FUSED)

        count = cgutils.alloca_once_value(builder, ir.IntType(64)(0))
        with cgutils.for_range(builder, num_blocks) as loop:
            total = builder.load(block(scratch.data, loop.index), align=8)
            below = builder.bitcast(builder.fcmp_ordered("<=", total, threshold), ir.IntType(LANES))
            found = builder.ctpop(builder.zext(below, ir.IntType(64)))
            builder.store(builder.add(builder.load(count), found), count)
        return builder.load(count)

    return types.uint64(table, types.uint64, types.float64, factors, sums, types.float64), emit

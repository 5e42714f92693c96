"""Matrix products with a tile of samples, which lie in the lanes."""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .arrays import transpose_into
from .jit import inline, kernel
from .simd import claim, convert, splat
from .vectors import EVERYONE, WIDTH, load, to_bits

_REGISTERS, _REGISTER_BYTES = (
    (32, 64) if "+avx512f" in binding.get_host_cpu_features().flatten() else (16, 32)
)
# Each of these rows keeps its sums in an eighth of the registers, and the factors take the rest.
ROWS = 6
# Long sums are split into parts of this length. That keeps the rounding error small, and each part
# of the tile in the processor's cache.
DEPTH = 128


@intrinsic
def _multiply_rows(
    typing: Any, left: Any, top: Any, tile: Any, out: Any, at: Any, columns: Any
) -> Any:
    """The share of some columns in `left[top : top + ROWS] @ tile`. The last row repeats.

    `columns` has their start, their stop, and 0 to replace `out[at:][:ROWS]` or more to add to it.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        matrix, panel, target = (
            context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 2, 3)
        )
        height, depth = (builder.extract_value(matrix.shape, axis) for axis in (0, 1))
        index, element = depth.type, context.get_data_type(out.dtype)
        lanes = _REGISTER_BYTES * 8 // out.dtype.bitwidth
        vector, last = ir.VectorType(element, lanes), builder.sub(height, index(1))

        def place(array: Any, kind: Any, row: Any, lane: Any) -> Any:
            offset = builder.add(builder.mul(row, index(WIDTH)), lane)
            held = ir.VectorType(context.get_data_type(kind.dtype), lanes)
            return builder.bitcast(builder.gep(array.data, [offset]), held.as_pointer())

        (start, stop, adds), starts = cgutils.unpack_tuple(builder, arguments[5]), []
        for row in (builder.add(arguments[1], index(k)) for k in range(ROWS)):
            row = builder.select(builder.icmp_signed("<", row, last), row, last)
            starts.append(builder.gep(matrix.data, [builder.mul(row, depth)]))
        offsets = range(0, min(WIDTH, _REGISTERS // 8 * lanes), lanes)
        sums = [[cgutils.alloca_once(builder, vector) for _ in offsets] for _ in range(ROWS)]
        stride = index(offsets.stop)
        with cgutils.for_range_slice(builder, index(0), index(WIDTH), stride) as (lane, _):
            parts = [builder.add(lane, index(offset)) for offset in offsets]
            for total in (total for line in sums for total in line):
                builder.store(ir.Constant(vector, None), total)
            with cgutils.for_range(builder, stop, start) as loop:
                places = [place(panel, tile, loop.index, part) for part in parts]
                states = [convert(builder, builder.load(at, align=1), element) for at in places]
                for source, line in zip(starts, sums, strict=True):
                    weight = splat(builder, builder.load(builder.gep(source, [loop.index])), lanes)
                    weight = convert(builder, weight, element)
                    for state, total in zip(states, line, strict=True):
                        product = builder.fmul(weight, state, flags=["contract"])
                        builder.store(
                            builder.fadd(builder.load(total), product, flags=["contract"]), total
                        )
            for row, line in enumerate(sums):
                for part, total in zip(parts, line, strict=True):
                    into = place(target, out, builder.add(arguments[4], index(row)), part)
                    share = builder.load(total)
                    grown = builder.fadd(builder.load(into, align=1), share)
                    later = builder.icmp_signed(">", adds, index(0))
                    builder.store(builder.select(later, grown, share), into, align=1)
        return context.get_dummy_value()

    return types.none(left, types.intp, tile, out, types.intp, columns), generate


@inline
def multiply(left: np.ndarray, top: int, count: int, tile: np.ndarray, out: np.ndarray) -> None:
    """`out[:count] = left[top : top + count] @ tile`. `out` needs `ROWS` rows to spare."""
    for part in range(0, max(1, left.shape[1]), DEPTH):
        first, stop = part, min(part + DEPTH, left.shape[1])
        # Neurons that are silent in all lanes add nothing, and they often lie side by side.
        while first < stop and to_bits(load(tile, first) == 0) == EVERYONE:
            first += 1
        while first < stop and to_bits(load(tile, stop - 1) == 0) == EVERYONE:
            stop -= 1
        for row in range(0, count, ROWS):
            _multiply_rows(left, top + row, tile, out, row, (first, stop, part))


@kernel
def fill_products(
    weight: np.ndarray,
    states: np.ndarray,
    products: np.ndarray,
    tile: np.ndarray,
    sums: np.ndarray,
    claimed: np.ndarray,
    cancelled: np.ndarray,
) -> None:
    """`products[:, : len(weight)] = states @ weight.T`, for the tiles not yet claimed."""
    while not cancelled[0]:
        first = claim(claimed) * WIDTH
        if first >= len(states):
            return
        transpose_into(states[first : first + WIDTH], tile)
        for top in range(0, len(weight), 8 * ROWS):
            multiply(weight, top, min(8 * ROWS, len(weight) - top), tile, sums[top:])
        transpose_into(sums[: len(weight)], products[first : first + WIDTH])

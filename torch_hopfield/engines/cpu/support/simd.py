"""Row operations written in LLVM's portable vector types.

The auto-vectoriser guards short rows with alias checks and remainder loops that cost more than the
arithmetic, and it never picks the widest registers.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 32
BLOCK = 16

_I32 = ir.IntType(32)


def _address(context: Any, builder: Any, kind: Any, array: Any, row: Any) -> tuple[Any, Any]:
    """The start and the length of a row of a C-contiguous matrix. A vector is one row."""
    matrix = context.make_array(kind)(context, builder, array)
    width = builder.extract_value(matrix.shape, kind.ndim - 1)
    return builder.gep(matrix.data, [builder.mul(row, width)]), width


def _vector_at(builder: Any, start: Any, offset: Any, element: Any, lanes: int) -> Any:
    vector = ir.VectorType(element, lanes)
    return builder.bitcast(builder.gep(start, [offset]), vector.as_pointer())


def _load(context: Any, builder: Any, start: Any, offset: Any, kind: Any, lanes: int) -> Any:
    element = context.get_data_type(kind.dtype)
    return builder.load(_vector_at(builder, start, offset, element, lanes), align=1)


def convert(builder: Any, vector: Any, element: Any) -> Any:
    """A vector with another element type. Integers wrap, and floats round towards zero."""
    source, target = vector.type.element, ir.VectorType(element, vector.type.count)
    if source == element:
        return vector
    if isinstance(source, ir.IntType):
        if not isinstance(element, ir.IntType):
            return builder.sitofp(vector, target)
        return (builder.sext if element.width > source.width else builder.trunc)(vector, target)
    if isinstance(element, ir.IntType):
        return builder.fptosi(vector, target)
    return (builder.fpext if element == ir.DoubleType() else builder.fptrunc)(vector, target)


def splat(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, 1), None)
    return pick(builder, builder.insert_element(empty, scalar, _I32(0)), [0] * lanes)


def pick(builder: Any, vector: Any, lanes: Any) -> Any:
    indices = ir.Constant(ir.VectorType(_I32, len(lanes)), list(lanes))
    return builder.shuffle_vector(vector, vector, indices)


def _arithmetic(builder: Any, element: Any) -> tuple[Any, Any]:
    if isinstance(element, ir.IntType):
        return builder.add, builder.mul
    return (
        lambda a, b: builder.fadd(a, b, flags=["contract"]),
        lambda a, b: builder.fmul(a, b, flags=["contract"]),
    )


@intrinsic
def dot_rows(typing: Any, left: Any, i: Any, right: Any, j: Any) -> Any:
    """`left[i] @ right[j]` in int32 or float64, over as many whole `LANES` as the rows have."""
    result = types.int32 if isinstance(right.dtype, types.Integer) else types.float64

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first, width = _address(context, builder, left, *arguments[:2])
        second, _ = _address(context, builder, right, *arguments[2:])
        element = context.get_data_type(result)
        add, multiply = _arithmetic(builder, element)
        zeros = ir.Constant(ir.VectorType(element, LANES // 2), None)
        total = cgutils.alloca_once_value(builder, zeros)
        whole = builder.and_(width, width.type(-LANES))
        with cgutils.for_range_slice(builder, width.type(0), whole, width.type(LANES)) as (at, _):
            products = multiply(
                convert(builder, _load(context, builder, first, at, left, LANES), element),
                convert(builder, _load(context, builder, second, at, right, LANES), element),
            )
            # Adding neighbours is the shape that LLVM turns into one multiply-add of int16 pairs.
            if right.dtype == types.int16:
                halves = range(0, LANES, 2), range(1, LANES, 2)
            else:
                halves = range(LANES // 2), range(LANES // 2, LANES)
            pairs = add(*(pick(builder, products, half) for half in halves))
            builder.store(add(builder.load(total), pairs), total)
        vector = builder.load(total)
        while (half := vector.type.count // 2) > 0:
            low, high = range(half), range(half, 2 * half)
            vector = add(pick(builder, vector, low), pick(builder, vector, high))
        return builder.extract_element(vector, _I32(0))

    return result(left, types.intp, right, types.intp), generate


@intrinsic
def add_row(typing: Any, target: Any, i: Any, source: Any, j: Any, factor: Any) -> Any:
    """`target[i] += factor * source[j]`, for rows of any length.

    The products have the type of `target`, except that floats for integers are cut off afterwards.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        into, _ = _address(context, builder, target, *arguments[:2])
        out_of, width = _address(context, builder, source, *arguments[2:4])
        cuts = isinstance(target.dtype, types.Integer) and isinstance(source.dtype, types.Float)
        product = source.dtype if cuts else target.dtype
        element, own = context.get_data_type(target.dtype), context.get_data_type(product)
        add, multiply = _arithmetic(builder, element)[0], _arithmetic(builder, own)[1]
        scalar = context.cast(builder, arguments[4], factor, product)
        whole = builder.and_(width, width.type(-LANES))
        for start, stop, lanes in ((width.type(0), whole, LANES), (whole, width, 1)):
            with cgutils.for_range_slice(builder, start, stop, width.type(lanes)) as (at, _):
                row = convert(builder, _load(context, builder, out_of, at, source, lanes), own)
                place = _vector_at(builder, into, at, element, lanes)
                change = convert(builder, multiply(row, splat(builder, scalar, lanes)), element)
                builder.store(add(builder.load(place, align=1), change), place, align=1)
        return context.get_dummy_value()

    return types.none(target, types.intp, source, types.intp, factor), generate


@intrinsic
def prefetch(typing: Any, matrix: Any, i: Any, j: Any) -> Any:
    """Start loading the cache line of `matrix[i, j]`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start, _ = _address(context, builder, matrix, *arguments[:2])
        pointer = builder.bitcast(builder.gep(start, [arguments[2]]), cgutils.voidptr_t)
        form = ir.FunctionType(ir.VoidType(), [pointer.type, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, form, "llvm.prefetch.p0")
        builder.call(function, [pointer, _I32(0), _I32(3), _I32(1)])
        return context.get_dummy_value()

    return types.none(matrix, types.intp, types.intp), generate


@intrinsic
def transpose_block(
    typing: Any, source: Any, i: Any, j: Any, target: Any, row: Any, column: Any
) -> Any:
    """Copy the square of side `BLOCK` at `source[i, j]` to `target[row, column]`, transposed."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        from_array, top, left, to_array, to_top, to_left = arguments
        rows = []
        for k in range(BLOCK):
            start, _ = _address(context, builder, source, from_array, builder.add(top, top.type(k)))
            rows.append(_load(context, builder, start, left, source, BLOCK))
        # Each perfect shuffle rotates the bits of the index by one; four exchange row and column.
        half = BLOCK // 2
        zips = [
            ir.Constant(
                ir.VectorType(_I32, BLOCK), [k // 2 + at + k % 2 * BLOCK for k in range(BLOCK)]
            )
            for at in (0, half)
        ]
        for _ in range(BLOCK.bit_length() - 1):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [builder.shuffle_vector(a, b, order) for a, b in pairs for order in zips]
        element = context.get_data_type(target.dtype)
        for k, line in enumerate(rows):
            start, _ = _address(
                context, builder, target, to_array, builder.add(to_top, top.type(k))
            )
            place = _vector_at(builder, start, to_left, element, BLOCK)
            builder.store(convert(builder, line, element), place, align=1)
        return context.get_dummy_value()

    return types.none(source, types.intp, types.intp, target, types.intp, types.intp), generate


@intrinsic
def claim(typing: Any, counter: Any) -> Any:
    """Add one to `counter[0]` atomically, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", data, ir.IntType(64)(1), "monotonic")

    return types.int64(counter), generate


@intrinsic
def trailing_zeros(typing: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate

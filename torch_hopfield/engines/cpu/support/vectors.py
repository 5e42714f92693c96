"""A SIMD value for Numba: one number for each of `WIDTH` samples.

It is an LLVM vector, which the compiler splits into whatever registers the processor has.
Operators work lane by lane; a scalar on the right is cast to the lanes' type.
"""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .simd import convert, pick, splat

WIDTH = 32
EVERYONE = (1 << WIDTH) - 1

_I16, _I32, _I64 = ir.IntType(16), ir.IntType(32), ir.IntType(64)


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, WIDTH))


def _place(context: Any, builder: Any, kind: Any, array: Any, offset: Any, unit: Any = None) -> Any:
    """The address of the lanes that lie `offset` units into an array. The default unit is a row."""
    data = context.make_array(kind)(context, builder, array).data
    row = context.get_value_type(Lanes(kind.dtype))
    start = builder.bitcast(data, (row if unit is None else unit).as_pointer())
    return builder.bitcast(builder.gep(start, [offset]), row.as_pointer())


def _as_lanes(context: Any, builder: Any, value: Any, kind: Any, dtype: Any) -> Any:
    if isinstance(kind, Lanes):
        return value
    return splat(builder, context.cast(builder, value, kind, dtype), WIDTH)


@intrinsic
def load(typing: Any, matrix: Any, row: Any) -> Any:
    """A row of a C-contiguous array, taken as `(rows, WIDTH)`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_place(context, builder, matrix, *arguments), align=1)

    return Lanes(matrix.dtype)(matrix, types.intp), generate


@intrinsic
def store(typing: Any, matrix: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _place(context, builder, matrix, *arguments[:2]), align=1)
        return context.get_dummy_value()

    return types.none(matrix, types.intp, Lanes(matrix.dtype)), generate


@intrinsic
def load_at(typing: Any, matrix: Any, offset: Any) -> Any:
    """As `load`, at an offset in 8-byte words, which x86 addresses without a shift."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(
            _place(context, builder, matrix, arguments[0], arguments[1], _I64), align=1
        )

    return Lanes(matrix.dtype)(matrix, types.intp), generate


@intrinsic
def add_at(typing: Any, matrix: Any, offset: Any, value: Any) -> Any:
    """Add integer lanes to those that `load_at` reads."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        place = _place(context, builder, matrix, arguments[0], arguments[1], _I64)
        builder.store(builder.add(builder.load(place, align=1), arguments[2]), place, align=1)
        return context.get_dummy_value()

    return types.none(matrix, types.intp, Lanes(matrix.dtype)), generate


@intrinsic
def like(typing: Any, model: Any, value: Any) -> Any:
    """`value`, a scalar or lanes, as lanes with the type of `model`: a scalar, array or lanes."""
    dtype = getattr(model, "dtype", model)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = _as_lanes(context, builder, arguments[1], value, dtype)
        return convert(builder, lanes, context.get_value_type(dtype))

    return Lanes(dtype)(model, value), generate


@intrinsic
def where(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    dtype = getattr(no, "dtype", no)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments[1:], (yes, no), strict=True)
        return builder.select(
            arguments[0], *(_as_lanes(context, builder, *p, dtype) for p in pairs)
        )

    return Lanes(dtype)(mask, yes, no), generate


@intrinsic
def to_bits(typing: Any, mask: Any) -> Any:
    """A mask as an integer, with bit k for lane k."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.zext(builder.bitcast(arguments[0], _I32), _I64)

    return types.int64(mask), generate


@intrinsic
def to_mask(typing: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        mask = context.get_value_type(Lanes(types.boolean))
        return builder.bitcast(builder.trunc(arguments[0], _I32), mask)

    return Lanes(types.boolean)(types.int64), generate


@intrinsic
def as_float_bits(typing: Any, value: Any) -> Any:
    """The float32 lanes with the bits of int32 lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(signature.return_type))

    return Lanes(types.float32)(Lanes(types.int32)), generate


@intrinsic
def exp(typing: Any, value: Any) -> Any:
    """The C library's exponential of float64 lanes, one by one."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        form = ir.FunctionType(arguments[0].type, [arguments[0].type])
        function = cgutils.get_or_insert_function(builder.module, form, f"llvm.exp.v{WIDTH}f64")
        return builder.call(function, arguments)

    return Lanes(types.float64)(Lanes(types.float64)), generate


@intrinsic
def gather(typing: Any, vector: Any, places: Any) -> Any:
    """`vector[places]`, for int32 lanes of places."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(vector)(context, builder, arguments[0]).data
        found = ir.Constant(context.get_value_type(signature.return_type), None)
        for lane in map(_I32, range(WIDTH)):
            entry = builder.load(builder.gep(data, [builder.extract_element(arguments[1], lane)]))
            found = builder.insert_element(found, entry, lane)
        return found

    return Lanes(vector.dtype)(vector, Lanes(types.int32)), generate


@intrinsic
def lane_numbers(typing: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(ir.VectorType(_I32, WIDTH), list(range(WIDTH)))

    return Lanes(types.int32)(), generate


def _folding(combine: Any) -> Any:
    """An intrinsic that combines all lanes of floats into one number."""

    @intrinsic
    def fold(typing: Any, lanes: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector = arguments[0]
            while (half := vector.type.count // 2) > 0:
                parts = (pick(builder, vector, range(at, at + half)) for at in (0, half))
                vector = combine(builder, *parts)
            return builder.extract_element(vector, _I32(0))

        return lanes.dtype(lanes), generate

    return fold


lane_sum = _folding(lambda builder, a, b: builder.fadd(a, b))
lane_max = _folding(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))


def _halves(builder: Any, lanes: Any) -> Any:
    return builder.bitcast(lanes, ir.VectorType(_I16, 2 * WIDTH))


@intrinsic
def dot_pairs(typing: Any, pairs: Any, factors: Any) -> Any:
    """`a₀b₀ + a₁b₁` as int32, where each lane and the scalar `factors` hold two int16."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sides = arguments[0], splat(builder, arguments[1], WIDTH)
        products = builder.mul(*(convert(builder, _halves(builder, side), _I32) for side in sides))
        return builder.add(*(pick(builder, products, range(k, 2 * WIDTH, 2)) for k in (0, 1)))

    return Lanes(types.int32)(Lanes(types.int32), types.int32), generate


@intrinsic
def add_to_pairs(typing: Any, pairs: Any, changes: Any, factors: Any) -> Any:
    """`pairs + changes * factors` on both int16 halves of each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sides = *arguments[:2], splat(builder, arguments[2], WIDTH)
        total, change, factor = (_halves(builder, side) for side in sides)
        return builder.bitcast(builder.add(total, builder.mul(change, factor)), arguments[0].type)

    return Lanes(types.int32)(Lanes(types.int32), Lanes(types.int32), types.int32), generate


def _define(function: Any, on_floats: str | None, on_integers: str | None) -> None:
    """Overload an operator with an LLVM instruction, or with a comparison given as its symbol."""

    def name_for(left: Any) -> str:
        return (on_floats if isinstance(left.dtype, types.Float) else on_integers) or ""

    # Unlike an overload, these need no compiling of their own.
    @type_callable(function)
    def _type(context: Any) -> Any:
        def result(left: Any, right: Any) -> Any:
            if isinstance(left, Lanes) and (right == left or isinstance(right, types.Number)):
                return left if name_for(left).isidentifier() else Lanes(types.boolean)
            return None

        return result

    @lower_builtin(function, Lanes, Lanes)
    @lower_builtin(function, Lanes, types.Number)
    def _generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (left, right), name = signature.args, name_for(signature.args[0])
        sides = arguments[0], _as_lanes(context, builder, arguments[1], right, left.dtype)
        if name.isidentifier():
            return getattr(builder, name)(*sides)
        floating = isinstance(left.dtype, types.Float)
        return (builder.fcmp_ordered if floating else builder.icmp_signed)(name, *sides)


_define(operator.add, "fadd", "add")
_define(operator.sub, "fsub", "sub")
_define(operator.mul, "fmul", "mul")
_define(operator.truediv, "fdiv", None)
_define(operator.and_, None, "and_")
_define(operator.or_, None, "or_")
_define(operator.xor, None, "xor")
_define(operator.lshift, None, "shl")
_define(operator.rshift, None, "lshr")
_define(operator.eq, "==", "==")
_define(operator.gt, ">", ">")
_define(operator.ge, ">=", ">=")
_define(operator.lt, "<", "<")

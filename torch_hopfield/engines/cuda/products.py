"""The product of a sum of linear maps with a few states, for the Triton step kernels.

`maps` has a tuple for each map, and `FORMS` a digit in base 16: its form, plus `ENDS_PART` if it is
the last of a term. The weights are read where they lie, in tiles of `TILE` multiply-adds, so no
size needs more registers or shared memory than another. `tl.dot` would need 16 samples, and so
leave most multiprocessors without work.
"""

import triton
import triton.language as tl

# (weight, stride of its inputs, stride of its outputs); (pre, post, rank, first overlap);
# (values,); (values, sources); and (values, sources, starts) for any number of links in each row.
MATRIX, FACTORS, DIAGONAL, INDEX_MAP, LINKS = (tl.constexpr(form) for form in range(5))
ENDS_PART = tl.constexpr(8)
RANK_BLOCK = tl.constexpr(32)


@triton.jit
def _times_matrix(
    weight: tl.tensor,
    input_stride: int,
    output_stride: int,
    vectors: tl.tensor,
    length: int,
    outputs: tl.tensor,
    count: int,
    SUMS: tl.constexpr,
    DEPTH: tl.constexpr,
) -> tl.tensor:
    """`vectors` points at one vector of `length` for each sample. It gives `(samples, outputs)`."""
    sums = tl.zeros((vectors.shape[0], DEPTH, outputs.shape[0]), SUMS)
    columns, wanted = outputs[None, None, :] * output_stride, outputs[None, None, :] < count
    for start in range(0, length, DEPTH):
        inputs = (start + tl.arange(0, DEPTH))[None, :, None]
        values = tl.load(vectors[:, None, None] + inputs, inputs < length, 0)
        weights = tl.load(weight + inputs * input_stride + columns, wanted & (inputs < length), 0)
        sums += values.to(SUMS) * weights.to(SUMS)
    return tl.sum(sums, 1)


@triton.jit
def _store_overlaps(
    factors: "tuple",
    vectors: tl.tensor,
    overlaps: tl.tensor,
    real: tl.tensor,
    size: int,
    TILE: tl.constexpr,
) -> None:
    for start in range(0, factors[2], RANK_BLOCK):
        patterns = start + tl.arange(0, RANK_BLOCK)
        sums = _times_matrix(
            factors[0], 1, size, vectors, size, patterns, factors[2],
            overlaps.dtype.element_ty, TILE // (vectors.shape[0] * RANK_BLOCK),
        )  # fmt: skip
        wanted = real[:, None] & (patterns < factors[2])[None, :]
        tl.store(overlaps[:, None] + factors[3] + patterns[None, :], sums, wanted)


@triton.jit
def find_overlaps(
    maps: "tuple",
    vectors: tl.tensor,
    overlaps: tl.tensor,
    real: tl.tensor,
    size: int,
    FORMS: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """The first half of each low-rank product. It needs all neurons, so it precedes `fields`."""
    for place in tl.static_range(len(maps)):
        if (FORMS >> 4 * place) & 7 == FACTORS:
            _store_overlaps(maps[place], vectors, overlaps, real, size, TILE)
            tl.debug_barrier()


@triton.jit
def _product(
    own: "tuple",
    vectors: tl.tensor,
    overlaps: tl.tensor,
    neurons: tl.tensor,
    size: int,
    FORM: tl.constexpr,
    DEPTH: tl.constexpr,
) -> tl.tensor:
    SUMS: tl.constexpr = overlaps.dtype.element_ty
    if FORM == MATRIX:
        sums = _times_matrix(own[0], own[1], own[2], vectors, size, neurons, size, SUMS, DEPTH)
    elif FORM == FACTORS:
        sums = _times_matrix(own[1], size, 1, overlaps + own[3], own[2], neurons, size, SUMS, DEPTH)
    elif FORM == LINKS:
        first = tl.load(own[2] + neurons, neurons < size, 0).to(tl.int32)
        stop = tl.load(own[2] + neurons + 1, neurons < size, 0).to(tl.int32)
        sums = tl.zeros((vectors.shape[0], neurons.shape[0]), SUMS)
        for step in range(tl.max(stop - first)):
            links = first + step
            sources = tl.load(own[1] + links, links < stop, 0)
            values = tl.load(vectors[:, None] + sources[None, :], (links < stop)[None, :], 0)
            sums += tl.load(own[0] + links, links < stop, 0).to(SUMS)[None, :] * values.to(SUMS)
    else:
        sources = neurons if FORM == DIAGONAL else tl.load(own[1] + neurons, neurons < size, 0)
        values = tl.load(vectors[:, None] + sources[None, :], (neurons < size)[None, :], 0)
        sums = tl.load(own[0] + neurons, neurons < size, 0).to(SUMS)[None, :] * values.to(SUMS)
    return sums


@triton.jit
def fields(
    maps: "tuple",
    factors: tl.tensor,
    vectors: tl.tensor,
    overlaps: tl.tensor,
    neurons: tl.tensor,
    size: int,
    FORMS: tl.constexpr,
    TILE: tl.constexpr,
) -> tl.tensor:
    """`W s` at `neurons`: `(samples, neurons)`. `factors` is that of a `TieKeepingSum`, by rows."""
    field = tl.zeros((vectors.shape[0], neurons.shape[0]), vectors.dtype.element_ty)
    total = tl.zeros(field.shape, overlaps.dtype.element_ty)
    for place in tl.static_range(len(maps)):
        total += _product(
            maps[place], vectors, overlaps, neurons, size,
            (FORMS >> 4 * place) & 7, TILE // (vectors.shape[0] * neurons.shape[0]),
        )  # fmt: skip
        if (FORMS >> 4 * place) & 15 >= ENDS_PART:
            if factors is None:
                field += total.to(field.dtype)
            else:
                divisor = tl.load(factors)
                # Triton's own division of single-precision numbers is approximate.
                total = total / divisor if total.dtype == tl.float64 else tl.div_rn(total, divisor)
                field += total.to(field.dtype) * tl.load(factors + 1).to(field.dtype)
                factors += 2
            total = tl.zeros_like(total)
    return field

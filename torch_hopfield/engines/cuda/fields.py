"""The fields of a block of neurons, and the effect of one flip, for the Triton kernel.

As in the general CPU kernel, dense terms cache every field, low-rank terms cache the overlaps, and
sparse terms read their rows. Sums have the type of the cache.

Each term has a row of `layout` (where its weights, its second array and its cache start, and its
rank, padded to a multiple of `UNROLL`) and of `factors` (its divisor and scale). `FORMS` holds
their kinds as digits in base four.
"""

import triton
import triton.language as tl

DENSE, LOW_RANK, SPARSE = (tl.constexpr(form) for form in range(3))
# Each thread has this many independent loads of its neuron's row in flight. A reduction across the
# threads would cost barriers.
UNROLL = tl.constexpr(8)
PUSH_SHARE = tl.constexpr(128)


@triton.jit
def fields(
    weights: tl.tensor,
    indices: tl.tensor,
    layout: tl.tensor,
    factors: tl.tensor,
    diagonals: tl.tensor,
    cache: tl.tensor,
    state: tl.tensor,
    size: int,
    neurons: tl.tensor,
    old: tl.tensor,
    TERMS: tl.constexpr,
    FORMS: tl.constexpr,
) -> tl.tensor:
    field = tl.zeros_like(old)
    for term in tl.static_range(TERMS):
        own = cache + tl.load(layout + 4 * term + 2)
        if (FORMS >> 2 * term) & 3 == DENSE:
            total = tl.load(own + neurons)
        else:
            values = weights + tl.load(layout + 4 * term)
            total = tl.zeros(old.shape, cache.dtype.element_ty)
            if (FORMS >> 2 * term) & 3 == LOW_RANK:
                rank = tl.load(layout + 4 * term + 3)
                for start in range(0, rank, UNROLL):
                    for step in tl.static_range(UNROLL):
                        at = start + step
                        total += tl.load(values + neurons * rank + at) * tl.load(own + at)
                total -= tl.load(diagonals + term * size + neurons) * old
                divisor = tl.load(factors + 2 * term)
                # Triton's own division of single-precision numbers is approximate.
                total = total / divisor if total.dtype == tl.float64 else tl.div_rn(total, divisor)
            else:
                starts = indices + tl.load(layout + 4 * term + 1)
                first, stop = tl.load(starts + neurons), tl.load(starts + neurons + 1)
                for start in range(0, tl.max(stop - first), UNROLL):
                    for step in tl.static_range(UNROLL):
                        link = first + start + step
                        source = tl.load(starts + size + 1 + link, link < stop, 0)
                        weight = tl.load(values + link, link < stop, 0).to(total.dtype)
                        total += weight * tl.load(state + source, link < stop, 0)
        field += total.to(old.dtype) * tl.load(factors + 2 * term + 1).to(old.dtype)
    return field


@triton.jit
def push(
    weights: tl.tensor,
    layout: tl.tensor,
    cache: tl.tensor,
    neuron: tl.tensor,
    change: tl.tensor,
    TERMS: tl.constexpr,
    FORMS: tl.constexpr,
) -> None:
    for term in tl.static_range(TERMS):
        if (FORMS >> 2 * term) & 3 != SPARSE:
            own, length = cache + tl.load(layout + 4 * term + 2), tl.load(layout + 4 * term + 3)
            column = weights + tl.load(layout + 4 * term + 1) + neuron * length
            for start in range(0, length, PUSH_SHARE):
                at = start + tl.arange(0, PUSH_SHARE)
                sent = change * tl.load(column + at, at < length, 0)
                tl.store(own + at, tl.load(own + at, at < length, 0) + sent, at < length)

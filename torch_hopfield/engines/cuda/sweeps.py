"""The Triton sweep kernel. One warp carries one sample through many sweeps.

Most visits change nothing, so its threads try a block of visits at once, each as if it came next.
That is right up to the first flip. The flip is applied, and the next block starts just after it.
Only a flip writes to memory, so only a flip needs a barrier.
"""

from types import FunctionType

import triton
import triton.language as tl

from ...run import stopping
from .decisions import look_up, switch, uniform
from .fields import fields, push

RUNNING = tl.constexpr(stopping.RUNNING)

# Triton compiles only functions whose globals hold its language.
next_status = triton.jit(FunctionType(stopping.next_status.__code__, vars(stopping) | {"tl": tl}))


@triton.jit
def _differs(new: tl.tensor, old: tl.tensor, tol: tl.tensor) -> tl.tensor:
    return tl.abs(new - old) > tol * tl.maximum(tl.abs(old), 1.0)


# Triton would compile anew whenever an integer becomes 1 or a multiple of 16, or ceases to be, and
# whenever the alignment of a slice changes.
UNSPECIALISED = [
    *("size", "sweeps", "visits", "first_stop", "verify", "drives"),
    *(f"{name}_stride" for name in ("order", "sample", "step", "drive", "clamp", "cache")),
]


@triton.jit(do_not_specialize=UNSPECIALISED)
def advance(
    states: tl.tensor,
    statuses: tl.tensor,
    steps: tl.tensor,
    sample_keys: tl.tensor,
    sample_betas: tl.tensor,
    drives: tl.tensor,
    clamp: tl.tensor,
    step_stride: int,
    drive_stride: int,
    clamp_stride: int,
    weights: tl.tensor,
    indices: tl.tensor,
    layout: tl.tensor,
    factors: tl.tensor,
    diagonals: tl.tensor,
    caches: tl.tensor,
    cache_stride: int,
    size: int,
    groups: tl.tensor,
    codes: tl.tensor,
    numbers: tl.tensor,
    tol: float,
    orders: tl.tensor,
    order_stride: int,
    sample_stride: int,
    betas: tl.tensor,
    step_keys: tl.tensor,
    sweeps: int,
    visits: int,
    first_stop: int,
    verify: int,
    TERMS: tl.constexpr,
    FORMS: tl.constexpr,
    WIDTH: tl.constexpr,
    LOW_LEVEL: tl.constexpr,
    HIGH_LEVEL: tl.constexpr,
    THRESHOLD: tl.constexpr,
    TIE: tl.constexpr,
    RANDOM_TIES: tl.constexpr,
    NO_CHANGE_IS_FIXED_POINT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Run `sweeps` sweeps; with `verify`, only look for a fixed point.

    A `WIDTH` of 0 stands for two-level neurons that are all alike. To check for a fixed point, a
    sweep goes through the neurons in order, once for each way that a tie can fall, and ends at a
    move.
    """
    sample, lane = tl.program_id(0).to(tl.int64), tl.arange(0, BLOCK)
    state, cache = states + sample * size, caches + sample * cache_stride
    drives, clamp = drives + sample * drive_stride, clamp + sample * clamp_stride
    status, key = tl.load(statuses + sample), tl.load(sample_keys + sample)
    taken, sweep, checking = tl.load(steps + sample), tl.zeros((), tl.int32), verify != 0
    while (sweep < sweeps) & (status == RUNNING):
        order = orders + sweep.to(tl.int64) * order_stride + sample * sample_stride
        drive, step_key = drives + sweep.to(tl.int64) * step_stride, step_keys + 2 * sweep
        beta = tl.where(checking, 0.0, tl.load(betas + sweep) * tl.load(sample_betas + sample))
        low, high = tl.load(step_key), tl.load(step_key + 1)
        length = tl.where(checking, size * (1 + RANDOM_TIES), visits)
        position, moved, broken = tl.zeros((), tl.int32), sweep < 0, sweep < 0
        while position < length:
            at = position + lane
            listed = tl.load(order + at, at < tl.where(checking, 0, length), 0)
            neurons = tl.where(checking, at % size, listed).to(tl.int64)
            old, free = tl.load(state + neurons), (at < length) & (tl.load(clamp + neurons) == 0)
            field = tl.load(drive + neurons) + fields(
                weights, indices, layout, factors, diagonals, cache, state, size, neurons, old,
                TERMS, FORMS,
            )  # fmt: skip
            chance = tl.where(checking, (at >= size).to(tl.float32), uniform(key, low, high, at))
            if WIDTH == 0:
                new = switch(field, old, beta, chance, LOW_LEVEL, HIGH_LEVEL, THRESHOLD, TIE)
            else:
                group = tl.load(groups + neurons)
                rule = numbers + (1 + 2 * WIDTH) * group
                new = look_up(field, old, beta, chance, codes + 3 * group, rule, WIDTH)
            overflows, far = (tl.abs(field) < float("inf")) == 0, _differs(new, old, tol)
            stops = free & (overflows | tl.where(checking, far, new != old))
            # One reduction finds the first visit that stops the block, and what stops it.
            event = tl.min(tl.where(stops, 4 * lane + 2 * overflows + far, 4 * BLOCK))
            first = event // 4
            moved, broken = moved | (event % 2 == 1), event % 4 >= 2
            position += tl.minimum(first + 1, BLOCK)
            if broken | (checking & moved):
                position = length
            elif first < BLOCK:
                neuron = tl.sum(tl.where(lane == first, neurons, 0))
                value = tl.sum(tl.where(lane == first, new, 0))
                change = value.to(cache.dtype.element_ty) - tl.load(state + neuron)
                tl.debug_barrier()  # before a flip
                tl.store(state + neuron, value)
                push(weights, layout, cache, neuron, change, TERMS, FORMS)
                tl.debug_barrier()  # after a flip
        unchanged = (sweep >= first_stop) & (moved == 0) & (broken == 0)
        taken += tl.where(checking, 0, 1)
        if unchanged & (checking == 0) & (NO_CHANGE_IS_FIXED_POINT == 0):
            checking = unchanged
        else:
            status = next_status(broken.to(tl.int64), unchanged.to(tl.int64), status)
            sweep, checking = sweep + 1, verify != 0
    tl.debug_barrier()  # at the end
    tl.store(statuses + sample, status)
    tl.store(steps + sample, taken)

"""The Triton kernels for Synchronous and Euler steps, forward and backward.

A program carries its `SAMPLES` through all steps, so programs never wait for each other. States
pass from step to step through memory, `BLOCK` neurons at a time, with a barrier after each step.

A tensor that may be shared by steps or by samples comes as `(tensor, step stride, sample stride)`.
A real number comes as the bits of a double, since Triton would round it to single precision.
"""

import triton
import triton.language as tl

from ...run import stopping
from .decisions import (
    LEVELS,
    RANDOM,
    activate,
    exceeds,
    inverse,
    sigmoid,
    step_key,
    uniform,
)
from .products import fields, find_overlaps

FORMS = "synchronous", "rate", "potential"
SYNCHRONOUS, RATE, POTENTIAL = (tl.constexpr(place) for place in range(len(FORMS)))
RUNNING, RESTING = tl.constexpr(stopping.RUNNING), tl.constexpr(stopping.RESTING)
CYCLING, FAILED = tl.constexpr(stopping.CYCLING), tl.constexpr(stopping.FAILED)
DIVERGENCE_LIMIT = tl.constexpr(stopping.DIVERGENCE_LIMIT)

# Triton would compile anew whenever an integer becomes 1 or a multiple of 16, or ceases to be. That
# is wanted for the size alone, since aligned rows load faster.
UNSPECIALISED = [
    *("batch", "total", "slots", "rank", "first_step", "first_zero", "first_stop", "first_cycle"),
    *("rate", "tol", "low", "high", "threshold", "clamp_stride"),
]


@triton.jit
def _number(bits: int, DTYPE: tl.constexpr) -> tl.tensor:
    return tl.cast(bits, tl.int64).to(tl.float64, bitcast=True).to(DTYPE)


@triton.jit
def _rows(shared: "tuple", step: tl.tensor, samples: tl.tensor) -> tl.tensor:
    return shared[0] + step.to(tl.int64) * shared[1] + samples * shared[2]


@triton.jit
def _relative_change(new: tl.tensor, old: tl.tensor) -> tl.tensor:
    """Infinite in place of NaN, which a maximum would drop."""
    change = tl.abs(new - old) / tl.maximum(tl.abs(old), 1.0)
    return tl.where(change == change, change, float("inf"))


@triton.jit(do_not_specialize=UNSPECIALISED)
def forward(
    states: tl.tensor,
    others: tl.tensor,
    statuses: tl.tensor,
    steps: tl.tensor,
    overlaps: tl.tensor,
    maps: "tuple",
    factors: tl.tensor,
    drives: "tuple",
    temperatures: "tuple",
    kicks: tl.tensor,
    seed: tl.tensor,
    lengths: tl.tensor,
    clamp: tl.tensor,
    clamp_stride: int,
    size: int,
    batch: int,
    rank: int,
    total: int,
    slots: int,
    first_step: int,
    first_zero: int,
    first_stop: int,
    first_cycle: int,
    rate: int,
    tol: int,
    low: int,
    high: int,
    threshold: int,
    FORM: tl.constexpr,
    KIND: tl.constexpr,
    TIE: tl.constexpr,
    FORGETS: tl.constexpr,
    BOUNDED: tl.constexpr,
    MAP_FORMS: tl.constexpr,
    SAMPLES: tl.constexpr,
    BLOCK: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """Write state t to `states[t % slots]`, and to `others` its potential, or in rate form `g(h)`.

    Each pass computes the field of state t, which also shows whether that state is at rest. So a
    sample takes one pass more than it takes steps. `low` and `high` are the two levels, or the
    ends of g's range. `kicks` is the noise of the rate form.
    """
    DTYPE: tl.constexpr = states.dtype.element_ty
    numbers = tl.program_id(0) * SAMPLES + tl.arange(0, SAMPLES)
    real, samples = numbers < batch, tl.minimum(numbers, batch - 1).to(tl.int64)
    share, near = _number(rate, DTYPE), _number(tol, DTYPE)
    least, most, bar = _number(low, DTYPE), _number(high, DTYPE), _number(threshold, DTYPE)
    own_overlaps, entries = overlaps + samples * rank, tl.cast(batch, tl.int64) * size
    ends = tl.zeros_like(numbers) + total if lengths is None else tl.load(lengths + samples)
    # `status` is what the last step suggests, until the pass after it has verified that.
    status, taken = tl.zeros_like(numbers), tl.zeros_like(numbers)
    # While a sample is active, `taken` is the step. The interpreter cannot broadcast a boolean.
    never_hot, ends_cold = taken == first_zero, taken + first_zero < total
    active, step, going = real, tl.zeros((), tl.int32), total >= 0
    while going:
        now, after = step % slots * entries, (step + 1) % slots * entries
        before, inputs = (step + slots - 1) % slots * entries, tl.minimum(step, total - 1)
        moving = active & (taken < ends) & ((status == RUNNING) | (taken <= first_stop))
        find_overlaps(
            maps, states + now + samples * size, own_overlaps, real, size, MAP_FORMS, TILE
        )
        if temperatures is not None:
            heat = tl.load(_rows(temperatures, inputs, samples))[:, None]
        # The largest change that an update at T = 0 would make, and that since the step before.
        moved, returned = tl.zeros((SAMPLES, BLOCK), DTYPE), tl.zeros((SAMPLES, BLOCK), DTYPE)
        broken = moved > 0
        for start in range(0, size, BLOCK):
            neurons = start + tl.arange(0, BLOCK)
            places, exists = samples[:, None] * size + neurons[None, :], (neurons < size)[None, :]
            field = fields(
                maps, factors, states + now + samples * size, own_overlaps, neurons, size,
                MAP_FORMS, TILE,
            )  # fmt: skip
            if drives is not None:
                field += tl.load(_rows(drives, inputs, samples)[:, None] + neurons, exists, 0)
            old, free = tl.load(states + now + places, exists, 0), exists
            if clamp is not None:
                free = tl.load(clamp + samples[:, None] * clamp_stride + neurons, exists, 1) == 0
            written = exists & moving[:, None]
            if KIND == LEVELS:
                chance = tl.zeros_like(field)
                if seed is not None:
                    sample_keys, first_half, second_half = step_key(
                        seed, first_step + step, samples
                    )
                    chance = uniform(
                        sample_keys[:, None], first_half, second_half, neurons[None, :]
                    )
                above = exceeds(
                    field, bar, old + old >= least + most, tl.full(old.shape, TIE, tl.int32), chance
                )
                new = tl.where(above, most, least)
                change = (new != old).to(DTYPE)
                if TIE == RANDOM:
                    change += (field == bar).to(DTYPE)
                if temperatures is not None:
                    odds = (field - bar) * ((most - least) / tl.maximum(heat, 1e-30))
                    new = tl.where(heat > 0, tl.where(chance < sigmoid(odds), most, least), new)
            else:
                new = activate(field, KIND)
                change = _relative_change(new, old)
            variable = new
            if FORM == RATE:
                tl.store(others + now + places, new, written)
                new = old + share * (new - old)
                if kicks is not None:  # noqa: SIM102 (the first test is made by the compiler)
                    if step < first_zero:
                        new += tl.load(kicks + step * entries + places, exists, 0)
                        new = tl.where(new < least, least, tl.where(new > most, most, new))
                variable = new
            if FORM == POTENTIAL:
                potential = tl.load(others + now + places, exists, 0)
                variable = tl.where(free, potential + share * (field - potential), potential)
                new = activate(variable, KIND)
            new = tl.where(free, new, old)
            if FORM == POTENTIAL:
                kept = inverse(new, tl.where(free, variable, float("nan")), KIND)
                tl.store(others + after + places, kept if FORGETS else variable, written)
            tl.store(states + after + places, new, written)
            moved = tl.maximum(moved, tl.where(free, change, 0))
            if FORM == SYNCHRONOUS:  # noqa: SIM102
                if (step >= first_cycle) & (step >= first_stop):
                    older = tl.load(states + before + places, exists, 0)
                    returned = tl.maximum(returned, tl.where(free, _relative_change(new, older), 0))
            broken |= exists & ((tl.abs(field) < float("inf")) == 0)
            if not BOUNDED:
                broken |= written & free & ((tl.abs(variable) < DIVERGENCE_LIMIT) == 0)
        largest, failed = tl.max(moved, 1), tl.max(broken.to(tl.int32), 1) > 0
        rests = (largest <= near) & (failed == 0)
        if FORM == SYNCHRONOUS:
            cycles = (tl.max(returned, 1) <= near) & (largest * largest > near)
            found = tl.where(rests, RESTING, tl.where(cycles & (taken >= first_cycle), CYCLING, 0))
            failed &= moving
        else:
            # An integrator stops in the state whose own field shows that it rests.
            moving &= (rests == 0) | (taken <= first_stop)
            found = tl.zeros_like(status)
        verified = rests & ends_cold & (never_hot | (taken > first_zero))
        if lengths is not None:
            verified &= never_hot | (taken == total)
        last = tl.where(verified, RESTING, status & CYCLING)
        new_status = tl.where(moving, tl.where(taken >= first_stop, found, RUNNING), last)
        status = tl.where(active, tl.where(failed | (status == FAILED), FAILED, new_status), status)
        taken, active, step = taken + moving.to(tl.int32), moving, step + 1
        going = tl.max(active.to(tl.int32)) > 0
        tl.debug_barrier()
    tl.store(statuses + samples, status, real)
    tl.store(steps + samples, taken, real)


@triton.jit(do_not_specialize=UNSPECIALISED)
def backward(
    slopes: tl.tensor,
    by_state: tl.tensor,
    by_potential: tl.tensor,
    by_states: tl.tensor,
    by_potentials: tl.tensor,
    unconfined: tl.tensor,
    overlaps: tl.tensor,
    maps: "tuple",
    clamp: tl.tensor,
    clamp_stride: int,
    size: int,
    batch: int,
    rank: int,
    total: int,
    rate: int,
    FORM: tl.constexpr,
    MAP_FORMS: tl.constexpr,
    SAMPLES: tl.constexpr,
    BLOCK: tl.constexpr,
    TILE: tl.constexpr,
) -> None:
    """The loop of `backprop._backwards`, for transposed `maps`.

    Each step's slopes become the gradient of its field. `by_state` and `by_potential` come as the
    gradients of the last state and potential, and leave as those of the first.
    """
    DTYPE: tl.constexpr = slopes.dtype.element_ty
    numbers = tl.program_id(0) * SAMPLES + tl.arange(0, SAMPLES)
    real, samples = numbers < batch, tl.minimum(numbers, batch - 1).to(tl.int64)
    share, entries = _number(rate, DTYPE), tl.cast(batch, tl.int64) * size
    own_overlaps = overlaps + samples * rank
    for done in range(total + 1):
        state = total - done
        later = slopes + state * entries + samples * size
        stepping = (tl.zeros_like(numbers) < state)[:, None]
        if done > 0:
            find_overlaps(maps, later, own_overlaps, real, size, MAP_FORMS, TILE)
        for start in range(0, size, BLOCK):
            neurons = start + tl.arange(0, BLOCK)
            places = samples[:, None] * size + neurons[None, :]
            exists = real[:, None] & (neurons < size)[None, :]
            gradient, free = tl.load(by_state + places, exists, 0), exists
            if done > 0:
                gradient += fields(maps, None, later, own_overlaps, neurons, size, MAP_FORMS, TILE)
            if by_states is not None:
                gradient += tl.load(by_states + state * entries + places, exists, 0)
            if clamp is not None:
                free = tl.load(clamp + samples[:, None] * clamp_stride + neurons, exists, 1) == 0
            step, stepped = (state - 1) * entries + places, exists & stepping
            if unconfined is not None:
                gradient *= tl.load(unconfined + step, stepped, 1).to(DTYPE)
            field = tl.load(slopes + step, stepped, 0) * gradient
            moves = free & stepping
            lasting = 1 - share
            if FORM == POTENTIAL:
                carried = tl.load(by_potential + places, exists, 0)
                if by_potentials is not None:
                    carried += tl.load(by_potentials + state * entries + places, exists, 0)
                field += share * carried
                # The slopes come times the rate.
                carried = tl.where(moves, field * (lasting / share), carried)
                lasting = tl.zeros_like(share)
            # Threads may hold copies of an entry, and all must have read it before one writes it.
            tl.debug_barrier()
            if FORM == POTENTIAL:
                tl.store(by_potential + places, carried, exists)
            tl.store(slopes + step, tl.where(free, field, 0), stepped)
            tl.store(by_state + places, tl.where(moves, lasting * gradient, gradient), exists)
        tl.debug_barrier()

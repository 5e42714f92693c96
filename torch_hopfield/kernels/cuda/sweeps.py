"""The Triton sweep kernel. One program carries one sample through many sweeps.

It mirrors the general CPU kernel: dense terms cache every field, low-rank terms cache the overlaps,
sparse terms read their row, and all sums are in double precision. Every thread of a program follows
the same scalars, and only a change writes to memory, between two barriers.

Each term has a row of `layout` (where its weights, its second array and its cache start, and its
rank) and of `factors` (its divisor and scale). `FORMS` holds their kinds as digits in base four.
"""

import triton
import triton.language as tl

from ...plan.job import Status
from ...plan.responses import Kind, Tie
from .. import noise

DENSE, LOW_RANK, SPARSE = (tl.constexpr(form) for form in range(3))

RUNNING, CONVERGED, OVERFLOWED = (tl.constexpr(int(status)) for status in Status)
LEVELS, TANH, SIGMOID, RELU, _ = (tl.constexpr(int(kind)) for kind in Kind)
KEEP, HIGH, _, RANDOM = (tl.constexpr(int(tie)) for tie in Tie)
FIRST_MULTIPLIER = tl.constexpr(noise.FIRST_MULTIPLIER)
SECOND_MULTIPLIER = tl.constexpr(noise.SECOND_MULTIPLIER)
SPARE_BITS = tl.constexpr(32 - noise.UNIFORM_BITS)
UNIFORM_STEP = tl.constexpr(0.5**noise.UNIFORM_BITS)


@triton.jit
def _mix(key: tl.tensor) -> tl.tensor:
    bits = key & 0xFFFFFFFF
    bits = ((bits ^ (bits >> 16)) * FIRST_MULTIPLIER) & 0xFFFFFFFF
    bits = ((bits ^ (bits >> 15)) * SECOND_MULTIPLIER) & 0xFFFFFFFF
    return bits ^ (bits >> 15)


@triton.jit
def _field(
    couplings: tl.tuple,
    state: tl.tensor,
    neuron: tl.tensor,
    TERMS: tl.constexpr,
    FORMS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tensor:
    weights, indices, layout, factors, diagonals, cache, size = couplings
    field = tl.zeros((), state.dtype.element_ty)
    for term in tl.static_range(TERMS):
        own = cache + tl.load(layout + 4 * term + 2)
        if (FORMS >> 2 * term) & 3 == DENSE:
            total = tl.load(own + neuron)
        else:
            values, sums = weights + tl.load(layout + 4 * term), tl.zeros((BLOCK,), tl.float64)
            if (FORMS >> 2 * term) & 3 == LOW_RANK:
                rank = tl.load(layout + 4 * term + 3)
                for start in range(0, rank, BLOCK):
                    at = start + tl.arange(0, BLOCK)
                    post = tl.load(values + neuron * rank + at, at < rank, 0).to(tl.float64)
                    sums += post * tl.load(own + at, at < rank, 0)
                itself = tl.load(diagonals + term * size + neuron) * tl.load(state + neuron)
                total = tl.sum(sums) - itself
            else:
                starts = indices + tl.load(layout + 4 * term + 1)
                stop = tl.load(starts + neuron + 1)
                for start in range(tl.load(starts + neuron), stop, BLOCK):
                    at = start + tl.arange(0, BLOCK)
                    sent = tl.load(
                        state + tl.load(starts + size + 1 + at, at < stop, 0), at < stop, 0
                    )
                    sums += tl.load(values + at, at < stop, 0).to(tl.float64) * sent
                total = tl.sum(sums)
        rounded = (total / tl.load(factors + 2 * term)).to(field.dtype)
        field += rounded * tl.load(factors + 2 * term + 1).to(field.dtype)
    return field


@triton.jit
def _push(
    couplings: tl.tuple,
    neuron: tl.tensor,
    change: tl.tensor,
    TERMS: tl.constexpr,
    FORMS: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    weights, _, layout, _, _, cache, _ = couplings
    for term in tl.static_range(TERMS):
        if (FORMS >> 2 * term) & 3 != SPARSE:
            own, length = cache + tl.load(layout + 4 * term + 2), tl.load(layout + 4 * term + 3)
            column = weights + tl.load(layout + 4 * term + 1) + neuron * length
            for start in range(0, length, BLOCK):
                at = start + tl.arange(0, BLOCK)
                sent = change * tl.load(column + at, at < length, 0).to(tl.float64)
                tl.store(own + at, tl.load(own + at, at < length, 0) + sent, at < length)


@triton.jit
def _respond(
    rule: tl.tuple, neuron: tl.tensor, field: tl.tensor, old: tl.tensor, heads: tl.tensor
) -> tl.tensor:
    groups, kinds, ties, counts, gains, levels, thresholds, width = rule
    group = tl.load(groups + neuron)
    kind, tie = tl.load(kinds + group), tl.load(ties + group)
    new = tl.load(levels + group * width)
    if kind == LEVELS:
        for rung in range(group * width, group * width + tl.load(counts + group) - 1):
            low, high = tl.load(levels + rung), tl.load(levels + rung + 1)
            upward = tl.where(
                tie == KEEP, old + old >= low + high, (tie == HIGH) | ((tie == RANDOM) & heads)
            )
            threshold = tl.load(thresholds + rung)
            new = tl.where((field > threshold) | ((field == threshold) & upward), high, new)
    else:
        argument = (tl.load(gains + group) * field).to(tl.float64)
        decay = tl.exp(-tl.abs(argument) * tl.where(kind == TANH, 2.0, 1.0))
        tanh = tl.where(argument < 0, decay - 1, 1 - decay) / (1 + decay)
        sigmoid = tl.where(argument < 0, decay, 1.0) / (1 + decay)
        clipped = tl.where(
            kind == RELU, tl.maximum(argument, 0.0), tl.minimum(tl.maximum(argument, -1.0), 1.0)
        )
        new = tl.where(kind == TANH, tanh, tl.where(kind == SIGMOID, sigmoid, clipped)).to(
            old.dtype
        )
    return new


@triton.jit
def _draw(
    rule: tl.tuple, neuron: tl.tensor, field: tl.tensor, beta: tl.tensor, chance: tl.tensor
) -> tl.tensor:
    """Climb the levels, each time with the chance of the new level among all so far."""
    groups, _, _, counts, _, levels, thresholds, width = rule
    first = tl.load(groups + neuron) * width
    new, surplus = tl.load(levels + first), tl.zeros((), tl.float64)
    for rung in range(first, first + tl.load(counts + first // width) - 1):
        low, high = tl.load(levels + rung), tl.load(levels + rung + 1)
        odds = (field - tl.load(thresholds + rung)).to(tl.float64) * (high - low) * beta - surplus
        decay = tl.exp(-tl.abs(odds))
        share = tl.where(odds < 0, decay, 1.0) / (1 + decay)
        # `surplus` is the log of the weight of all levels so far over that of the highest.
        surplus = tl.maximum(-odds, 0.0) + tl.log(1 + decay)
        climbs = chance < share
        new = tl.where(climbs, high, new)
        # What is left of the noise is uniform again.
        chance = tl.where(climbs, chance, chance - share) / tl.where(climbs, share, 1 - share)
    return new


@triton.jit
def _differs(new: tl.tensor, old: tl.tensor, tol: tl.tensor) -> tl.tensor:
    return tl.abs(new - old) > tol * tl.maximum(tl.abs(old), 1.0)


@triton.jit(do_not_specialize=["size", "width", "sweeps", "visits", "first_cold", "verify"])
def advance(
    states: tl.tensor,
    statuses: tl.tensor,
    steps: tl.tensor,
    sample_keys: tl.tensor,
    drive: tl.tensor,
    clamp: tl.tensor,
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
    kinds: tl.tensor,
    ties: tl.tensor,
    counts: tl.tensor,
    gains: tl.tensor,
    levels: tl.tensor,
    thresholds: tl.tensor,
    width: int,
    tol: float,
    orders: tl.tensor,
    betas: tl.tensor,
    step_keys: tl.tensor,
    sweeps: int,
    visits: int,
    first_cold: int,
    verify: int,
    TERMS: tl.constexpr,
    FORMS: tl.constexpr,
    QUIET_SWEEP_PROVES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Run `sweeps` sweeps. With `verify` and no visits, only look for a fixed point."""
    sample = tl.program_id(0).to(tl.int64)
    state, cache = states + sample * size, caches + sample * cache_stride
    drive, clamp = drive + sample * drive_stride, clamp + sample * clamp_stride
    couplings = weights, indices, layout, factors, diagonals, cache, size
    rule = groups, kinds, ties, counts, gains, levels, thresholds, width
    status, key = tl.load(statuses + sample), tl.load(sample_keys + sample)
    taken, sweep = tl.load(steps + sample), tl.zeros((), tl.int64)
    while (sweep < sweeps) & (status == RUNNING):
        beta, step_key, moved = tl.load(betas + sweep), tl.load(step_keys + sweep), sweep < 0
        for visit in range(visits):
            neuron = tl.load(orders + sweep * visits + visit).to(tl.int64)
            if tl.load(clamp + neuron) == 0:
                old = tl.load(state + neuron)
                field = _field(couplings, state, neuron, TERMS, FORMS, BLOCK) + tl.load(
                    drive + neuron
                )
                bits = _mix(_mix(step_key + visit) ^ key) >> SPARE_BITS
                chance = (bits.to(tl.float64) + 0.5) * UNIFORM_STEP
                if beta > 0:
                    new = _draw(rule, neuron, field, beta, chance)
                else:
                    new = _respond(rule, neuron, field, old, chance < 0.5)
                status = tl.where(tl.abs(field) < float("inf"), status, OVERFLOWED)
                if (new != old) & (status == RUNNING):
                    tl.debug_barrier()
                    tl.store(state + neuron, new)
                    _push(couplings, neuron, new.to(tl.float64) - old, TERMS, FORMS, BLOCK)
                    tl.debug_barrier()
                    moved |= _differs(new, old, tol)
        rests = (sweep >= first_cold) & (moved == 0) & (status == RUNNING)
        checked = tl.where((verify == 0) & QUIET_SWEEP_PROVES, size, 0).to(tl.int64)
        while rests & (checked < size):
            activity = tl.load(state + checked)
            push = _field(couplings, state, checked, TERMS, FORMS, BLOCK) + tl.load(drive + checked)
            heads = _differs(_respond(rule, checked, push, activity, rests), activity, tol)
            tails = _differs(_respond(rule, checked, push, activity, moved), activity, tol)
            rests = (tl.load(clamp + checked) != 0) | ((heads | tails) == 0)
            checked += 1
        status = tl.where(rests, CONVERGED, status)
        taken += 1 - verify
        sweep += 1
    tl.debug_barrier()
    tl.store(statuses + sample, status)
    tl.store(steps + sample, taken)

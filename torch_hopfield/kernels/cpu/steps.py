"""The CPU loop for synchronous and Euler steps, on 32 samples at once.

As in `lane_sweeps`, each sample of such a *tile* has one *lane* of the vector instructions. A
thread carries a tile through many steps. It computes the field for a *strip* of neurons at a time,
and uses it while it is still in the processor's cache. A set of samples is an integer, with bit k
for lane k.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...plan.responses import Kind
from ...plan.stopping import CYCLING, DIVERGENCE_LIMIT, FAILED, RESTING, RUNNING
from . import lane_math
from .arrays import transpose_into
from .decisions import inverse_temperature, mix
from .jit import inline, kernel
from .lane_math import activate, magnitude
from .lane_sweeps import EVERYONE, free_lanes, running_lanes, settle
from .lanes import WIDTH, like, load, store, to_bits, to_mask, where
from .products import ROWS, multiply
from .simd import claim

STRIP = 8 * ROWS
DENSE, LOW_RANK, SPARSE = range(3)
SIMULTANEOUS, POTENTIAL, RATE = range(3)

_LEVELS = int(Kind.LEVELS)
# Multiplying by this overflows exactly those values that are past the divergence limit.
_OVERFLOWING = float(np.finfo(np.float32).max) / DIVERGENCE_LIMIT


class Terms(NamedTuple):
    """At most one term of each form, added in the order of `forms`. Unused arrays are empty.

    A divisor of −x means: multiply by x. That is faster, and is used where it rounds no differently
    or no tie can arise.
    """

    forms: np.ndarray
    divisors: np.ndarray
    scales: np.ndarray
    dense: np.ndarray
    pre: np.ndarray
    post: np.ndarray
    diagonal: np.ndarray
    starts: np.ndarray
    sources: np.ndarray
    values: np.ndarray


class Motion(NamedTuple):
    """The neurons and the schedule. `rate` is dt / τ.

    A *rung* is the gap between two adjacent levels. A discrete neuron ends above rung k if its
    field exceeds `bars[k, 0]`, or `bars[k, 1]` if it is nearer the upper level already; the two
    differ by the rule for ties. `low`, `high` and `threshold` describe the first rung.
    """

    kind: int
    gain: float
    levels: np.ndarray
    bars: np.ndarray
    low: np.floating
    high: np.floating
    threshold: np.floating
    form: int
    tau: float
    rate: float
    tol: float


class Batch(NamedTuple):
    """`earlier` is the state before the last step, or for the potential form the potential."""

    state: np.ndarray
    earlier: np.ndarray
    drive: np.ndarray
    status: np.ndarray
    steps: np.ndarray


class Span(NamedTuple):
    """The steps of one call. `first_stop` and `first_cold` count from the first of these steps."""

    temperatures: np.ndarray
    keys: np.ndarray
    first_stop: int
    first_cold: int


class Room(NamedTuple):
    """A thread's own arrays, each `(rows, WIDTH)`. All but `field` are of the type of the sums."""

    first: np.ndarray
    second: np.ndarray
    potential: np.ndarray
    overlaps: np.ndarray
    sums: np.ndarray
    field: np.ndarray


@inline
def _fill_field(terms: Any, room: Any, state: Any, top: int, count: int) -> None:
    for term in range(len(terms.forms)):
        form, divisor, scale = terms.forms[term], terms.divisors[term], terms.scales[term]
        if form != SPARSE:
            left, right = (terms.dense, state) if form == DENSE else (terms.post, room.overlaps)
            multiply(left, top, count, right, room.sums)
        for row in range(count):
            neuron = np.uintp(top + row)
            if form == SPARSE:
                total = like(state, 0)
                for link in range(terms.starts[neuron], terms.starts[neuron + np.uintp(1)]):
                    total = total + load(state, terms.sources[link]) * terms.values[link]
            else:
                total = load(room.sums, row)
            if form == LOW_RANK:
                total = total - load(state, top + row) * terms.diagonal[neuron]
            field = like(room.field, total * -divisor if divisor < 0 else total / divisor) * scale
            store(room.field, row, field + load(room.field, row) if term else field)


@inline
def _respond(motion: Any, field: Any, old: Any) -> Any:
    """The response at zero temperature."""
    if motion.kind != _LEVELS:
        return activate(motion.kind, field * (motion.tau * motion.gain))
    new = like(old, motion.low)
    for rung in range(len(motion.bars)):
        low, high = motion.levels[rung], motion.levels[rung + 1]
        bar = where(old >= (low + high) / 2, motion.bars[rung, 1], motion.bars[rung, 0])
        new = where(field > bar, high, new)
    return new


@inline
def _beyond(new: Any, old: Any, tol: float) -> int:
    """The lanes that differ by more than the relative tolerance."""
    size = magnitude(old)
    return EVERYONE & ~to_bits(where(size > 1, size, like(size, 1)) * tol >= magnitude(new - old))


@inline
def _step(
    terms: Any,
    motion: Any,
    batch: Any,
    tiles: Any,
    tile: int,
    room: Any,
    state: Any,
    other: Any,
    beta: float,
    key: int,
    judged: int,
    moving: int,
) -> tuple[int, int, int]:
    """Step the `moving` samples from `state` into `other`. If there are none, only judge.

    It returns three sets of samples: those that diverged, those of the `judged` whose `state` is at
    rest, and those of the `judged` that return to what `other` held. The last two comparisons stop
    once they have failed for every sample.
    """
    multiply(terms.pre, 0, len(terms.pre), state, room.overlaps)
    resting, returning = judged, judged if motion.form == SIMULTANEOUS and moving else 0
    striding, poison, keys = 0, like(room.field, 0), load(tiles.keys, tile)
    for top in range(0, len(state), STRIP):
        count = min(STRIP, len(state) - top)
        _fill_field(terms, room, state, top, count)
        for neuron in range(top, top + count):
            field, old = load(room.field, neuron - top), like(poison, load(state, neuron))
            if len(tiles.drive):
                field = field + load(tiles.drive[tile], neuron)
            elif len(batch.drive):
                field = field + batch.drive[0, neuron]
            poison, free = poison + field * 0, free_lanes(tiles, tile, neuron, EVERYONE)
            new = old
            if beta > 0:
                bits = lane_math.mix(keys ^ mix(key + neuron))
                new = where(
                    lane_math.draws_high(motion, field, beta, bits), motion.high, motion.low
                )
            elif motion.form != POTENTIAL or resting:
                new = _respond(motion, field, old)
            if resting:
                resting &= ~(free & _beyond(new, old, motion.tol))
            if not moving:
                continue
            if motion.form == RATE:
                new = old + (new - old) * motion.rate
            elif motion.form == POTENTIAL:
                new = like(old, load(room.potential, neuron))
                new = new + (field * motion.tau - new) * motion.rate
                new = (
                    where(to_mask(free), new, like(old, load(room.potential, neuron)))
                    if free != EVERYONE
                    else new
                )
                store(room.potential, neuron, like(state, new))
            if motion.kind != _LEVELS:
                poison = poison + new * _OVERFLOWING * 0
            if motion.form == POTENTIAL:
                new = activate(motion.kind, new * motion.gain)
            if free & moving != EVERYONE:
                new = where(to_mask(free & moving), new, old)
            if returning:
                returning &= ~_beyond(new, like(old, load(other, neuron)), motion.tol)
                striding |= _beyond(new, old, math.sqrt(motion.tol)) if returning & ~striding else 0
            store(other, neuron, like(state, new))
    return EVERYONE & ~to_bits(poison == 0), resting, returning & striding


@inline
def _copy_lanes(source: np.ndarray, target: np.ndarray, lanes: int, transposed: bool) -> None:
    for lane in range(WIDTH):
        for neuron in range(len(source) if lanes >> lane & 1 else 0):
            row, column = (lane, neuron) if transposed else (neuron, lane)
            target[np.uintp(row), np.uintp(column)] = source[np.uintp(neuron), np.uintp(lane)]


@inline
def _load_tile(motion: Any, batch: Any, tiles: Any, tile: int, room: Any) -> None:
    own = slice(tile * WIDTH, (tile + 1) * WIDTH)
    transpose_into(batch.state[own], room.first)
    if motion.form != RATE:
        transpose_into(
            batch.earlier[own], room.potential if motion.form == POTENTIAL else room.second
        )
    for neuron in range(len(room.first) if motion.form == POTENTIAL else 0):
        free = free_lanes(tiles, tile, neuron, running_lanes(batch.status[own]))
        new = activate(motion.kind, like(room.field, load(room.potential, neuron)) * motion.gain)
        store(
            room.first,
            neuron,
            where(to_mask(free), like(room.first, new), load(room.first, neuron)),
        )


@kernel
def advance(
    terms: Any,
    motion: Any,
    batch: Any,
    tiles: Any,
    room: Any,
    span: Any,
    claimed: np.ndarray,
    cancelled: np.ndarray,
) -> None:
    """Take the steps of `span` on unclaimed tiles; with none, look for fixed points instead."""
    total = len(span.temperatures)
    # An integrator's sample stops on the field of its new state, which only the next pass finds.
    lag = motion.form != SIMULTANEOUS
    passes = total + (total == 0 or (lag and total > span.first_stop))
    while not cancelled[0]:
        tile = claim(claimed)
        if tile >= len(tiles.keys):
            return
        own = slice(tile * WIDTH, (tile + 1) * WIDTH)
        status, steps, state, other = batch.status[own], batch.steps[own], room.first, room.second
        running = running_lanes(status) if total else EVERYONE
        if running == 0:
            continue
        _load_tile(motion, batch, tiles, tile, room)
        for step in range(passes):
            judged = running if total == 0 or step - lag >= span.first_stop else 0
            moving = running if step < total else 0
            beta = inverse_temperature(span.temperatures[step]) if moving else 0.0
            key = span.keys[step] if moving else 0
            broken, resting, cycling = _step(
                terms, motion, batch, tiles, tile, room, state, other, beta, key, judged, moving
            )
            if total == 0:
                _give_verdicts(status, resting)
                break
            if lag:
                running = settle(status, steps, running, 0, 0, resting & ~broken, 0)
                _copy_lanes(state, other, resting if moving else 0, False)
                resting = 0
            cycling *= step > span.first_cold
            running = settle(status, steps, running, moving != 0, broken, resting, cycling)
            if moving:
                state, other = other, state
            last = running == 0 or step == passes - 1 or cancelled[0]
            if not lag:
                _copy_lanes(other, batch.earlier[own], cycling | running * last, True)
            if last:
                break
        if total:
            transpose_into(state, batch.state[own])
        if total and motion.form == POTENTIAL:
            transpose_into(room.potential, batch.earlier[own])


@inline
def _give_verdicts(status: np.ndarray, resting: int) -> None:
    for lane in range(len(status)):
        if status[lane] != FAILED and resting >> lane & 1:
            status[lane] = RESTING
        elif status[lane] not in (FAILED, CYCLING):
            status[lane] = RUNNING

"""The CPU loops that take one sample at a time, and 32 of its two-level neurons at once.

Those neurons are a *strip*, and each has one *lane* of the vector instructions. One loop moves
uncoupled groups in turn, and the other moves all neurons at once. Each sample stops on its own,
whereas a loop over 32 samples at once has to wait for the slowest.
"""

from typing import Any, NamedTuple

import numpy as np

from ...plan.stopping import RUNNING
from . import lane_math
from .bands import banded_field
from .decisions import ending, inverse_temperature
from .jit import inline, kernel
from .lane_sweeps import EVERYONE
from .lanes import WIDTH, dot_pairs, lane_numbers, like, load, store, to_bits, to_mask, where
from .simd import add_row, claim, dot_rows, trailing_zeros


class Factors(NamedTuple):
    """Low-rank couplings of small integers. A negative divisor stands for a factor.

    `pre` is int16, `(p, places)`, and `by_neuron` is its padded transpose. `post` holds two
    patterns as int16 in each int32, `(strips, pairs, WIDTH)`.
    """

    pre: np.ndarray
    by_neuron: np.ndarray
    post: np.ndarray
    diagonal: np.ndarray
    divisor: float
    scale: float


class Batch(NamedTuple):
    """The neurons are in the order of `bands.Layout`.

    `free` has a bit for each neuron that may move, in one shared row or in a row for each sample.
    """

    state: np.ndarray
    drive: np.ndarray
    free: np.ndarray
    keys: np.ndarray
    status: np.ndarray
    steps: np.ndarray


@inline
def _decide(
    rule: Any, batch: Any, sample: int, strip: int, field: Any, old: Any, beta: float, key: int
) -> tuple[Any, Any]:
    """The strip's new activities, and zeros that are NaN where a field is not finite."""
    if len(batch.drive):
        field = field + load(batch.drive[min(sample, len(batch.drive) - 1)], strip)
    if beta > 0:
        bits = lane_math.mix(lane_math.mix(lane_numbers() + key) ^ batch.keys[sample])
        new = where(lane_math.draws_high(rule, field, beta, bits), rule.high, rule.low)
    else:
        bar = where(old >= (rule.low + rule.high) / 2, rule.bars[1], rule.bars[0])
        new = where(field > bar, rule.high, rule.low)
    free = batch.free[min(sample, len(batch.free) - 1), strip]
    return new if free == EVERYONE else where(to_mask(free), new, old), field * 0


@inline
def _sweep(
    bands: Any, rule: Any, batch: Any, sample: int, beta: float, key: int, judged: bool, moves: bool
) -> tuple[bool, bool]:
    """Whether a field overflowed, and if `judged` whether all neurons stayed."""
    state = batch.state[sample]
    poison, quiet = like(state, 0), judged
    for strip in range(len(bands.visits)):
        field, old = banded_field(bands, state, strip), load(state, strip)
        new, zeros = _decide(
            rule, batch, sample, strip, field, old, beta, key + bands.visits[strip]
        )
        poison, quiet = poison + zeros, quiet and to_bits(new == old) == EVERYONE
        if moves:
            store(state, strip, new)
    return to_bits(poison == 0) != EVERYONE, quiet


@kernel
def advance_groups(
    bands: Any, rule: Any, batch: Any, sweeps: Any, claimed: np.ndarray, cancelled: np.ndarray
) -> None:
    """As `sweeps.advance`, for one sample at a time."""
    moves = len(sweeps.temperatures) > 0
    while not cancelled[0]:
        sample = claim(claimed)
        if sample >= len(batch.state):
            return
        for sweep in range(max(1, len(sweeps.temperatures))):
            if batch.status[sample] != RUNNING or cancelled[0]:
                break
            beta = inverse_temperature(sweeps.temperatures[sweep]) if moves else 0.0
            key, judged = sweeps.keys[sweep] if moves else 0, sweep >= sweeps.first_stop
            broken, quiet = _sweep(bands, rule, batch, sample, beta, key, judged, moves)
            batch.status[sample] = ending(broken, quiet, False)
            batch.steps[sample] += moves


@inline
def _low_rank_field(factors: Any, overlaps: np.ndarray, strip: int, old: Any) -> Any:
    pairs, total = factors.post[strip], like(overlaps, 0)
    for pair in range(len(pairs)):
        total = total + dot_pairs(load(pairs, pair), overlaps[pair])
    field = like(old, total) - old * load(factors.diagonal, strip)
    return (
        field * -factors.divisor if factors.divisor < 0 else field / factors.divisor
    ) * factors.scale


@kernel
def advance_all(
    factors: Any,
    bands: Any,
    rule: Any,
    batch: Any,
    earlier: np.ndarray,
    room: tuple[np.ndarray, np.ndarray, np.ndarray],
    span: Any,
    claimed: np.ndarray,
    cancelled: np.ndarray,
) -> None:
    """As `steps.advance`. `room` has the state and the overlaps as int16, and those in pairs."""
    (whole, overlaps, paired), moves = room, len(span.temperatures) > 0
    while not cancelled[0]:
        sample = claim(claimed)
        if sample >= len(batch.state):
            return
        state, other, swapped, changes_left = batch.state[sample], earlier[sample], False, -1
        for strip in range(len(bands.visits) if batch.status[sample] == RUNNING else 0):
            store(whole, strip, like(whole, load(state, strip)))
        for step in range(max(1, len(span.temperatures))):
            if batch.status[sample] != RUNNING or cancelled[0]:
                break
            for pattern in range(len(factors.pre) if changes_left < 0 else 0):
                overlaps[0, pattern] = dot_rows(factors.pre, pattern, whole, 0)
            for pair in range(len(paired)):
                paired[pair] = overlaps[0, 2 * pair] & 0xFFFF | overlaps[0, 2 * pair + 1] << 16
            # A few changes update the overlaps faster than a new product does.
            changes_left = len(state) // 4 if len(factors.pre) > WIDTH else -1
            beta = inverse_temperature(span.temperatures[step]) if moves else 0.0
            key, poison = span.keys[step] if moves else 0, like(state, 0)
            quiet = step >= span.first_stop
            returns = quiet and moves and step > span.first_cold
            for strip in range(len(bands.visits)):
                old = load(state, strip)
                field = _low_rank_field(factors, paired, strip, old)
                if len(bands.firsts):
                    field = field + banded_field(bands, state, strip)
                new, zeros = _decide(
                    rule, batch, sample, strip, field, old, beta, key + bands.visits[strip]
                )
                poison, quiet = poison + zeros, quiet and to_bits(new == old) == EVERYONE
                returns = returns and to_bits(new == load(other, strip)) == EVERYONE
                changed = EVERYONE & ~to_bits(new == old) if changes_left >= 0 else 0
                if moves:
                    store(other, strip, new)
                    while changed and changes_left >= 0:
                        place = strip * WIDTH + trailing_zeros(changed)
                        add_row(overlaps, 0, factors.by_neuron, place, other[place] - state[place])
                        changed, changes_left = changed & (changed - 1), changes_left - 1
                    store(whole, strip, like(whole, new))
            batch.status[sample] = ending(to_bits(poison == 0) != EVERYONE, quiet, returns)
            if moves:
                state, other, swapped = other, state, not swapped
                batch.steps[sample] += 1
        for strip in range(len(bands.visits) * swapped):
            last, before = load(state, strip), load(other, strip)
            store(other, strip, last)
            store(state, strip, before)

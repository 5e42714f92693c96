"""The sweep loop for batches of two-level neurons, with a sample in each lane."""

import math
from typing import Any, NamedTuple

import numpy as np

from ....run.responses import Tie
from ..support import vector_math
from ..support.arrays import transpose_into
from ..support.decisions import mix
from ..support.jit import inline, kernel
from ..support.pool import CANCEL_CHECK_MASK
from ..support.simd import claim
from ..support.tiles import driven, running_lanes, settle
from ..support.vectors import EVERYONE, WIDTH, lane_max, like, load, store, to_bits, to_mask, where
from .packed_weights import error_bound, push, read

_RANDOM = int(Tie.RANDOM)
# Beyond this, so many approximate fields would have to be summed again that they save nothing.
MOST_ERROR = 0.005


class Batch(NamedTuple):
    cue: np.ndarray
    state: np.ndarray
    status: np.ndarray
    steps: np.ndarray
    no_change_is_fixed_point: bool


@inline
def _sweep(
    operator: Any,
    rule: Any,
    tiles: Any,
    tile: int,
    state: np.ndarray,
    steps: Any,
    step: int,
    order: np.ndarray,
    running: int,
    checking: bool,
    cancelled: Any,
) -> tuple[int, int]:
    """One sweep of the `running` samples: those that moved, and those whose field overflowed.

    While `checking` it goes through all neurons, and only says which samples would move.
    """
    drive = steps.drives[min(step, len(steps.drives) - 1), min(tile, steps.drives.shape[1] - 1)]
    free, keys = tiles.free[min(tile, len(tiles.free) - 1)], load(tiles.keys, tile)
    beta, low, high = 0.0, np.uint32(0), np.uint32(0)
    if not checking:
        beta, low, high = steps.betas[step], steps.keys[step, 0], steps.keys[step, 1]
    slopes, moved, finite = load(tiles.sample_betas, tile) * (beta * rule.gap), 0, EVERYONE
    # The most by which a approximate field can move the logarithm of the odds.
    error = error_bound(operator) * beta * rule.gap * lane_max(load(tiles.sample_betas, tile))
    approximate = beta > 0 and error < MOST_ERROR
    margin = math.expm1(error) if approximate and error > 0 else 0.0
    for visit in range(len(state) if checking else len(order)):
        if visit & CANCEL_CHECK_MASK == 0 and cancelled[0]:
            break
        neuron = visit if checking else np.int64(order[visit])
        field = driven(read(operator, tile, state, neuron, approximate), drive, neuron, len(state))
        old = load(state, neuron)
        finite &= to_bits(field - field == 0)
        if beta > 0:
            bits = vector_math.mix((keys ^ mix(low + visit)) + high)
            up, sure = vector_math.guesses_high(field - rule.threshold, slopes, bits, margin)
            new = where(up, rule.high, rule.low)
            if not sure:
                if error_bound(operator) > 0:
                    exact = read(operator, tile, state, neuron, checking)
                    field = driven(exact, drive, neuron, len(state))
                up = vector_math.draws_high(field - rule.threshold, slopes, bits)
                new = where(up, rule.high, rule.low)
        else:
            cutoff = where(old >= rule.middle, rule.falling, rule.rising)
            if rule.tie == _RANDOM:
                heads = to_bits(vector_math.mix((keys ^ mix(low + visit)) + high) >= 0)
                heads = to_bits(old == rule.low) if checking else heads
                cutoff = where(to_mask(heads), rule.falling, rule.rising)
            new = where(field > cutoff, rule.high, rule.low)
        changed = running & np.int64(free[np.uintp(neuron)]) & ~to_bits(new == old)
        moved |= changed
        if changed and not checking:
            new = where(to_mask(changed), new, old)
            store(state, neuron, new)
            push(operator, tile, neuron, old, new)
    return moved, running & ~finite


@kernel
def advance(
    operator: Any,
    rule: Any,
    batch: Any,
    tiles: Any,
    steps: Any,
    orders: np.ndarray,
    state: np.ndarray,
    fresh: bool,
    claimed: np.ndarray,
    cancelled: np.ndarray,
) -> None:
    """As `visits.kernel.advance`. `state`, `(N, WIDTH)`, is a scratch buffer for one tile."""
    total = len(steps.betas)
    while not cancelled[0]:
        tile = claim(claimed)
        if tile >= len(tiles.keys):
            return
        own = slice(tile * WIDTH, (tile + 1) * WIDTH)
        status = batch.status[own]
        running = running_lanes(status)
        if running == 0:
            continue
        transpose_into(batch.cue[own] if fresh else batch.state[own], state)
        for neuron in range(len(state) * fresh):
            push(operator, tile, neuron, like(state, 0), load(state, neuron))
        step, unchanged = 0, running * (total == 0)
        while running and step < max(total, 1) and not cancelled[0]:
            checking, order = unchanged != 0, orders[min(step, len(orders) - 1), 0]
            among = unchanged if checking else running
            moved, broken = _sweep(
                operator, rule, tiles, tile, state, steps, step, order, among, checking, cancelled
            )
            unchanged = among & ~(moved | broken) if step >= steps.first_stop else 0
            resting = unchanged if checking or batch.no_change_is_fixed_point else 0
            taken = 0 if checking else running
            running = settle(status, batch.steps[own], running, taken, broken, resting, 0)
            if checking or resting == unchanged:
                step, unchanged = step + 1, 0
        transpose_into(state, batch.state[own])

"""The CPU sweep loop for batches of two-level neurons, on 32 samples at once.

Those samples are a *tile*. Each has a *lane*: one position in the processor's vector (SIMD)
instructions. A set of samples within a tile is an integer, with bit k for lane k.
"""

from typing import Any, NamedTuple

import numpy as np

from ...plan.responses import Tie
from ...plan.stopping import RUNNING
from . import lane_math
from .arrays import transpose_into
from .decisions import ending, inverse_temperature, mix
from .jit import inline, kernel
from .lane_operators import push, read
from .lanes import WIDTH, like, load, store, to_bits, to_mask, where
from .simd import claim
from .sweeps import CANCEL_CHECK_MASK

EVERYONE = (1 << WIDTH) - 1

_KEEP, _HIGH, _RANDOM = int(Tie.KEEP), int(Tie.HIGH), int(Tie.RANDOM)


class Tiles(NamedTuple):
    """By tiles: `drive` `(tiles, N, WIDTH)`, `clamp` `(tiles, N)`, `keys` `(tiles, WIDTH)`.

    `drive` is empty unless the samples differ in it, and `clamp` is empty without one. `state`,
    `(N, WIDTH)`, is the calling thread's room for the tile that it works on.
    """

    state: np.ndarray
    drive: np.ndarray
    clamp: np.ndarray
    keys: np.ndarray


@inline
def running_lanes(status: np.ndarray) -> int:
    running = 0
    for lane in range(len(status)):
        running |= (status[lane] == RUNNING) << lane
    return running


@inline
def settle(
    status: Any, steps: Any, running: int, taken: int, broken: int, resting: int, cycling: int
) -> int:
    """Add `taken` steps to the `running` samples, end those that stop, and return the rest."""
    for lane in range(len(status)):
        if running >> lane & 1:
            steps[lane] += taken
            status[lane] = ending(broken >> lane & 1, resting >> lane & 1, cycling >> lane & 1)
    return running & ~(broken | resting | cycling)


@inline
def goes_high(rule: Any, field: Any, old: Any, heads: int) -> Any:
    if rule.tie == _KEEP:
        upward = old + old >= rule.low + rule.high
    else:
        upward = to_mask(heads if rule.tie == _RANDOM else EVERYONE * (rule.tie == _HIGH))
    return (field > rule.threshold) | ((field == rule.threshold) & upward)


@inline
def _field(operator: Any, batch: Any, tiles: Any, tile: int, neuron: int) -> Any:
    field = read(operator, tile, tiles.state, neuron)
    if len(tiles.drive):
        return field + load(tiles.drive[tile], neuron)
    return field + batch.drive[0, neuron] if len(batch.drive) else field


@inline
def free_lanes(tiles: Any, tile: int, neuron: int, samples: int) -> Any:
    return samples & ~np.int64(tiles.clamp[tile, neuron]) if len(tiles.clamp) else samples


@inline
def _restless(operator: Any, rule: Any, batch: Any, tiles: Any, tile: int, samples: int) -> int:
    """Those of `samples` that are not at a fixed point."""
    restless = 0
    for neuron in range(len(tiles.state)):
        field, old = _field(operator, batch, tiles, tile, neuron), load(tiles.state, neuron)
        for heads in (0, EVERYONE):
            new = where(goes_high(rule, field, old, heads), rule.high, rule.low)
            restless |= free_lanes(tiles, tile, neuron, samples) & ~to_bits(new == old)
        if restless == samples:
            break
    return restless


@inline
def _sweep(
    operator: Any,
    rule: Any,
    batch: Any,
    tiles: Any,
    tile: int,
    sweeps: Any,
    sweep: int,
    running: int,
    cancelled: Any,
) -> tuple[int, int]:
    """One sweep of the `running` samples: those that moved, and those whose field overflowed."""
    state, order = tiles.state, sweeps.orders[min(sweep, len(sweeps.orders) - 1), 0]
    beta = inverse_temperature(sweeps.temperatures[sweep])
    keys, moved, finite = load(tiles.keys, tile), 0, EVERYONE
    for visit in range(len(order)):
        if visit & CANCEL_CHECK_MASK == 0 and cancelled[0]:
            break
        neuron = order[visit]
        field, old = _field(operator, batch, tiles, tile, neuron), load(state, neuron)
        finite &= to_bits(field - field == 0)
        if beta > 0:
            high = lane_math.draws_high(
                rule, field, beta, lane_math.mix(keys ^ mix(sweeps.keys[sweep] + visit))
            )
        elif rule.tie == _RANDOM:
            heads = to_bits(lane_math.mix(keys ^ mix(sweeps.keys[sweep] + visit)) >= 0)
            high = goes_high(rule, field, old, heads)
        else:
            high = goes_high(rule, field, old, 0)
        new = where(high, rule.high, rule.low)
        changed = free_lanes(tiles, tile, neuron, running) & ~to_bits(new == old)
        if changed:
            new = where(to_mask(changed), new, old)
            store(state, neuron, new)
            push(operator, tile, neuron, old, new)
            moved |= changed
    return moved, running & ~finite


@kernel
def advance(
    operator: Any,
    rule: Any,
    batch: Any,
    tiles: Any,
    sweeps: Any,
    fresh: bool,
    claimed: np.ndarray,
    cancelled: np.ndarray,
) -> None:
    """As `sweeps.advance`."""
    total = len(sweeps.temperatures)
    while not cancelled[0]:
        tile = claim(claimed)
        if tile >= len(tiles.keys):
            return
        own = slice(tile * WIDTH, (tile + 1) * WIDTH)
        state, status, steps = tiles.state, batch.status[own], batch.steps[own]
        running = running_lanes(status)
        if running == 0:
            continue
        transpose_into(batch.cue[own] if fresh else batch.state[own], state)
        if fresh:
            for neuron in range(len(state)):
                push(operator, tile, neuron, like(state, 0), load(state, neuron))
        for sweep in range(max(total, 1)):
            moved, overflowed = 0, 0
            if total:
                moved, overflowed = _sweep(
                    operator, rule, batch, tiles, tile, sweeps, sweep, running, cancelled
                )
            resting = running & ~moved if sweep >= sweeps.first_stop else 0
            if resting and not (batch.quiet_sweep_proves and total):
                resting &= ~_restless(operator, rule, batch, tiles, tile, resting)
            running = settle(status, steps, running, total > 0, overflowed, resting, 0)
            if running == 0 or cancelled[0]:
                break
        transpose_into(state, batch.state[own])

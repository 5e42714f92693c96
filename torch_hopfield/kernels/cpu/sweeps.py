"""The general CPU sweep loop, specialised by Numba for each operator and rule.

A *visit* is one neuron's turn to update, and a *sweep* is N visits. Samples that share a visiting
order go through a sweep in small groups, or *tiles*, so the weights that a visit loads serve the
whole tile from the processor's cache. Samples with orders of their own go one by one.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...plan.stopping import FAILED, RUNNING
from .decisions import draw, ending, inverse_temperature, mix, respond
from .jit import inline, kernel
from .operators import expect, push, read
from .simd import claim, prefetch

LOOK_AHEAD = 12
CANCEL_CHECK_MASK = 255


class Batch(NamedTuple):
    """`drive` and `clamp` have a row per sample, one shared row, or none."""

    cue: np.ndarray
    state: np.ndarray
    drive: np.ndarray
    clamp: np.ndarray
    keys: np.ndarray
    status: np.ndarray
    steps: np.ndarray
    tile: int
    tol: float
    random: bool
    quiet_sweep_proves: bool


@inline
def _is_clamped(batch: Any, sample: int, neuron: int) -> bool:
    rows = len(batch.clamp)
    return rows > 0 and batch.clamp[np.uint32(min(sample, rows - 1)), neuron]


@inline
def _field(operator: Any, batch: Any, sample: int, neuron: int, activity: Any) -> Any:
    field, rows = read(operator, sample, neuron, activity), len(batch.drive)
    return field + batch.drive[np.uint32(min(sample, rows - 1)), neuron] if rows > 0 else field


@inline
def _differs(new: Any, old: Any, tol: float) -> bool:
    return abs(new - old) > tol * max(1.0, abs(old))


@inline
def _is_at_rest(operator: Any, rule: Any, batch: Any, sample: int) -> bool:
    for neuron in range(batch.state.shape[1]):
        if not _is_clamped(batch, sample, neuron):
            old = batch.state[sample, neuron]
            field = _field(operator, batch, sample, neuron, old)
            for heads in (False, True):
                if _differs(respond(rule, neuron, field, old, heads), old, batch.tol):
                    return False
    return True


@inline
def _sweep(
    operator: Any,
    rule: Any,
    batch: Any,
    sweeps: Any,
    sweep: int,
    running: Any,
    count: int,
    cancelled: Any,
) -> int:
    """One sweep of the samples `running[:count]`. Bit k of the result: sample k has moved."""
    orders = sweeps.orders[min(sweep, len(sweeps.orders) - 1)]
    order = orders[min(np.int64(running[0]), len(orders) - 1)]
    beta, visits = inverse_temperature(sweeps.temperatures[sweep]), len(order)
    distant = batch.state.shape[1] > 1 << 14
    moved = 0
    for visit in range(visits):
        if visit & CANCEL_CHECK_MASK == 0 and cancelled[0]:
            break
        if distant:
            coming = order[min(visit + LOOK_AHEAD, visits - 1)]
            expect(operator, coming)
            for slot in range(count):
                prefetch(batch.state, running[slot], coming)
        neuron, key = order[visit], mix(sweeps.keys[sweep] + visit)
        for slot in range(count):
            sample = running[slot]
            if _is_clamped(batch, sample, neuron):
                continue
            old = batch.state[sample, neuron]
            field = _field(operator, batch, sample, neuron, old)
            if not math.isfinite(field):
                batch.status[sample] = FAILED
                continue
            if beta > 0:
                new = draw(rule, neuron, field, old, beta, mix(key ^ batch.keys[sample]))
            else:
                heads = batch.random and mix(key ^ batch.keys[sample]) < 1 << 31
                new = respond(rule, neuron, field, old, heads)
            if new != old:
                batch.state[sample, neuron] = new
                push(operator, sample, neuron, np.float64(new) - old)
                moved |= _differs(new, old, batch.tol) << slot
    return moved


@kernel
def advance(
    operator: Any,
    rule: Any,
    batch: Any,
    running: np.ndarray,
    sweeps: Any,
    fresh: bool,
    claimed: np.ndarray,
    cancelled: np.ndarray,
) -> None:
    """Run `sweeps` on tiles not yet claimed; with no sweeps, look for fixed points instead.

    A `fresh` batch first takes its state from the cue and fills the operator's cache.
    """
    samples, total = len(batch.state), len(sweeps.temperatures)
    while not cancelled[0]:
        first = claim(claimed) * batch.tile
        if first >= samples:
            return
        for neuron in range(batch.state.shape[1] * fresh):
            if cancelled[0]:
                return
            for sample in range(first, min(first + batch.tile, samples)):
                activity = batch.state[sample, neuron] = batch.cue[sample, neuron]
                push(operator, sample, neuron, np.float64(activity))
        for sweep in range(max(total, 1)):
            count = 0
            for sample in range(first, min(first + batch.tile, samples)):
                if batch.status[sample] == RUNNING:
                    running[count] = sample
                    count += 1
            if count == 0 or cancelled[0]:
                break
            moved = 0
            if total:
                moved = _sweep(operator, rule, batch, sweeps, sweep, running, count, cancelled)
            for slot in range(count):
                sample = running[slot]
                batch.steps[sample] += total > 0
                quiet = sweep >= sweeps.first_stop and not (moved >> slot) & 1
                if quiet and batch.status[sample] == RUNNING:
                    proven = batch.quiet_sweep_proves and total > 0
                    rests = proven or _is_at_rest(operator, rule, batch, sample)
                    batch.status[sample] = ending(False, rests, False)

"""The general sweep loop, specialised by Numba for each operator and rule.

A *visit* is one site's turn to update, and a *sweep* is one for each. Samples that share a visiting
order go through a sweep in small groups, or *tiles*, so the weights that a visit loads serve the
whole tile from the processor's cache. Samples with orders of their own go one by one.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from ....run.stopping import FAILED, RESTING, RUNNING
from ..support.decisions import decide, mix
from ..support.jit import INLINE, inline, kernel
from ..support.pool import CANCEL_CHECK_MASK
from ..support.simd import claim, prefetch
from .packed_weights import error_bound, expect, push, read, reread
from .sites import SiteRule, sweep_sites

LOOK_AHEAD = 12


class Batch(NamedTuple):
    """`clamp` has a row per sample, one shared row, or none.

    `tape` is empty, or `(3, samples, visits)` for one sweep. It takes each visit's field, and the
    activity before and after it.
    """

    cue: np.ndarray
    state: np.ndarray
    clamp: np.ndarray
    keys: np.ndarray
    sample_betas: np.ndarray
    status: np.ndarray
    steps: np.ndarray
    tape: np.ndarray
    tile: int
    tol: float
    random: bool
    no_change_is_fixed_point: bool


def sweep(*arguments: Any) -> int:
    """`sweep_sites` under a `SiteRule`, and otherwise `sweep_neurons`."""
    raise NotImplementedError("only compiled code can call this")


@overload(sweep, jit_options=INLINE, strict=False)
def _sweep(
    operator: Any,
    rule: Any,
    batch: Any,
    steps: Any,
    step: Any,
    order: Any,
    running: Any,
    passes: Any,
    cancelled: Any,
) -> Any:
    return sweep_sites if rule.instance_class is SiteRule else sweep_neurons


def sweep_neurons(
    operator: Any,
    rule: Any,
    batch: Any,
    steps: Any,
    step: Any,
    order: Any,
    running: Any,
    passes: Any,
    cancelled: Any,
) -> Any:
    """One sweep of the samples `running`. Bit k of the result: sample k has moved.

    With `passes`, it goes through all neurons that often, once for each way that a tie can fall,
    and only says which samples would move at zero temperature.
    """
    drives, size = steps.drives[min(step, len(steps.drives) - 1)], batch.state.shape[1]
    beta, low, high = 0.0, np.uint32(0), np.uint32(0)
    if not passes:
        beta, low, high = steps.betas[step], steps.keys[step, 0], steps.keys[step, 1]
    moved, visits, noisy = 0, passes * size if passes else len(order), beta > 0 or batch.random
    for visit in range(visits):
        if visit & CANCEL_CHECK_MASK == 0 and cancelled[0]:
            break
        if size > 1 << 14 and not passes:
            coming = order[min(visit + LOOK_AHEAD, visits - 1)]
            expect(operator, coming)
            for slot in range(len(running)):
                prefetch(batch.state, running[slot], coming)
        neuron = np.uint32(visit % size) if passes else order[visit]
        key, bits = mix(low + visit), np.uint32((visit >= size) << 31)
        for slot in range(len(running)):
            sample = running[slot]
            if (
                len(batch.clamp)
                and batch.clamp[np.uint32(min(sample, len(batch.clamp) - 1)), neuron]
            ):
                continue
            old, drive = batch.state[sample, neuron], batch.state.dtype.type(0)
            if drives.shape[1]:
                drive = drives[np.uint32(min(sample, len(drives) - 1)), neuron]
            field = read(operator, sample, neuron, old) + drive
            if not math.isfinite(field):
                batch.status[sample] = FAILED
                continue
            if noisy and not passes:
                bits = mix(np.int64(key ^ batch.keys[sample]) + high)
            own, margin = beta * batch.sample_betas[sample], error_bound(operator)
            new = decide(rule, neuron, field, margin, old, own, bits)
            if margin > 0 and math.isnan(new):
                field = reread(operator, batch.state, sample, neuron) + drive
                new = decide(rule, neuron, field, 0.0, old, own, bits)
            if len(batch.tape) and not passes:
                batch.tape[0, sample, visit] = field
                batch.tape[1, sample, visit], batch.tape[2, sample, visit] = old, new
            if new != old:
                moved |= (abs(new - old) > batch.tol * max(1.0, abs(old))) << slot
                if not passes:
                    batch.state[sample, neuron] = new
                    push(operator, sample, neuron, np.float64(new) - old)
    return moved


@inline
def take_cues(operator: Any, batch: Any, first: int, stop: int, cancelled: Any) -> None:
    """Take these samples' states from the cue, and fill the operator's cache."""
    for neuron in range(batch.state.shape[1]):
        for sample in range(first, first if cancelled[0] else stop):
            activity = batch.state[sample, neuron] = batch.cue[sample, neuron]
            push(operator, np.uint32(sample), np.uint32(neuron), np.float64(activity))


@kernel
def advance(
    operator: Any,
    rule: Any,
    batch: Any,
    steps: Any,
    orders: np.ndarray,
    scratch: np.ndarray,
    fresh: bool,
    claimed: np.ndarray,
    cancelled: np.ndarray,
) -> None:
    """Take `steps` with the tiles not yet claimed. A `fresh` batch first takes its cues."""
    samples, total = len(batch.state), len(steps.betas)
    while not cancelled[0]:
        first = claim(claimed) * batch.tile
        stop = min(first + batch.tile, samples)
        if first >= samples:
            return
        if fresh:
            take_cues(operator, batch, first, stop, cancelled)
        # The samples whose sweep changed nothing, as bits counted from `first`, await a check.
        step, unchanged = 0, -1 if total == 0 else 0
        while step < max(total, 1) and not cancelled[0]:
            count, passes = 0, (1 + batch.random) * (unchanged != 0)
            for sample in range(first, stop):
                if batch.status[sample] == RUNNING and (
                    not passes or unchanged >> sample - first & 1
                ):
                    scratch[count], count = sample, count + 1
            if count == 0:
                break
            order = orders[min(step, len(orders) - 1), min(first, orders.shape[1] - 1)]
            moved = sweep(
                operator, rule, batch, steps, step, order, scratch[:count], passes, cancelled
            )
            unchanged = 0
            for slot in range(count):
                sample = int(scratch[slot])
                batch.steps[sample] += passes == 0
                if step >= steps.first_stop and not moved >> slot & 1 and not batch.status[sample]:
                    if passes or batch.no_change_is_fixed_point:
                        batch.status[sample] = RESTING
                    else:
                        unchanged |= 1 << sample - first
            step += unchanged == 0

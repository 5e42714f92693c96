"""A sweep over sites of several neurons. Its updates mirror `run/site_updates.py`."""

import math
from typing import Any, NamedTuple

import numpy as np

from ....run.activations import Kind
from ....run.noise import UNIFORM_BITS
from ....run.site_updates import MAX_CONCENTRATION, PROPOSALS
from ....run.stopping import FAILED
from ..support.decisions import Groups, decide, mix, uniform
from ..support.jit import helper, inline
from ..support.pool import CANCEL_CHECK_MASK
from .packed_weights import push, read

_POTTS, _SPHERICAL, _SOFTMAX = int(Kind.POTTS), int(Kind.SPHERICAL), int(Kind.SOFTMAX)


class SiteRule(NamedTuple):
    """`scratch[sample]` has two rows for a site: its fields, and its new activities."""

    neurons: Groups
    starts: np.ndarray
    scratch: np.ndarray


def sweep_sites(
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
    """As `kernel.sweep_neurons`. The noise is numbered by the neurons that have been visited."""
    drives, count = steps.drives[min(step, len(steps.drives) - 1)], len(rule.starts) - 1
    beta, low, high = 0.0, np.uint32(0), np.uint32(0)
    if not passes:
        beta, low, high = steps.betas[step], steps.keys[step, 0], steps.keys[step, 1]
    moved, visited, single = 0, 0, batch.state.dtype.type
    for visit in range(passes * count if passes else len(order)):
        if visit & CANCEL_CHECK_MASK == 0 and cancelled[0]:
            break
        site = np.uint32(visit % count) if passes else order[visit]
        first, size = rule.starts[site], rule.starts[site + 1] - rule.starts[site]
        group = rule.neurons.groups[first]
        kind, gain = rule.neurons.table.kinds[group], rule.neurons.table.gains[group]
        key, next_key = mix(low + visited), mix(low + visited + 1)
        visited += size
        for slot in range(len(running)):
            sample = running[slot]
            if len(batch.clamp) and batch.clamp[min(np.int64(sample), len(batch.clamp) - 1), first]:
                continue
            old = batch.state[sample, first : first + size]
            fields, new = rule.scratch[sample, 0, :size], rule.scratch[sample, 1, :size]
            finite = True
            for k in range(size):
                field = read(operator, sample, np.uint32(first + k), old[k])
                if drives.shape[1]:
                    field += drives[min(np.int64(sample), len(drives) - 1), first + k]
                fields[k], finite = field, finite and math.isfinite(field)
            if not finite:
                batch.status[sample] = FAILED
                continue
            own, bits = beta * batch.sample_betas[sample], np.uint32((visit >= count) << 31)
            if not passes:
                bits = mix(np.int64(key ^ batch.keys[sample]) + high)
            if kind == _POTTS:
                _turn_on_one(fields, old, own, bits, new)
            elif kind == _SPHERICAL:
                length = _point_along(fields, old, new)
                if own > 0:
                    more = mix(np.int64(next_key ^ batch.keys[sample]) + high)
                    _scatter(new, min(own * length, MAX_CONCENTRATION), bits, more, fields)
            elif kind == _SOFTMAX:
                _softmax(fields, gain, new)
            else:
                new[0] = decide(rule.neurons, first, single(fields[0]), 0.0, old[0], own, bits)
            for k in range(size):
                before, after = old[k], single(new[k])
                if after != before:
                    moved |= (abs(after - before) > batch.tol * max(1.0, abs(before))) << slot
                    if not passes:
                        old[k] = after
                        push(operator, sample, np.uint32(first + k), np.float64(after) - before)
    return moved


@inline
def _turn_on_one(fields: Any, old: Any, beta: float, bits: Any, new: Any) -> None:
    chosen = 0
    for k in range(1, len(fields)):
        if fields[k] > fields[chosen] or (fields[k] == fields[chosen] and old[k] > old[chosen]):
            chosen = k
    if beta > 0:
        peak, total, chosen = fields[chosen], 0.0, 0
        for k in range(len(fields)):
            total += math.exp((fields[k] - peak) * beta)
            new[k] = total
        for k in range(len(fields) - 1):
            chosen += new[k] < uniform(bits) * total
    for k in range(len(fields)):
        new[k] = k == chosen


@helper
def _softmax(fields: Any, gain: float, new: Any) -> None:
    peak, total = -math.inf, 0.0
    for field in fields:
        peak = max(peak, field)
    for k in range(len(fields)):
        new[k] = math.exp((fields[k] - peak) * gain)
        total += new[k]
    for k in range(len(fields)):
        new[k] /= total


@helper
def _normalise(vector: Any) -> float:
    """Scale it to unit length, unless it is zero, and give its former length."""
    squares = 0.0
    for entry in vector:
        squares += entry * entry
    length = math.sqrt(squares)
    for k in range(len(vector) if length > 0 else 0):
        vector[k] /= length
    return length


@helper
def _point_along(fields: Any, old: Any, new: Any) -> float:
    """It gives the length of the field."""
    for k in range(len(new)):
        new[k] = fields[k]
    length = _normalise(new)
    if length == 0:
        for k in range(len(new)):
            new[k] = old[k]
        if _normalise(new) == 0:
            new[0] = 1
    return length


@inline
def _further_uniform(first: Any, second: Any, number: int) -> float:
    """As `noise.further_uniforms`."""
    shift = np.uint32(32 - UNIFORM_BITS)
    return uniform(mix(mix(np.int64(mix(first >> shift)) + number) ^ (second >> shift)))


@helper
def _scatter(axis: Any, kappa: float, first: Any, second: Any, point: Any) -> None:
    """Replace the unit vector `axis` by a von Mises-Fisher draw around it."""
    size = len(axis)
    pull = (size - 1) / (2 * kappa + math.sqrt(4 * kappa * kappa + (size - 1) ** 2))
    touch, along, gap = 2 * pull / (1 + pull), 0.0, 0.0
    for proposal in range(PROPOSALS):
        start, along = proposal * (2 * size + 1), 0.0
        for k in range(size):
            radius = math.sqrt(-2 * math.log(_further_uniform(first, second, start + k)))
            angle = 2 * math.pi * _further_uniform(first, second, start + size + k)
            point[k] = radius * math.cos(angle)
        _normalise(point)
        for k in range(size):
            along += point[k] * axis[k]
        along = min(max(along, -1.0), 1.0)
        gap = 2 * pull * (1 - along) / (1 + along + pull * (1 - along))
        ratio = (touch + gap - touch * gap) / (touch * (2 - touch))
        test = _further_uniform(first, second, start + 2 * size)
        if kappa * (touch - gap) + (size - 1) * math.log(ratio) >= math.log(test):
            break
    for k in range(size):
        point[k] -= along * axis[k]
    _normalise(point)
    for k in range(size):
        axis[k] = (1 - gap) * axis[k] + math.sqrt(max(gap * (2 - gap), 0.0)) * point[k]
    _normalise(axis)

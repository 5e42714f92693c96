"""The field of fast hidden units, as `HiddenTerm.field_on` gives it, on one two-level neuron."""

import math
from typing import Any, NamedTuple

import numpy as np

from ....run.hidden import INHIBITION, LOG_SUM_EXP, LOG_SUM_TIE, RECTIFIED_POWER
from ..support.jit import inline
from ..support.simd import trailing_zeros
from ..support.vectors import WIDTH, lane_max, lane_sum, like, load, to_bits, where

STALE = -1


class Units(NamedTuple):
    """`columns[i]` holds neuron i's weights and `cache[sample]` the units' inputs, both padded.

    The neurons have the levels `low` and `high`. In a sum of exponentials only the units within
    `margin` of the largest input count: `dominant[sample]` lists `counts[sample]` of them, and
    `peaks[sample]` is that input. A change of state makes the count `STALE`.
    """

    columns: np.ndarray
    cache: np.ndarray
    kind: int
    number: float
    thresholds: np.ndarray
    low: float
    high: float
    gains: np.ndarray
    margin: float
    dominant: np.ndarray
    counts: np.ndarray
    peaks: np.ndarray
    limit: float
    divisor: float
    scale: np.floating


@inline
def field_of_units(units: Any, sample: int, neuron: int, activity: float) -> float:
    down, up = units.low - activity, units.high - activity
    if units.kind == LOG_SUM_EXP:
        field = _exponential_field(units, sample, neuron, down, up)
    else:
        field = _rise(units, units.cache[sample], units.columns[neuron], down, up)
    field *= units.gains[neuron]
    return min(max(field, -units.limit), units.limit) if math.isfinite(field) else field


@inline
def _power(base: Any, exponent: int) -> Any:
    result = base
    for _ in range(exponent - 1):
        result = result * base
    return result


@inline
def _excess(units: Any, inputs: Any, part: int) -> Any:
    excess = inputs - load(units.thresholds, part)
    return where(excess < 0, 0, excess)


@inline
def _rise(units: Any, inputs: np.ndarray, weights: np.ndarray, down: float, up: float) -> float:
    """The difference quotient of the potential between the neuron's two levels."""
    total, degree = like(inputs, 0), int(units.number)
    is_power = units.kind != INHIBITION
    for part in range(len(weights) // WIDTH):
        own, weight = load(inputs, part), like(inputs, load(weights, part))
        low, high = own + weight * down, own + weight * up
        if units.kind == RECTIFIED_POWER:
            low, high = where(low < 0, 0, low), where(high < 0, 0, high)
        if is_power and degree == 3:
            total = total + (high * high * high - low * low * low)
        elif is_power:
            total = total + (_power(high, degree) - _power(low, degree))
        else:
            low, high = _excess(units, low, part), _excess(units, high, part)
            total = total + (low * low - high * high)
    factor = 1.0 if is_power else units.number / 2
    return factor * lane_sum(total) / (units.high - units.low)


@inline
def _find_dominant(units: Any, sample: int) -> None:
    inputs, parts, count = units.cache[sample], units.columns.shape[1] // WIDTH, 0
    best = load(inputs, 0)
    for part in range(1, parts):
        own = load(inputs, part)
        best = where(own > best, own, best)
    peak = units.peaks[sample, 0] = lane_max(best)
    for part in range(parts):
        close = to_bits(load(inputs, part) >= peak - units.margin)
        while close:
            units.dominant[sample, count] = part * WIDTH + trailing_zeros(close)
            count, close = count + 1, close & (close - 1)
    units.counts[sample, 0] = count


@inline
def _exponential_field(units: Any, sample: int, neuron: int, down: float, up: float) -> float:
    if units.counts[sample, 0] == STALE:
        _find_dominant(units, sample)
    inputs, weights = units.cache[sample], units.columns[neuron]
    dominant, low, high = units.dominant[sample, : units.counts[sample, 0]], 0.0, 0.0
    low_peak = high_peak = -math.inf
    for unit in dominant:
        low_peak = max(low_peak, inputs[unit] + down * weights[unit])
        high_peak = max(high_peak, inputs[unit] + up * weights[unit])
    rise = high_peak - low_peak
    if len(dominant) > 1:
        for unit in dominant:
            low += math.exp(inputs[unit] + down * weights[unit] - low_peak)
            high += math.exp(inputs[unit] + up * weights[unit] - high_peak)
        rise += math.log(high / low)
    field = rise / (units.high - units.low)
    return 0.0 if abs(field) < LOG_SUM_TIE else field

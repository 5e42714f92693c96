"""One neuron's new activity, compiled. It mirrors `Response.update` and `noise.uniform`."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from ...plan import stopping
from ...plan.responses import MAX_BETA, Kind, Response, Table, Tie
from ..noise import FIRST_MULTIPLIER, SECOND_MULTIPLIER, UNIFORM_BITS
from .jit import INLINE, inline

_KEEP, _HIGH, _RANDOM = int(Tie.KEEP), int(Tie.HIGH), int(Tie.RANDOM)
_LEVELS, _TANH, _SIGMOID, _RELU = (int(kind) for kind in list(Kind)[:4])

# A thermal update compares a gain with the log-odds of its noise. This table of log-odds, at the
# edges of equal bins, settles that without a logarithm unless the gain falls inside the noise's
# bin.
_BIN_BITS = 10
_EDGES = np.arange(1, 1 << _BIN_BITS) / (1 << _BIN_BITS)
_LOG_ODDS = np.concatenate([[-np.inf], np.log(_EDGES / (1 - _EDGES)), [np.inf]])


class TwoLevels(NamedTuple):
    """Unless ties are random, the field must exceed `bars[0]` from the low side, or `bars[1]`."""

    low: np.floating
    high: np.floating
    threshold: np.floating
    tie: int
    bars: tuple[np.floating, np.floating]


def bars_of(response: Response, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """What the field must exceed at each rung, for a neuron nearer its lower or upper level."""
    thresholds = np.array(response.thresholds or (0,), dtype)
    below = np.nextafter(thresholds, -np.inf, dtype=dtype)
    return (
        below if response.tie == _HIGH else thresholds,
        thresholds if response.tie == Tie.LOW else below,
    )


class Groups(NamedTuple):
    table: Table
    groups: np.ndarray


ending = inline(stopping.ending)


@inline
def inverse_temperature(temperature: float) -> float:
    """1 / T, but 0 at T = 0, which the kernels treat as the deterministic update."""
    return min(1 / temperature, MAX_BETA) if temperature > 0 else 0.0


@inline
def mix(key: Any) -> Any:
    bits = np.uint32(key)
    bits = np.uint32((bits ^ (bits >> np.uint32(16))) * np.uint32(FIRST_MULTIPLIER))
    bits = np.uint32((bits ^ (bits >> np.uint32(15))) * np.uint32(SECOND_MULTIPLIER))
    return np.uint32(bits ^ (bits >> np.uint32(15)))


@inline
def _uniform(bits: Any) -> float:
    return ((bits >> np.uint32(32 - UNIFORM_BITS)) + 0.5) / (1 << UNIFORM_BITS)


@inline
def _tie_goes_up(tie: int, activity: Any, low: Any, high: Any, heads: bool) -> bool:
    if tie == _KEEP:
        return activity + activity >= low + high
    return heads if tie == _RANDOM else tie == _HIGH


@inline
def _level(rule: Any, up: bool) -> Any:
    """The high level if `up`, else the low one. A branch here would often be mispredicted."""
    share = type(rule.low)(up)
    return rule.high * share + rule.low * (type(rule.low)(1) - share)


def respond(rule: Any, neuron: int, field: float, activity: float, heads: bool) -> Any:
    """The response at zero temperature. `heads` settles a random tie upwards."""
    raise NotImplementedError("only compiled code can call this")


def draw(rule: Any, neuron: int, field: float, activity: float, beta: float, bits: int) -> Any:
    """A level drawn from the Boltzmann distribution with 32 random `bits`."""
    raise NotImplementedError("only compiled code can call this")


@overload(respond, jit_options=INLINE, strict=False)
def _respond(rule: Any, neuron: Any, field: Any, activity: Any, heads: Any) -> Any:
    def two_levels(rule: Any, neuron: Any, field: Any, activity: Any, heads: Any) -> Any:
        up = field > rule.threshold
        if field == rule.threshold:
            up = _tie_goes_up(rule.tie, activity, rule.low, rule.high, heads)
        return _level(rule, up)

    def groups(rule: Any, neuron: Any, field: Any, activity: Any, heads: Any) -> Any:
        table, group = rule.table, rule.groups[neuron]
        if table.kinds[group] != _LEVELS:
            return type(field)(_activate(table.kinds[group], table.gains[group] * field))
        level = 0
        for rung in range(table.counts[group] - 1):
            low, high = table.levels[group, rung], table.levels[group, rung + 1]
            if field == table.thresholds[group, rung]:
                level += _tie_goes_up(table.ties[group], activity, low, high, heads)
            else:
                level += field > table.thresholds[group, rung]
        return table.levels[group, level]

    return two_levels if rule.instance_class is TwoLevels else groups


@inline
def _activate(kind: int, argument: Any) -> Any:
    if kind == _TANH:
        return math.tanh(argument)
    if kind == _SIGMOID:
        return 1 / (1 + math.exp(-argument))
    return max(argument, 0.0) if kind == _RELU else min(max(argument, -1.0), 1.0)


@overload(draw, jit_options=INLINE, strict=False)
def _draw(rule: Any, neuron: Any, field: Any, activity: Any, beta: Any, bits: Any) -> Any:
    def two_levels(rule: Any, neuron: Any, field: Any, activity: Any, beta: Any, bits: Any) -> Any:
        gain = (field - rule.threshold) * (rule.high - rule.low) * beta
        place = np.uint32(bits >> np.uint32(32 - _BIN_BITS))
        up = gain > _LOG_ODDS[place + 1]
        if up != (gain > _LOG_ODDS[place]):
            noise = _uniform(bits)
            up = gain > math.log(noise / (1 - noise))
        return _level(rule, up)

    def groups(rule: Any, neuron: Any, field: Any, activity: Any, beta: Any, bits: Any) -> Any:
        table, group = rule.table, rule.groups[neuron]
        rungs = table.counts[group] - 1
        top = peak = 0.0
        for rung in range(rungs):
            top += _rung_gain(table, group, rung, field)
            peak = max(peak, top)
        total, gain = math.exp(-peak * beta), 0.0
        for rung in range(rungs):
            gain += _rung_gain(table, group, rung, field)
            total += math.exp((gain - peak) * beta)
        # Small noise means a high level, as in `Response.climb`.
        remaining, gain = (1 - _uniform(bits)) * total - math.exp(-peak * beta), 0.0
        level = 0
        while remaining > 0 and level < rungs:
            gain += _rung_gain(table, group, level, field)
            remaining, level = remaining - math.exp((gain - peak) * beta), level + 1
        return table.levels[group, level]

    return two_levels if rule.instance_class is TwoLevels else groups


@inline
def _rung_gain(table: Any, group: int, rung: int, field: Any) -> Any:
    gap = table.levels[group, rung + 1] - table.levels[group, rung]
    return (field - table.thresholds[group, rung]) * gap

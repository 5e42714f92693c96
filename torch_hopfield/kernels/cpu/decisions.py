"""One neuron's new activity, compiled. It mirrors `Response.update` and `noise.uniform`."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from ...plan.responses import Kind, Table, Tie
from ..noise import FIRST_MULTIPLIER, SECOND_MULTIPLIER, UNIFORM_BITS
from .jit import INLINE, inline

_KEEP, _HIGH, _RANDOM = int(Tie.KEEP), int(Tie.HIGH), int(Tie.RANDOM)
_LEVELS, _TANH, _SIGMOID, _RELU = (int(kind) for kind in list(Kind)[:4])

# The log-odds at the edges of equal bins of noise. Only a gain inside the bin needs a logarithm.
_BIN_BITS = 10
_EDGES = np.arange(1, 1 << _BIN_BITS) / (1 << _BIN_BITS)
_LOG_ODDS = np.concatenate([[-np.inf], np.log(_EDGES / (1 - _EDGES)), [np.inf]])


class TwoLevels(NamedTuple):
    low: np.floating
    high: np.floating
    threshold: np.floating
    tie: int


class Groups(NamedTuple):
    table: Table
    groups: np.ndarray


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
        return rule.high if up else rule.low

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
        return rule.high if up else rule.low

    def groups(rule: Any, neuron: Any, field: Any, activity: Any, beta: Any, bits: Any) -> Any:
        table, group = rule.table, rule.groups[neuron]
        rungs = table.counts[group] - 1
        top = peak = 0.0
        for rung in range(rungs):
            top += _rung_gain(table, group, rung, field) * beta
            peak = max(peak, top)
        total, logit = math.exp(top - peak), top
        for rung in range(rungs - 1, -1, -1):
            logit -= _rung_gain(table, group, rung, field) * beta
            total += math.exp(logit - peak)
        remaining, logit = _uniform(bits) * total, top
        for rung in range(rungs - 1, -1, -1):
            remaining -= math.exp(logit - peak)
            if remaining < 0:
                return table.levels[group, rung + 1]
            logit -= _rung_gain(table, group, rung, field) * beta
        return table.levels[group, 0]

    return two_levels if rule.instance_class is TwoLevels else groups


@inline
def _rung_gain(table: Any, group: int, rung: int, field: Any) -> Any:
    gap = table.levels[group, rung + 1] - table.levels[group, rung]
    return (field - table.thresholds[group, rung]) * gap

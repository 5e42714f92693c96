"""One neuron's new activity, compiled. It mirrors `Response.update` and `noise.uniform`."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from ...._support.tensors import as_array
from ....run import stopping
from ....run.activations import SITE_KINDS, Kind, require_implemented
from ....run.neuron_updates import UpdateRules
from ....run.noise import FIRST_MULTIPLIER, SECOND_MULTIPLIER, UNIFORM_BITS
from ....run.responses import Response, Table, Tie, tabulate
from .jit import INLINE, inline

_KEEP, _HIGH, _RANDOM = int(Tie.KEEP), int(Tie.HIGH), int(Tie.RANDOM)
_LEVELS, _TANH, _SIGMOID = int(Kind.LEVELS), int(Kind.TANH), int(Kind.SIGMOID)
_RELU, _HARDTANH, _IDENTITY = int(Kind.RELU), int(Kind.HARDTANH), int(Kind.IDENTITY)
_IMPLEMENTED = _LEVELS, _TANH, _SIGMOID, _RELU, _HARDTANH, _IDENTITY, *SITE_KINDS

# A thermal update compares a gain with the log-odds of its noise. This table of log-odds, at the
# edges of equal bins, settles that without a logarithm unless the gain falls inside the noise's
# bin.
_BIN_BITS = 10
_EDGES = np.arange(1, 1 << _BIN_BITS) / (1 << _BIN_BITS)
_LOG_ODDS = np.concatenate([[-np.inf], np.log(_EDGES / (1 - _EDGES)), [np.inf]])
# Two fields that are all but equal can round apart, which moves a gain in that table this far.
_GAIN_ROUNDING = 1e-5


class TwoLevels(NamedTuple):
    """To end high, the field must exceed `falling` if a tie would go up, and otherwise `rising`."""

    low: np.floating
    high: np.floating
    middle: np.floating
    threshold: np.floating
    rising: np.floating
    falling: np.floating
    gap: float
    tie: int
    levels: np.ndarray


class Groups(NamedTuple):
    table: Table
    groups: np.ndarray


def compiled_rule(rules: UpdateRules, dtype: np.dtype, size: int) -> TwoLevels | Groups:
    responses = rules.responses or ()
    if rules.levels == 2:
        return _two_levels(responses[0], dtype)
    require_implemented((each.kind for each in responses), _IMPLEMENTED, "the sweep kernel")
    groups = np.zeros(size, np.int64) if rules.groups is None else as_array(rules.groups)
    return Groups(tabulate(responses, dtype), groups)


@lru_cache(64)
def _two_levels(response: Response, dtype: np.dtype) -> TwoLevels:
    low, high = response.levels
    numbers = np.array([low, high, (low + high) / 2, *response.thresholds], dtype)
    return TwoLevels._make(
        (
            *numbers,
            *np.ravel(tie_thresholds(response, dtype)),
            high - low,
            response.tie,
            numbers[:2],
        )
    )


def tie_thresholds(response: Response, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """For each threshold, what the field must exceed for a neuron below it, and above it."""
    cutoffs = np.array(response.thresholds, dtype)
    # Only `Binary` has ties that go up, at a threshold of 0. Denormal numbers may be flushed.
    below = cutoffs - np.finfo(dtype).tiny
    return (
        below if response.tie == _HIGH else cutoffs,
        cutoffs if response.tie == Tie.LOW else below,
    )


next_status = inline(stopping.next_status)


@inline
def mix(key: Any) -> Any:
    bits = np.uint32(key)
    bits = np.uint32((bits ^ (bits >> np.uint32(16))) * np.uint32(FIRST_MULTIPLIER))
    bits = np.uint32((bits ^ (bits >> np.uint32(15))) * np.uint32(SECOND_MULTIPLIER))
    return np.uint32(bits ^ (bits >> np.uint32(15)))


@inline
def uniform(bits: Any) -> float:
    return ((bits >> np.uint32(32 - UNIFORM_BITS)) + 0.5) / (1 << UNIFORM_BITS)


def decide(
    rule: Any, neuron: Any, field: Any, error_bound: Any, old: Any, beta: float, bits: Any
) -> Any:
    """The new activity, with 32 random `bits`. A `beta` of 0 stands for zero temperature.

    Two-level neurons give NaN if an error of `error_bound` in the field could matter.
    """
    raise NotImplementedError("only compiled code can call this")


@overload(decide, jit_options=INLINE, strict=False)
def _decide(
    rule: Any, neuron: Any, field: Any, error_bound: Any, old: Any, beta: Any, bits: Any
) -> Any:
    return _between_two if rule.instance_class is TwoLevels else _by_table


def _between_two(
    rule: Any, neuron: Any, field: Any, error_bound: Any, old: Any, beta: Any, bits: Any
) -> Any:
    if beta > 0:
        slope, place = rule.gap * beta, np.uint32(bits >> np.uint32(32 - _BIN_BITS))
        gain = (field - rule.threshold) * slope
        margin = error_bound * slope + _GAIN_ROUNDING if error_bound > 0 else 0.0
        up = gain > _LOG_ODDS[place + 1] + margin
        if up != (gain > _LOG_ODDS[place] - margin):
            if error_bound > 0:
                return type(rule.low)(math.nan)
            noise = uniform(bits)
            up = gain > math.log(noise / (1 - noise))
    elif abs(field - rule.threshold) < error_bound:
        return type(rule.low)(math.nan)
    else:
        upward = bits < 1 << 31 if rule.tie == _RANDOM else old >= rule.middle
        up = (field > rule.rising) | (upward & (field > rule.falling))
    # A branch here would often be mispredicted.
    return rule.levels[np.uint8(up)]


def _by_table(
    rule: Any, neuron: Any, field: Any, error_bound: Any, old: Any, beta: Any, bits: Any
) -> Any:
    table, group = rule.table, rule.groups[neuron]
    if table.kinds[group] != _LEVELS:
        return type(field)(_activate(table.kinds[group], table.gains[group] * field))
    top, level, tie = table.counts[group] - 1, 0, table.ties[group]
    levels, thresholds, gaps = table.levels[group], table.thresholds[group], table.gaps[group]
    if beta == 0:
        for index in range(top):
            upward = bits < 1 << 31 if tie == _RANDOM else tie == _HIGH
            upward = old + old >= levels[index] + levels[index + 1] if tie == _KEEP else upward
            level += upward if field == thresholds[index] else field > thresholds[index]
        return levels[level]
    gain = peak = 0.0
    for index in range(top):
        gain += (field - thresholds[index]) * gaps[index]
        peak = max(peak, gain)
    total, gain = math.exp(-peak * beta), 0.0
    for index in range(top):
        gain += (field - thresholds[index]) * gaps[index]
        total += math.exp((gain - peak) * beta)
    # Small noise means a high level, as in `Response.threshold_update`.
    remaining, gain = (1 - uniform(bits)) * total - math.exp(-peak * beta), 0.0
    while remaining > 0 and level < top:
        gain += (field - thresholds[level]) * gaps[level]
        remaining, level = remaining - math.exp((gain - peak) * beta), level + 1
    return levels[level]


@inline
def _activate(kind: int, argument: Any) -> Any:
    if kind == _TANH:
        return math.tanh(argument)
    if kind == _SIGMOID:
        return 1 / (1 + math.exp(-argument))
    if kind == _RELU:
        return max(argument, 0.0)
    if kind == _HARDTANH:
        return min(max(argument, -1.0), 1.0)
    return argument if kind == _IDENTITY else math.nan

"""Noise and activations for lanes of single-precision numbers."""

import math
from typing import Any

import numpy as np

from ...plan.responses import Kind
from ..noise import FIRST_MULTIPLIER, SECOND_MULTIPLIER, UNIFORM_BITS
from .jit import inline
from .lanes import as_float_bits, like, where

_TANH, _SIGMOID, _RELU = int(Kind.TANH), int(Kind.SIGMOID), int(Kind.RELU)
_TAYLOR = tuple(1 / math.factorial(power) for power in range(6, 0, -1))
# ln 2 in two parts. The first has so few bits that its multiples are exact.
_LOG_2_HEAD = 355 / 512
_LOG_2_TAIL = math.log(2) - _LOG_2_HEAD


@inline
def mix(bits: Any) -> Any:
    bits = (bits ^ (bits >> 16)) * FIRST_MULTIPLIER
    bits = (bits ^ (bits >> 15)) * SECOND_MULTIPLIER
    return bits ^ (bits >> 15)


@inline
def clip(x: Any, low: float, high: float) -> Any:
    x = where(x > high, high, x)
    return where(x < low, low, x)


@inline
def magnitude(x: Any) -> Any:
    negated = x * -1
    return where(x > negated, x, negated)


@inline
def _exponential(x: Any) -> tuple[Any, Any]:
    """`2ᵏ` and `eʳ − 1`, where `x = k ln 2 + r` and `|r| ≤ ½ ln 2`. Beyond ±80, x is cut off."""
    x = clip(x, -80, 80)
    biased = like(np.int32(0), x * (1 / math.log(2)) + 127.5)
    whole = like(x, biased - 127)
    rest = x - whole * _LOG_2_HEAD - whole * _LOG_2_TAIL
    series = like(x, 1 / 5040)
    for coefficient in _TAYLOR:
        series = series * rest + coefficient
    return as_float_bits(biased << 23), series * rest


@inline
def activate(kind: int, x: Any) -> Any:
    """As `responses.activate`, to within a few units in the last place."""
    if kind == _TANH:
        power, excess = _exponential(x + x)
        less_one = power * excess + (power - 1)
        return less_one / (less_one + 2)
    if kind == _SIGMOID:
        power, excess = _exponential(x * -1)
        return like(x, 1) / (power * excess + power + 1)
    return where(x < 0, 0, x) if kind == _RELU else clip(x, -1, 1)


@inline
def _rough_exp(x: Any) -> Any:
    """As precise as 23 bits of noise need."""
    x = clip(x, -80, 80)
    biased = like(np.int32(0), x * (1 / math.log(2)) + 127.5)
    rest = x - like(x, biased - 127) * math.log(2)
    series = like(x, _TAYLOR[0])
    for coefficient in _TAYLOR[1:]:
        series = series * rest + coefficient
    return (series * rest + 1) * as_float_bits(biased << 23)


@inline
def draws_high(rule: Any, field: Any, beta: float, bits: Any) -> Any:
    """Whether a two-level neuron draws its high level, with 32 random `bits` in each lane."""
    single = np.float32(0)
    noise = (like(single, bits >> (32 - UNIFORM_BITS)) + 0.5) * (1 / (1 << UNIFORM_BITS))
    loss = like(single, (field - rule.threshold) * ((rule.low - rule.high) * beta))
    return noise * _rough_exp(loss) < like(single, 1) - noise

"""Noise and activations for lanes of single-precision numbers."""

import math
from typing import Any

import numpy as np

from ....run.activations import Kind
from ....run.noise import FIRST_MULTIPLIER, SECOND_MULTIPLIER, UNIFORM_BITS
from .jit import inline
from .vectors import EVERYONE, as_float_bits, exp, like, to_bits, where

_TANH, _SIGMOID, _RELU = int(Kind.TANH), int(Kind.SIGMOID), int(Kind.RELU)
_HARDTANH, _IDENTITY = int(Kind.HARDTANH), int(Kind.IDENTITY)
IMPLEMENTED = _TANH, _SIGMOID, _RELU, _HARDTANH, _IDENTITY
_TAYLOR = tuple(1 / math.factorial(power) for power in range(6, 0, -1))
# ln 2 in two parts. The first has so few bits that its multiples are exact.
_LOG_2_HEAD = 355 / 512
_LOG_2_TAIL = math.log(2) - _LOG_2_HEAD
_LOG_2_E = 1 / math.log(2)
# The series of 2ˣ − 1.
_SERIES = tuple(math.log(2) ** power / math.factorial(power) for power in range(1, 5))
# The approximate exponential of a thermal update is within this share of the true one.
_ROUGHNESS = 1e-4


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
    biased = like(np.int32(0), x * _LOG_2_E + 127.5)
    whole = like(x, biased - 127)
    rest = x - whole * _LOG_2_HEAD - whole * _LOG_2_TAIL
    series = like(x, 1 / 5040)
    for coefficient in _TAYLOR:
        series = series * rest + coefficient
    return as_float_bits(biased << 23), series * rest


@inline
def activate(kind: int, x: Any) -> Any:
    """As in `activations.ACTIVATIONS`, to within a few units in the last place."""
    if kind == _TANH:
        power, excess = _exponential(x + x)
        less_one = power * excess + (power - 1)
        return less_one / (less_one + 2)
    if kind == _SIGMOID:
        power, excess = _exponential(x * -1)
        return like(x, 1) / (power * excess + power + 1)
    if kind == _RELU:
        return where(x < 0, 0, x)
    if kind == _HARDTANH:
        return clip(x, -1, 1)
    return x if kind == _IDENTITY else like(x, np.nan)


@inline
def _uniform(bits: Any) -> Any:
    return (like(np.float32(0), bits >> (32 - UNIFORM_BITS)) + 0.5) * (1 / (1 << UNIFORM_BITS))


@inline
def guesses_high(excess: Any, slopes: Any, bits: Any, margin: float) -> tuple[Any, bool]:
    """`draws_high` in single precision, and whether that is sure in all lanes.

    `margin` is the share by which the odds may be off, through an error in `excess`.
    """
    noise = _uniform(bits)
    rest, power = like(noise, 1) - noise, like(noise, excess) * like(noise, slopes * -_LOG_2_E)
    power = where(power < 100, power, like(noise, 100))
    power = where(power > -100, power, like(noise, -100))
    biased = like(np.int32(0), power + 127.5)
    x = power - like(noise, biased - 127)
    series = (((x * _SERIES[3] + _SERIES[2]) * x + _SERIES[1]) * x + _SERIES[0]) * x + 1
    odds = noise * series * as_float_bits(biased << 23)
    up = odds < rest * (1 - margin - _ROUGHNESS)
    return up, to_bits(up | (odds > rest * (1 + margin + _ROUGHNESS))) == EVERYONE


@inline
def draws_high(excess: Any, slopes: Any, bits: Any) -> Any:
    """Whether the noise in 32 random `bits` is below `sigmoid(excess · slopes)`, lane by lane."""
    noise = like(slopes, _uniform(bits))
    return noise * exp(like(slopes, excess) * slopes * -1) < like(slopes, 1) - noise

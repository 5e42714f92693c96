"""The new activities of a block of neurons, for the Triton kernel.

Neurons that are all alike and have two levels are compiled as constants. Any others look their
rule up in the arrays of `responses.Table`.
"""

import triton
import triton.language as tl

from ...run import noise
from ...run.activations import Kind
from ...run.responses import Tie

IMPLEMENTED = Kind.LEVELS, Kind.TANH, Kind.SIGMOID, Kind.RELU, Kind.HARDTANH, Kind.IDENTITY
LEVELS, TANH, SIGMOID, RELU, HARDTANH, IDENTITY = (tl.constexpr(int(kind)) for kind in IMPLEMENTED)
KEEP, HIGH, _, RANDOM = (tl.constexpr(int(tie)) for tie in Tie)
FIRST_MULTIPLIER = tl.constexpr(noise.FIRST_MULTIPLIER)
SECOND_MULTIPLIER = tl.constexpr(noise.SECOND_MULTIPLIER)
SPARE_BITS = tl.constexpr(32 - noise.UNIFORM_BITS)
UNIFORM_STEP = tl.constexpr(0.5**noise.UNIFORM_BITS)


@triton.jit
def _mix(bits: tl.tensor) -> tl.tensor:
    bits = (bits ^ (bits >> 16)) * FIRST_MULTIPLIER
    bits = (bits ^ (bits >> 15)) * SECOND_MULTIPLIER
    return bits ^ (bits >> 15)


@triton.jit
def uniform(sample_key: tl.tensor, low: tl.tensor, high: tl.tensor, visits: tl.tensor) -> tl.tensor:
    """As `noise.uniform`."""
    bits = _mix((low + visits).to(tl.uint32)) ^ sample_key.to(tl.uint32)
    bits = _mix(bits + high.to(tl.uint32))
    return ((bits >> SPARE_BITS).to(tl.float32) + 0.5) * UNIFORM_STEP


@triton.jit
def _sigmoid(x: tl.tensor) -> tl.tensor:
    decay = tl.exp(-tl.abs(x))
    return tl.where(x < 0, decay, 1.0) / (1 + decay)


@triton.jit
def _passes(
    field: tl.tensor,
    threshold: tl.tensor,
    nearer_high: tl.tensor,
    tie: tl.tensor,
    chance: tl.tensor,
) -> tl.tensor:
    upward = (nearer_high & (tie == KEEP)) | ((chance < 0.5) & (tie == RANDOM)) | (tie == HIGH)
    return (field > threshold) | ((field == threshold) & upward)


@triton.jit
def switch(
    field: tl.tensor,
    old: tl.tensor,
    beta: tl.tensor,
    chance: tl.tensor,
    LOW_LEVEL: tl.constexpr,
    HIGH_LEVEL: tl.constexpr,
    THRESHOLD: tl.constexpr,
    TIE: tl.constexpr,
) -> tl.tensor:
    low, high = tl.full((), LOW_LEVEL, old.dtype), tl.full((), HIGH_LEVEL, old.dtype)
    threshold = tl.full((), THRESHOLD, old.dtype)
    if beta > 0:
        up = chance < _sigmoid((field - threshold) * ((high - low) * beta))
    else:
        up = _passes(
            field, threshold, old + old >= low + high, tl.full(old.shape, TIE, tl.int32), chance
        )
    return tl.where(up, high, low)


@triton.jit
def look_up(
    field: tl.tensor,
    old: tl.tensor,
    beta: tl.tensor,
    chance: tl.tensor,
    codes: tl.tensor,
    numbers: tl.tensor,
    WIDTH: tl.constexpr,
) -> tl.tensor:
    """`codes` points at each neuron's kind, tie and count; `numbers` at its gain and its levels."""
    kind, tie, count = tl.load(codes), tl.load(codes + 1), tl.load(codes + 2)
    new, surplus, left = tl.load(numbers + 1), tl.zeros_like(field), chance.to(field.dtype)
    for index in range(WIDTH - 1):
        low, high = tl.load(numbers + 1 + index), tl.load(numbers + 2 + index)
        threshold = tl.load(numbers + 1 + WIDTH + index)
        if beta > 0:
            # Reservoir sampling: each level replaces the choice so far, with its share of the
            # weight so far. `surplus` is the log of that total weight over the last level's. The
            # noise is rescaled after each decision, so that it is uniform again.
            odds = (field - threshold) * (high - low) * beta - surplus
            share = _sigmoid(odds)
            surplus = tl.maximum(-odds, 0.0) + tl.log(1 + tl.exp(-tl.abs(odds)))
            above = (left < share) | (share == 1)
            left = tl.where(above, left, left - share) / tl.where(above, share, 1 - share)
        else:
            above = _passes(field, threshold, old + old >= low + high, tie, chance)
        new = tl.where(above & (index < count - 1), high, new)
    x = tl.load(numbers) * field
    graded = tl.where(kind == IDENTITY, x, float("nan"))
    graded = tl.where(kind == TANH, 2 * _sigmoid(2 * x) - 1, graded)
    graded = tl.where(kind == SIGMOID, _sigmoid(x), graded)
    graded = tl.where(kind == RELU, tl.maximum(x, 0.0), graded)
    graded = tl.where(kind == HARDTANH, tl.minimum(tl.maximum(x, -1.0), 1.0), graded)
    return tl.where(kind == LEVELS, new, graded.to(old.dtype))

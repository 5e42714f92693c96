"""The new activities of a block of neurons, for the Triton kernels.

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
GOLDEN = tl.constexpr(int(noise.GOLDEN))
UNIFORM_STEP = tl.constexpr(0.5**noise.UNIFORM_BITS)


@triton.jit
def _mix(bits: tl.tensor) -> tl.tensor:
    bits = (bits ^ (bits >> 16)) * FIRST_MULTIPLIER
    bits = (bits ^ (bits >> 15)) * SECOND_MULTIPLIER
    return bits ^ (bits >> 15)


@triton.jit
def step_key(seed: tl.tensor, step: tl.tensor, samples: tl.tensor) -> "tuple":
    """As `noise.sample_keys`, and the halves of `noise.step_keys`, for the number at `seed`."""
    number = tl.load(seed).to(tl.uint64)
    bits = step.to(tl.uint64) * tl.full((), GOLDEN, tl.uint64) + number
    bits = (bits ^ (bits >> 30)) * tl.full((), 0xBF58476D1CE4E5B9, tl.uint64)
    bits = (bits ^ (bits >> 27)) * tl.full((), 0x94D049BB133111EB, tl.uint64)
    bits ^= bits >> 31
    keys = _mix(_mix(samples.to(tl.uint32)) + number.to(tl.uint32))
    return keys, bits.to(tl.uint32), (bits >> 32).to(tl.uint32)


@triton.jit
def uniform(sample_key: tl.tensor, low: tl.tensor, high: tl.tensor, visits: tl.tensor) -> tl.tensor:
    """As `noise.uniform`."""
    bits = _mix((low + visits).to(tl.uint32)) ^ sample_key.to(tl.uint32)
    bits = _mix(bits + high.to(tl.uint32))
    return ((bits >> SPARE_BITS).to(tl.float32) + 0.5) * UNIFORM_STEP


@triton.jit
def sigmoid(x: tl.tensor) -> tl.tensor:
    decay = tl.exp(-tl.abs(x))
    return tl.where(x < 0, decay, 1.0) / (1 + decay)


@triton.jit
def _tanh(x: tl.tensor) -> tl.tensor:
    """Triton's interpreter has none. Near zero, a series keeps digits that a difference loses."""
    decay, square = tl.exp(-2 * tl.abs(x)), x * x
    series = x - x * square * (105 - square * (42 - square * 17)) / 315
    large = 1 - 2 * decay / (1 + decay)
    small = tl.abs(x) < (0.02 if x.dtype == tl.float64 else 0.2)
    return tl.where(small, series, tl.where(x < 0, -large, large))


@triton.jit
def activate(x: tl.tensor, kind: tl.tensor) -> tl.tensor:
    """`g(x)`, which keeps NaN. For a constant `kind`, the compiler drops the others."""
    graded = tl.where(kind == IDENTITY, x, float("nan"))
    graded = tl.where(kind == TANH, _tanh(x), graded)
    graded = tl.where(kind == SIGMOID, sigmoid(x), graded)
    graded = tl.where(kind == RELU, tl.where(x < 0, 0.0, x), graded)
    return tl.where(kind == HARDTANH, tl.where(x < -1, -1.0, tl.where(x > 1, 1.0, x)), graded)


@triton.jit
def inverse(activity: tl.tensor, potential: tl.tensor, KIND: tl.constexpr) -> tl.tensor:
    """As `Activation.inverse`. `potential` is the one behind the activity, or else NaN."""
    eps = tl.full((), 2.0**-52 if activity.dtype == tl.float64 else 2.0**-23, activity.dtype)
    found = activity
    if KIND == TANH:
        inside = tl.minimum(tl.maximum(activity, eps - 1), 1 - eps)
        # Near zero, the logarithm would lose digits that the activity has kept.
        found = tl.log((1 + inside) / (1 - inside)) / 2
        found = tl.where(tl.abs(potential) < 0.5, potential, found)
    if KIND == SIGMOID:
        inside = tl.minimum(tl.maximum(activity, eps), 1 - eps)
        found = tl.log(inside / (1 - inside))
    return found


@triton.jit
def exceeds(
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
        up = chance < sigmoid((field - threshold) * ((high - low) * beta))
    else:
        up = exceeds(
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
            share = sigmoid(odds)
            surplus = tl.maximum(-odds, 0.0) + tl.log(1 + tl.exp(-tl.abs(odds)))
            above = (left < share) | (share == 1)
            left = tl.where(above, left, left - share) / tl.where(above, share, 1 - share)
        else:
            above = exceeds(field, threshold, old + old >= low + high, tie, chance)
        new = tl.where(above & (index < count - 1), high, new)
    graded = activate(tl.load(numbers) * field, kind)
    return tl.where(kind == LEVELS, new, graded.to(old.dtype))

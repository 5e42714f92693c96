"""Counter-based noise: a hash of (seed, sample, step, visit), the same on every back end.

No generator is shared, so a run does not depend on how threads split the batch. The hash is two
rounds of a 32-bit multiply-xorshift mixer. The inner round serves the whole batch.
"""

from typing import Any, TypeVar

import numpy as np
from torch import Tensor

MASK = 0xFFFFFFFF
FIRST_MULTIPLIER = 0x21F0AAAD
SECOND_MULTIPLIER = 0x735A2D97
UNIFORM_BITS = 23

Integers = TypeVar("Integers", np.ndarray, Tensor)


def mix(bits: Integers) -> Integers:
    """A bijection of 32-bit numbers. They are held as int64, which no product overflows."""
    bits = bits & MASK
    bits = ((bits ^ (bits >> 16)) * FIRST_MULTIPLIER) & MASK
    bits = ((bits ^ (bits >> 15)) * SECOND_MULTIPLIER) & MASK
    return bits ^ (bits >> 15)


def sample_keys(seed: int, samples: Integers) -> Integers:
    return mix(mix(samples) + (seed & MASK))


def step_keys(seed: int, steps: Integers) -> Integers:
    return mix(mix(steps) + (seed >> 32))


def uniform(samples: Tensor, step: int, visits: Tensor) -> Tensor:
    """Noise strictly inside (0, 1) for sample keys `(B,)`, a step key and visits: `(K, B)`."""
    bits = mix(mix(visits + step)[:, None] ^ samples) >> (32 - UNIFORM_BITS)
    return (bits.float() + 0.5) / (1 << UNIFORM_BITS)


# Visiting orders come from SplitMix64. These take arrays of uint64, or single ones when compiled.
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def split_mix(counter: Any) -> Any:
    bits = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def order_stream(seed: Any, step: Any, sample: Any) -> Any:
    return split_mix(seed + step) ^ split_mix(~seed) ^ split_mix(sample)


def pick(stream: Any, place: Any, choices: Any) -> Any:
    """A number in `[0, choices)`, for the draw at `place` of a stream, counted from 1."""
    return (split_mix(stream + place * _GOLDEN) >> np.uint64(11)) * 2.0**-53 * choices

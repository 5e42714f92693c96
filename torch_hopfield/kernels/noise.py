"""Counter-based noise: a hash of (seed, sample, step, visit), the same on every back end.

No generator is shared, so a run does not depend on how threads split the batch. The hash is two
rounds of a 32-bit multiply-xorshift mixer. The inner round serves the whole batch.
"""

from typing import TypeVar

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

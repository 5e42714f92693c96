"""Counter-based noise: a hash of (seed, sample, step, visit), the same on every engine.

No generator is shared, so a run depends neither on how threads split the batch nor on where it is
cut in two. Each step has a key of 64 bits, and the hash is two rounds of a 32-bit mixer:

    mix((mix(visit + low half of the key) ^ the sample's key) + high half of the key)

The inner round serves the whole batch. Two steps whose inner rounds overlap differ in the outer.
"""

from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

MASK = 0xFFFFFFFF
FIRST_MULTIPLIER = 0x21F0AAAD
SECOND_MULTIPLIER = 0x735A2D97
UNIFORM_BITS = 23
GOLDEN = np.uint64(0x9E3779B97F4A7C15)

Integers = TypeVar("Integers", np.ndarray, Tensor)


def mix(bits: Integers) -> Integers:
    """A bijection of 32-bit numbers, in place. Arrays hold them as uint32, and tensors as int64."""
    wraps = isinstance(bits, np.ndarray)
    for shift, multiplier in ((16, FIRST_MULTIPLIER), (15, SECOND_MULTIPLIER), (15, None)):
        if not wraps:
            bits &= MASK
        bits ^= bits >> shift
        if multiplier:
            bits *= multiplier
    return bits


def sample_keys(seed: int, samples: int) -> np.ndarray:
    """`(samples,)` of uint32, all different."""
    return mix(mix(np.arange(samples, dtype=np.uint32)) + np.uint32(seed & MASK))


def step_keys(seed: int, first: int, count: int) -> np.ndarray:
    """The two halves of each step's key: `(count, 2)` of uint32."""
    counters = np.arange(first, first + count, dtype=np.uint64) * GOLDEN + np.uint64(seed)
    return split_mix(counters).view(np.uint32).reshape(count, 2)


def uniform(samples: Integers, key: np.ndarray | Tensor, visits: Integers) -> Tensor:
    """Noise strictly inside (0, 1) for sample keys and visits, which broadcast together.

    `key` is that of one step, or a tensor `(2, ...)` of several that broadcasts with them too.
    """
    low, high = key.tolist() if isinstance(key, np.ndarray) else key
    bits = mix(visits + low) ^ samples
    bits += high
    bits = mix(bits)
    bits >>= 32 - UNIFORM_BITS
    whole = torch.from_numpy(bits.view(np.int32)) if isinstance(bits, np.ndarray) else bits
    return whole.float().add_(0.5).mul_(0.5**UNIFORM_BITS)


def further_uniforms(first: Tensor, second: Tensor, count: int) -> Tensor:
    """`(..., count)` uniform numbers that follow from two, each `(..., 1)`."""
    low, high = ((each.float() * 2**UNIFORM_BITS).long() for each in (first, second))
    bits = mix(mix(mix(low) + torch.arange(count, device=first.device)) ^ high)
    return ((bits >> 32 - UNIFORM_BITS).float() + 0.5) * 0.5**UNIFORM_BITS


# SplitMix64. These take arrays of uint64, or single ones when compiled.
def split_mix(counter: Any) -> Any:
    bits = (counter ^ (counter >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def order_stream(seed: Any, step: Any, sample: Any) -> Any:
    return split_mix(seed + step) ^ split_mix(~seed) ^ split_mix(sample)


def pick(stream: Any, place: Any, choices: Any) -> Any:
    """A number in `[0, choices)`, for the draw at `place` of a stream, counted from 1."""
    return (split_mix(stream + place * GOLDEN) >> np.uint64(11)) * 2.0**-53 * choices


def draw(sampler: Any, like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Torch's own noise in the shape of `like`. `sampler` is `torch.rand` or `torch.randn`."""
    if generator is None:
        return torch.rand_like(like) if sampler is torch.rand else torch.randn_like(like)
    drawn = sampler(like.shape, generator=generator, dtype=like.dtype, device=generator.device)
    return drawn.to(like.device)

"""Rules that go on from Hebb's, and weaken the states in which the network settles by itself.

A *dream* is the fixed point σ that asynchronous updates reach from a random state. Each needs the
weights that the one before it left, so they run on the CPU, whatever the device of the patterns.
"""

import numpy as np
import torch
from torch import Tensor

from .._support import checks as check
from .._support.chunks import chunks
from .._support.progress import progress_bar
from .._support.tensors import as_array
from ..engines.dreaming import dream
from ..hints import ArrayLike
from ._input import as_spins


def unlearning(
    patterns: ArrayLike,
    dreams: int,
    rate: float = 0.01,
    *,
    generator: torch.Generator | None = None,
    progress: bool = False,
) -> Tensor:
    """Hebb's rule, and then `W −= rate · σσᵀ / N` for each dream (doi:10.1038/304158a0).

    Up to about 0.6 N random patterns become stable, but only within a window: too many dreams erase
    them. For N = 200 and 60 patterns, it lasts from about 2,700 to 6,700 dreams.

    Args:
        patterns: `(P, N)` of ±1.
        dreams: How many. The window lies near `0.8 · P / rate`.
        rate: The strength of one dream.
        generator: The source of the random states.
        progress: Show a progress bar.

    Examples:
        >>> patterns = hop.patterns.random(30, 100)
        >>> weight = hop.rules.unlearning(patterns, dreams=2300)
        >>> torch.equal((patterns @ weight).sign(), patterns)
        True
    """
    dreams, rate = check.integer("dreams", dreams, 0), check.positive("rate", rate)
    spins, seed = as_spins(patterns), _seed(generator)
    rows, weight = _start(spins)
    with progress_bar(progress, dreams, "dream") as advance:
        for part in chunks(dreams, weight.size // 16):
            numbers = range(dreams)[part]
            dream(weight, rows[:0], rate / len(weight), seed, numbers, dreams)
            advance(len(numbers))
    return torch.from_numpy(weight).to(spins.dtype).to(spins.device)


def daydreaming(
    patterns: ArrayLike,
    *,
    epochs: int = 128,
    rate: float = 1 / 64,
    generator: torch.Generator | None = None,
    progress: bool = False,
) -> Tensor:
    """Hebb's rule, and then `W += rate · (ξξᵀ − σσᵀ) / N` for each dream (arXiv:2405.08777).

    ξ is a random one of the patterns. Unlike `unlearning`, it cannot go on for too long. Its time
    grows as N³.

    Args:
        patterns: `(P, N)` of ±1.
        epochs: Each has N dreams, after which W is divided by its spectral norm.
        rate: The strength of one dream.
        generator: The source of the random states and choices.
        progress: Show a progress bar.

    Examples:
        >>> patterns = hop.patterns.random(20, 50)
        >>> torch.equal((patterns @ hop.rules.daydreaming(patterns)).sign(), patterns)
        True
    """
    epochs, rate = check.integer("epochs", epochs, 0), check.positive("rate", rate)
    spins, seed = as_spins(patterns), _seed(generator)
    (rows, weight), size = _start(spins), spins.shape[1]
    with progress_bar(progress, epochs * size, "dream") as advance:
        for epoch in range(epochs if len(rows) else 0):
            for part in chunks(size, weight.size // 16):
                numbers = range(epoch * size, (epoch + 1) * size)[part]
                dream(weight, rows, rate / size, seed, numbers, epochs * size)
                advance(len(numbers))
            weight /= float(torch.linalg.eigvalsh(torch.from_numpy(weight)).abs().max()) or 1
    return torch.from_numpy(weight).to(spins.dtype).to(spins.device)


def _start(spins: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The patterns and Hebb's weights, in double precision on the host."""
    rows = as_array(spins.detach()).astype(np.float64)
    weight = rows.T @ rows / rows.shape[1]
    np.fill_diagonal(weight, 0)
    return rows, weight


def _seed(generator: torch.Generator | None) -> int:
    if generator is None:
        return int(torch.randint(1 << 62, (), device="cpu"))
    check.instance("generator", generator, torch.Generator, "torch.Generator()")
    return int(torch.randint(1 << 62, (), generator=generator, device=generator.device))

"""Recall rates against load and against noise, with confidence intervals."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from statistics import NormalDist
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support import checks as check
from .._support.progress import progress_bar
from .._support.subclassing import hook
from ..dynamics import Asynchronous
from ..errors import HopfieldWarning
from ..hints import ArrayLike
from ..memories import AssociativeMemory, Memory, SequenceMemory
from ..memories.attractor import AttractorMemory
from ..memories.cooling import ends_hot, least_hot_overlap, settled, warn_about_temperature
from ..neurons.sites import SampledSites
from ..patterns import corrupt, random
from .states import require_patterns

MAX_PATTERN_ENTRIES = 1 << 30
REPLAYED_STEPS = 50
MIN_OVERLAP = 0.9


class Estimate(NamedTuple):
    """A value and its confidence interval. An end that the data leave open is infinite."""

    value: float
    low: float
    high: float


class Curve(NamedTuple):
    """A measured curve. Every field has one entry per point.

    Attributes:
        x: The load or the noise.
        rate: The share of cues that were recalled.
        low: The lower end of its confidence interval.
        high: The upper end.
        overlap: The mean cosine of the final states with their patterns.
    """

    x: Tensor
    rate: Tensor
    low: Tensor
    high: Tensor
    overlap: Tensor

    def crossing(self, rate: float = 0.5) -> Estimate:
        """Where the curve first falls below `rate`: the capacity, or the radius of the basins."""
        value, low, high = (_crossing(self.x, y, rate) for y in (self.rate, self.low, self.high))
        if not math.isfinite(value):
            raise ValueError(
                f"the curve does not cross {rate:g} between {self.x[0]:g} and {self.x[-1]:g}; "
                "measure a wider range"
            )
        return Estimate(value, low, high)


def capacity_curve(
    size: int,
    loads: ArrayLike,
    *,
    memory: Callable[[int], Memory] = AssociativeMemory,
    trials: int = 4,
    cues: int = 32,
    noise: float = 0.0,
    activity: float | None = None,
    min_overlap: float | None = None,
    confidence: float = 0.95,
    progress: bool = False,
) -> Curve:
    """Store `load · N` random patterns, start at them, and count those that stay near.

    A `SequenceMemory` must instead be at the right frame 50 frames later.

    The interval is Wilson's, widened where the trials differ more than independent cues would.
    `torch.manual_seed` makes the curve repeatable. A memory may hold 2³⁰ entries at most.

    Args:
        size: N.
        loads: Increasing values of p/N.
        memory: Makes an empty memory of a given size.
        trials: The number of memories for each load.
        cues: The most patterns to try in each. They are drawn from all that it holds.
        noise: The share of each cue that is corrupted.
        activity: As in `patterns.random`, for sparse patterns.
        min_overlap: The cosine that counts as recalled: 0.9 by default. Above zero temperature the
            default applies to where a state settles without the noise.
        confidence: The level of the intervals.
        progress: Show a progress bar.

    Examples:
        >>> hop.analysis.capacity_curve(500, [0.05, 0.3]).rate
        tensor([1., 0.])
    """
    size, points = check.integer("size", size, 1), _points("loads", loads, math.inf)
    trials, cues = check.integer("trials", trials, 1), check.integer("cues", cues, 1)
    noise = check.number("noise", noise, 0, 1)
    if points[-1] * size**2 > MAX_PATTERN_ENTRIES:
        raise ValueError(
            f"load {points[-1]:g} at size {size} needs {points[-1] * size**2:.3g} pattern entries; "
            f"the limit is {MAX_PATTERN_ENTRIES}. Use a smaller size"
        )

    def trial(load: float) -> Tensor:
        model = memory(size)
        patterns = _random_patterns(model, max(1, round(load * size)), activity)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HopfieldWarning)
            model.store(patterns, gather=False)
        picks = torch.randperm(_testable(model), device=model.patterns.device)[:cues]
        return _final_overlaps(model, picks, noise, min_overlap is None)

    def measure(load: float) -> Tensor:
        return torch.stack([trial(load) for _ in range(trials)], 1)

    return _curve(points, measure, min_overlap, confidence, progress)


def basin_curve(
    memory: Memory,
    noises: ArrayLike,
    *,
    cues: int = 200,
    min_overlap: float | None = None,
    confidence: float = 0.95,
    progress: bool = False,
) -> Curve:
    """Corrupt patterns drawn from `memory` by each share in `noises`, and count those recalled.

    The other arguments are those of `capacity_curve`.

    Examples:
        >>> memory = hop.AssociativeMemory(500).store(hop.patterns.random(5, 500))
        >>> hop.analysis.basin_curve(memory, [0.1, 0.7]).rate
        tensor([1., 0.])
    """
    check.instance("memory", memory, Memory, "hop.AssociativeMemory(100)")
    require_patterns(memory)
    if not memory.alphabet and _sites_of(memory) is None:
        raise ValueError("noise is defined for patterns with an alphabet; use a discrete memory")
    cues = check.integer("cues", cues, 1)

    def measure(noise: float) -> Tensor:
        picks = torch.randint(_testable(memory), (cues,), device=memory.patterns.device)
        return _final_overlaps(memory, picks, noise, min_overlap is None)[:, None]

    return _curve(_points("noises", noises, 1), measure, min_overlap, confidence, progress)


def _sites_of(memory: Memory) -> SampledSites | None:
    neurons = memory.network.neurons if isinstance(memory, AttractorMemory) else None
    return neurons if isinstance(neurons, SampledSites) else None


def _random_patterns(memory: Memory, count: int, activity: float | None) -> Tensor:
    values, device = memory.alphabet or (-1, 1), memory.patterns.device
    if (sites := _sites_of(memory)) is None:
        return random(count, memory.shape, values=values, activity=activity, device=device)
    if activity is not None:
        raise ValueError(f"patterns for {sites} have no activity to choose; leave it out")
    return sites(torch.randn(count, memory.size, device=device)).view(count, *memory.shape)


def _testable(memory: Memory) -> int:
    """How many patterns are fair starts. The end of an open sequence is too easy."""
    if isinstance(memory, SequenceMemory) and not memory.cyclic:
        return max(len(memory) - REPLAYED_STEPS, math.ceil(len(memory) / 4))
    return len(memory)


@torch.no_grad()
def _final_overlaps(memory: Memory, picks: Tensor, noise: float, adapts: bool) -> Tensor:
    """`(2, cues)`: the final overlaps, and the same after cooling if the memory `adapts`."""
    targets, sites = memory.patterns[picks], _sites_of(memory)
    if sites is None:
        cues = corrupt(targets, noise, values=memory.alphabet or (-1, 1))
    else:
        cues = sites.corrupt(targets, noise)
    if isinstance(memory, SequenceMemory):
        steps = REPLAYED_STEPS * memory.dwell + memory.dwell // 2
        recalled, later = memory.replay(cues, steps)[-1], picks + REPLAYED_STEPS
        targets = memory.patterns[
            later % len(memory) if memory.cyclic else later.clamp(max=len(memory) - 1)
        ]
    else:
        with _independent_orders(memory):
            recalled = memory(cues)

    def overlap(states: Tensor) -> Tensor:
        pair = (hook(memory, "centred", each.flatten(1).float()) for each in (states, targets))
        return F.cosine_similarity(*pair)

    overlaps = judged = overlap(recalled)
    if adapts and isinstance(memory, AttractorMemory) and ends_hot(memory.network):
        near = overlaps >= least_hot_overlap(memory.size)
        if memory._hop_rests_in_patterns:
            judged = overlap(settled(memory.network, recalled.flatten(1))).where(near, overlaps)
        elif (near & (overlaps < MIN_OVERLAP)).any():
            warn_about_temperature(MIN_OVERLAP)
    return torch.stack([overlaps, judged])


@contextmanager
def _independent_orders(memory: Memory) -> Iterator[None]:
    """Give each cue its own visiting order, since the confidence interval assumes independence."""
    sweepers = [part for part in memory.modules() if isinstance(part, Asynchronous)]
    shared = [part for part in sweepers if part.shared_order]
    try:
        for part in shared:
            part.shared_order = False
        yield
    finally:
        for part in shared:
            part.shared_order = True


def _points(name: str, given: Any, most: float) -> list[float]:
    points = check.doubles(name, given)
    if points.ndim != 1 or len(points) == 0 or (points.diff() <= 0).any():
        raise ValueError(f"{name} must be a flat, non-empty, increasing sequence; got {given}")
    return [check.number(name, point, 0, most) for point in points.tolist()]


def _curve(
    points: list[float],
    measure: Callable[[float], Tensor],
    min_overlap: float | None,
    confidence: float,
    progress: bool,
) -> Curve:
    least = check.number("min_overlap", MIN_OVERLAP if min_overlap is None else min_overlap, -1, 1)
    if not 0 < check.number("confidence", confidence) < 1:
        raise ValueError(f"confidence must lie between 0 and 1, got {confidence}")
    rows = []
    with progress_bar(progress, len(points), "point") as advance:
        for point in points:
            overlaps, judged = measure(point)
            rate = _wilson(judged >= least - 1e-6, confidence)
            rows.append((point, *rate, float(overlaps.mean())))
            advance(1)
    return Curve(*torch.tensor(rows).T)


def _wilson(successes: Tensor, confidence: float) -> Estimate:
    """The rate of `(trials, cues)` outcomes. The cues of a trial are not independent."""
    rates, count = successes.double().mean(1), float(successes.numel())
    rate = float(rates.mean())
    if len(rates) > 1 and rates.var() > 0:
        count = min(count, rate * (1 - rate) * len(rates) / float(rates.var()))
    z_squared_over_n = NormalDist().inv_cdf((1 + confidence) / 2) ** 2 / count
    centre, half = (
        rate + z_squared_over_n / 2,
        math.sqrt(z_squared_over_n * rate * (1 - rate) + z_squared_over_n**2 / 4),
    )
    low, high = (centre - half) / (1 + z_squared_over_n), (centre + half) / (1 + z_squared_over_n)
    return Estimate(rate, min(max(low, 0.0), rate), max(min(high, 1.0), rate))


def _crossing(x: Tensor, y: Tensor, level: float) -> float:
    below = (y < level).nonzero()
    if len(below) == 0 or below[0] == 0:
        return math.inf if len(below) == 0 else -math.inf
    after = int(below[0])
    share = (y[after - 1] - level) / (y[after - 1] - y[after])
    return float(torch.lerp(x[after - 1], x[after], share))

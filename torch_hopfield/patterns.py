"""Make patterns, and damage them into cues."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from ._support import checks as check
from ._support.precision import widest_float
from ._support.tensors import to_device
from .errors import HopfieldWarning
from .hints import ArrayLike

__all__ = ["binarize", "corrupt", "occlude", "quantize", "random", "records"]


def random(
    count: int,
    shape: int | Sequence[int],
    *,
    values: Sequence[float] | None = None,
    activity: float | None = None,
    generator: torch.Generator | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype | None = None,
) -> Tensor:
    """`(count, *shape)` independent entries, drawn evenly from `values`, which are ±1 by default.

    A value that is listed twice is drawn twice as often. With `activity`, that share of each
    pattern takes the higher of two values, and the default values are 0 and 1.

    Examples:
        >>> hop.patterns.random(3, (4, 4)).shape
        torch.Size([3, 4, 4])
        >>> hop.patterns.random(2, 100, activity=0.05).sum(-1)
        tensor([5., 5.])
    """
    size = (check.integer("count", count, 0), *check.shape(shape))
    values = ((-1, 1) if activity is None else (0, 1)) if values is None else values
    levels = (
        _levels(values, repeats=activity is None)
        .to(dtype or torch.get_default_dtype())
        .to(check.device_for(None, device))
    )
    source = levels.device if generator is None else generator.device
    patterns = levels.new_empty(size)
    if activity is not None:
        if len(levels) != 2:
            raise ValueError(f"activity needs values=(low, high), got {values}")
        length = math.prod(size[1:])
        wanted = length * check.number("activity", activity, 0, 1)
        for part in patterns.view(size[0], length).split(max(1, (1 << 22) // length)):
            scores = torch.rand(len(part), length + 1, generator=generator, device=source)
            # A share that gives no whole number of neurons is met on average.
            active = scores[:, 1:].argsort(-1) < (wanted + scores[:, :1]).floor()
            part.copy_(levels[active.to(levels.device, torch.long)])
        return patterns
    for part in patterns.view(-1).split(1 << 22):
        picks = torch.randint(len(levels), part.shape, generator=generator, device=source)
        part.copy_(levels[picks.to(levels.device)])
    return patterns


def records(
    count: int, categories: int, values: int, *, generator: torch.Generator | None = None
) -> Tensor:
    """Random records with one active value per category, flat: `(count, categories * values)`.

    Examples:
        >>> hop.patterns.records(2, 5, 3).sum(-1)
        tensor([5., 5.])
    """
    values = check.integer("values", values, 2)
    picks = random(count, categories, values=range(values), generator=generator, dtype=torch.long)
    return torch.eye(values)[picks].flatten(1)


def corrupt(
    patterns: ArrayLike,
    fraction: float,
    *,
    values: Sequence[float] = (-1, 1),
    generator: torch.Generator | None = None,
) -> Tensor:
    """Move `round(fraction · N)` entries of each pattern to another of `values`.

    Args:
        patterns: `(P, *shape)`, or one flat pattern `(N,)`. One image is `image[None]`.
        fraction: From 0 to 1.
        values: The alphabet of the patterns. Any other entry is an error. An accelerator would
            have to wait for that check, so there it turns its pattern into NaN.
        generator: The source of randomness.

    Examples:
        >>> hop.patterns.corrupt(torch.ones(2, 10), 0.3).sum(-1)
        tensor([4., 4.])
    """
    fraction, alphabet = check.number("fraction", fraction, 0, 1), _levels(values)
    patterns = check.real(
        "patterns", check.booleans_as_levels("patterns", patterns, alphabet.tolist())
    )
    patterns = patterns if patterns.is_floating_point() else patterns.to(torch.get_default_dtype())
    alphabet = alphabet.to(patterns.dtype)
    levels = to_device(alphabet, patterns.device)
    if patterns.is_cpu:
        check.tensor("patterns", patterns)
        check.alphabet("patterns", patterns, alphabet.tolist(), "pass their alphabet as values=")
    flat = patterns.flatten(1) if patterns.ndim > 1 else patterns.reshape(1, -1)
    if flat.numel() and 0 < fraction * flat.shape[1] <= 0.5:
        warnings.warn(
            f"a fraction of {fraction:g} changes nothing in {len(flat)} patterns of "
            f"{flat.shape[1]} entries each. If they are the rows of one image, pass image[None]",
            HopfieldWarning,
            stacklevel=2,
        )
    source = flat.device if generator is None else generator.device
    scores = torch.rand(flat.shape, generator=generator, device=source)
    places = scores.topk(round(fraction * flat.shape[1]), sorted=False).indices.to(flat.device)
    jumps = torch.randint(1, len(levels), places.shape, generator=generator, device=source)
    current = torch.bucketize(flat.gather(1, places), levels)
    others = levels[(current + jumps.to(flat.device)) % len(levels)]
    damaged = flat.scatter(1, places, others)
    if not flat.is_cpu:
        known = (
            levels[torch.bucketize(flat.contiguous(), levels).clamp(max=len(levels) - 1)] == flat
        )
        damaged = damaged.where(known.all(1, keepdim=True), torch.nan)
    return damaged.reshape(patterns.shape)


def occlude(
    patterns: ArrayLike, fraction: float = 0.5, *, dim: int | None = None, fill: float = 0.0
) -> Tensor:
    """Replace the last `fraction` along `dim` by `fill`; 0 is "unknown" to ±1 neurons.

    By default `dim` is the rows of images `(P, ..., H, W)`, and the entries of flat patterns.

    Examples:
        >>> hop.patterns.occlude(torch.ones(4), 0.5)
        tensor([1., 1., 0., 0.])
    """
    hidden = check.activities("patterns", patterns, (-1, 1)).clone()
    dim = (-2 if hidden.ndim > 2 else -1) if dim is None else dim
    check.indices("dim", dim, hidden.ndim, -hidden.ndim)
    length = round(check.number("fraction", fraction, 0, 1) * hidden.shape[dim])
    hidden.narrow(dim, hidden.shape[dim] - length, length).fill_(check.number("fill", fill))
    return hidden


def binarize(
    images: ArrayLike, threshold: float | None = None, *, values: Sequence[float] = (-1, 1)
) -> Tensor:
    """The high value above `threshold`, the low one elsewhere.

    The default threshold lies halfway between the smallest and the largest entry of all images.

    Examples:
        >>> hop.patterns.binarize([0, 100, 200, 255])
        tensor([-1., -1.,  1.,  1.])
    """
    images, levels = check.floats("images", images), _levels(values)
    if len(levels) != 2:
        raise ValueError(f"values must be a pair (low, high), got {values}; or use quantize")
    if threshold is None:
        low, high = _extremes(images)
        threshold = (low + high) / 2 if low < high else 0.0
    return levels.to(images)[(images > check.number("threshold", threshold)).long()]


def quantize(images: ArrayLike, values: Sequence[float]) -> Tensor:
    """Cut the range of `images` into equal bands, one for each of `values`.

    Examples:
        >>> hop.patterns.quantize([0, 100, 150, 255], (-3, -1, 1, 3))
        tensor([-3., -1.,  1.,  3.])
    """
    images, levels = check.floats("images", images), _levels(values)
    low, high = _extremes(images)
    bands = (images.to(widest_float(images.device)) - low) / (high - low or math.inf) * len(levels)
    return levels.to(images)[bands.long().clamp(max=len(levels) - 1)]


def _extremes(images: Tensor) -> tuple[float, float]:
    return (images.min().item(), images.max().item()) if images.numel() else (0.0, 0.0)


def _levels(values: Sequence[float], repeats: bool = False) -> Tensor:
    host = values.cpu() if isinstance(values, Tensor) else values
    given = check.exact("values", host, torch.device("cpu"), torch.float64).flatten()
    if len(given.unique()) < 2:
        raise ValueError(f"values must hold at least two different numbers, got {values}")
    return given.sort().values if repeats else given.unique()

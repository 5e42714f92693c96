"""How well a posed pattern explains a cue."""

import torch
from torch import Tensor

from .blur import FINEST_BLUR, blurred, standardised
from .poses import Pose, posed


def misfit(images: Tensor, cues: Tensor, known: Tensor | None, pose: Pose) -> Tensor:
    """The negative log-likelihood of each whole cue under its candidates, `(B, K)`.

    Scoring the whole cue keeps a candidate from winning by covering little of it. Errors follow
    Cauchy's law, as wide as the best candidate's mean error, so that clutter counts for little and
    an exact match for much. They have one level inside a candidate's frame, and one at least as
    high outside. `images` are mirrored already.
    """
    flat = Pose(*(part.flatten() for part in pose))
    flat = flat._replace(mirrored=torch.zeros_like(flat.mirrored))
    shown, covered = (
        x.unflatten(0, images.shape[:2]) for x in posed(standardised(images.flatten(0, 1)), flat)
    )
    counted = torch.ones_like(cues[:, None, :1]) if known is None else known[:, None]
    regions = covered * counted, (1 - covered) * counted
    seen = blurred(cues, FINEST_BLUR, known)[:, None]
    shown = blurred(shown, FINEST_BLUR, None if known is None else counted)
    errors = _errors(seen, shown, regions[0]), _errors(seen, None, regions[1])
    width = _mean(errors[0], regions[0]).amin(1, keepdim=True) + 1e-3
    within, beyond = (
        _mean((error.square() + width.square()).log(), region).flatten(1)
        for error, region in zip(errors, regions, strict=True)
    )
    inner, outer = (region.sum((2, 3, 4)) for region in regions)
    pooled = (inner * within + outer * beyond) / (inner + outer + 1e-6)
    return inner * torch.minimum(within, pooled) + outer * torch.maximum(beyond, pooled)


def _errors(seen: Tensor, shown: Tensor | None, weights: Tensor) -> Tensor:
    """How far `seen` is from `shown`, or from a blank, with the best brightness and contrast."""
    trust = weights
    for _ in range(3):
        left = seen - _mean(seen, trust)
        if shown is not None:
            source = shown - _mean(shown, trust)
            shared, own = (_mean(x * source, trust).sum(2, True) for x in (left, source))
            left = left - (shared / (own + 1e-9)).clamp(min=0) * source
        errors = left.abs().mean(2, keepdim=True)
        trust = weights / (errors + _mean(errors, weights) + 1e-3)
    return errors


def _mean(values: Tensor, weights: Tensor) -> Tensor:
    return (values * weights).sum((3, 4), True) / (weights.sum((3, 4), True) + 1e-9)


def agreement(cues: Tensor, shown: Tensor, weights: Tensor) -> Tensor:
    """The correlation of images `(..., C, H, W)` over the pixels that count, slightly blurred."""
    first, second = (
        standardised(blurred(standardised(x, weights), FINEST_BLUR, weights), weights)
        for x in (cues, shown)
    )
    area = weights.sum((-3, -2, -1)).clamp(min=1e-6)
    return (first * second * weights).mean(-3).sum((-2, -1)) / area

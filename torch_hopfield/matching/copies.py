"""Whether a cue is a damaged copy of a pattern that is already aligned with it.

Neighbouring values of a picture or a signal are alike, so two unrelated ones can correlate well.
A copy shows more: it differs by blur and noise alone, or it shares the pattern's fine detail.
The helpers work on images `(B, C, H, W)`, and a signal is an image of one row.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .candidates import Candidates
from .comparison import Comparison
from .pictures import Pictures, resampled, total
from .templates import working_factor

# A picture with fewer rows is treated as a signal with several channels.
LEAST_HEIGHT = 5
# A smaller picture is enlarged twofold, or every window would reach into a covered part.
SMALL_SIDE = 24
# The errors count as noise if their autocorrelation has a z-score below this.
DEVIATIONS = 2.3
# Real noise is never quite white, so an autocorrelation up to `ALLOWED` passes. With fewer than
# `MANY_VALUES` values unrelated patterns come closer, and less is allowed.
ALLOWED, MANY_VALUES = 0.22, 300
# The largest share of the variance in the errors of a close copy, and in rounding.
CLOSE, ROUNDING = 0.02, 1e-4
# The cue may be any mixture of blurred copies of the pattern. These are their passes of a small
# blur.
BLUR_PASSES, WIDEST_BORDER = (0, 1, 2, 4, 8), 4
TINY = 1e-30


def is_copy(
    surprise: float, cues: Tensor, patterns: Tensor, weights: Tensor, inner: Tensor
) -> Tensor:
    """From `(B, *shape)` to `(B,)`. An unrelated pair passes with a chance of about e^−surprise.

    `inner` is the `interior` in each pattern's pose.
    """
    cues, patterns, weights, inner = (_as_images(x) for x in (cues, patterns, weights, inner))
    cues, patterns = (_standardised(x, weights).float() for x in (cues, patterns))
    weights, inner = weights.float(), (weights * inner).float()
    errors = cues - total(cues * patterns) * patterns
    copy = (total(errors.square()) <= ROUNDING) | _is_noise(errors, patterns, weights)
    copy |= _is_blurred_copy(_standardised(cues, inner), patterns, weights, inner, surprise)
    if cues.shape[2] == 1:
        return (copy | (_evidence_of_slopes(cues, patterns, weights) > surprise)).flatten()
    return copy.flatten() | _share_detail(cues, patterns, weights)


def interior(like: Tensor) -> Tensor:
    """For a pattern `(1, *shape)`: 0 along its border, where a blur may or may not wrap around."""
    inner = torch.ones_like(like)
    for axis in range(1, like.dim())[-2:]:
        side = like.shape[axis]
        if side >= LEAST_HEIGHT:
            margin = min(1 + side // 16, WIDEST_BORDER)
            inner.narrow(axis, 0, margin).zero_()
            inner.narrow(axis, side - margin, margin).zero_()
    return inner


def _as_images(values: Tensor) -> Tensor:
    frame = [1, *values.shape[1:]][-2:]
    if min(frame) >= LEAST_HEIGHT:
        return values.reshape(len(values), -1, *frame)
    values = values.mT if frame[0] > frame[1] else values
    return values.reshape(len(values), -1, 1, max(frame))


def _is_noise(errors: Tensor, patterns: Tensor, weights: Tensor) -> Tensor:
    """Noise is not smooth as the pattern is, and does not gather at the pattern's edges."""
    errors, patterns = (_standardised(x, weights) for x in (errors, patterns))
    steps = [(0, 1)] if errors.shape[2] == 1 else [(0, 1), (1, 0), (1, 1), (1, -1)]
    own, theirs = (
        torch.stack([total(x * x.roll(step, (2, 3))) for step in steps]) for x in (errors, patterns)
    )
    count, smoothness = total(weights).clamp(min=1), theirs.square().mean(0).sqrt()
    allowed = ALLOWED * (count / MANY_VALUES).clamp(max=1) ** 2
    chance = DEVIATIONS * smoothness * count.rsqrt()
    smooth = (own * theirs).mean(0) / allowed.maximum(chance / len(steps) ** 0.5)
    large = _standardised((errors.square() * count > 1).float(), weights)
    edges = _standardised(_blurred((patterns - _blurred(patterns)).abs()), weights)
    gathered = total(large * edges) * smoothness / allowed.maximum(chance)
    return torch.stack([smooth, gathered, (smooth + gathered) / 2**0.5]).amax(0) <= 1


def _is_blurred_copy(
    cues: Tensor, patterns: Tensor, weights: Tensor, inner: Tensor, surprise: float
) -> Tensor:
    """Whether a least-squares fit of blurred patterns leaves next to nothing, or only noise."""
    blurred, shares, basis = patterns, weights, []
    for passes in range(BLUR_PASSES[-1] + 1):
        if passes > 0:
            blurred, shares = _blurred(blurred), _blurred(shares)
        if passes in BLUR_PASSES:
            basis.append(_standardised(blurred / (shares + TINY), inner).flatten(1))
    design = torch.stack(basis, 1)
    normal = design @ design.mT + 1e-5 * torch.eye(len(basis), device=cues.device)
    mixture = torch.linalg.solve_ex(normal, design @ cues.flatten(1)[..., None]).result
    fitted = (mixture.mT @ design).view_as(cues)
    errors = cues - fitted
    left = total(errors.square())
    significant = _evidence(cues, _standardised(patterns, inner), left) > surprise
    noise = _is_noise(errors, fitted, inner) & (total(inner) >= MANY_VALUES / 4)
    return (significant & (left <= CLOSE)) | noise


def _evidence(first: Tensor, second: Tensor, unexplained: Tensor) -> Tensor:
    """About −ln of the chance that unrelated series leave so small a share `unexplained`.

    Smooth series have fewer independent values than entries (Bartlett's formula), and so have
    series whose variance lies in a few places.
    """
    spectra = [torch.fft.fft2(x).abs().square() for x in (first, second)]
    smooth = total(spectra[0].sum(1, True) * spectra[1].sum(1, True)) / first[0, 0].numel() ** 2
    variance = torch.maximum(smooth / first.shape[1], total((first * second).square()))
    return (1 / (variance + TINY) - 2).clamp(min=0) / 2 * -unexplained.clamp(min=TINY).log()


def _evidence_of_slopes(cues: Tensor, patterns: Tensor, weights: Tensor) -> Tensor:
    """Slopes are clipped, so that the jump at a wrap or at the end of a gap rules nothing."""
    counted, clipped = weights * weights.roll(1, 3), []
    for values in (cues, patterns):
        slopes = (values - values.roll(1, 3)) * counted
        limit = 2 * total(slopes.abs()) / total(counted).clamp(min=1)
        clipped.append(_standardised(slopes.clamp(-limit, limit), counted))
    return _evidence(clipped[0], clipped[1], 1 - total(clipped[0] * clipped[1]).clamp(min=0) ** 2)


def _share_detail(cues: Tensor, patterns: Tensor, weights: Tensor) -> Tensor:
    if max(cues.shape[2:]) < SMALL_SIDE:
        cues, patterns, weights = (
            F.interpolate(x, scale_factor=2) for x in (cues, patterns, weights)
        )
    counted, factor = weights.amin(1, True), working_factor(cues.shape[2:], cues.shape[2:])
    seen, entries = (resampled(Pictures(x, counted), factor) for x in (cues, patterns))
    still = torch.zeros(len(cues), 1, dtype=torch.complex64, device=cues.device)
    comparison = Comparison(
        entries.at((slice(None), None)),
        Pictures(seen.values, None),
        Candidates(still.real.long(), still + 1, still),
    )
    return comparison.windows().accepted()[:, 0]


def _standardised(values: Tensor, weights: Tensor) -> Tensor:
    """`values` with zero mean and unit length, and 0 where their weight is 0."""
    values = values * weights
    values = values / values.abs().amax((1, 2, 3), True).clamp(min=torch.finfo(values.dtype).tiny)
    level = total(values) / total(weights).clamp(min=1)
    return F.normalize(((values - level) * weights).flatten(1)).view_as(values)


def _blurred(values: Tensor) -> Tensor:
    for axis in (2, 3):
        values = (2 * values + values.roll(1, axis) + values.roll(-1, axis)) / 4
    return values

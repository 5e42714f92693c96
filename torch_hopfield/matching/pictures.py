"""Images of which only some pixels count, and how they are blurred, shrunk and normalised."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..groups.poses import centred_axis

# For normalising: the blur that hides noise, and the window in which slopes are compared, in
# pixels.
DENOISE, SLOPE_WINDOW = 0.6, 1.5
# Slopes below `FAINT_SLOPE · fade²` times the mean one are not magnified.
FAINT_SLOPE = 0.025
# The square of a contrast that is only rounding, in pictures that `resampled` has scaled.
ROUNDING = 1e-10


class Pictures(NamedTuple):
    """`values` are `(..., C, H, W)`. `weights`, `(..., 1, H, W)`, are 0 where a pixel is hidden."""

    values: Tensor
    weights: Tensor | None

    @property
    def frame(self) -> tuple[int, int]:
        return self.values.shape[-2], self.values.shape[-1]

    def at(self, index: Tensor | slice | tuple[slice | None, ...]) -> "Pictures":
        return Pictures(self.values[index], None if self.weights is None else self.weights[index])


def gaussian(places: Tensor, length: int, width: float) -> Tensor:
    """Weights `(..., n, length)` that read an axis at `places` `(..., n)`."""
    logits = (centred_axis(length, places) - places[..., None]).square() / (-2 * width**2)
    # The floor keeps the weights clear of denormal numbers, which are slow.
    return (logits - logits.amax(-1, keepdim=True)).clamp(min=-25).softmax(-1)


class Blur:
    """A Gaussian blur, as one matrix for each axis, that is read at the points `rows` × `columns`.

    The points are counted from the centre. By default they are the pixels of `like`.
    """

    def __init__(
        self,
        like: Tensor,
        width: float,
        rows: Tensor | None = None,
        columns: Tensor | None = None,
    ) -> None:
        self.down, self.across = (
            gaussian(centred_axis(side, like) if places is None else places, side, width)
            for places, side in zip((rows, columns), like.shape[-2:], strict=True)
        )

    def __call__(self, images: Tensor) -> Tensor:
        return self.down @ (images @ self.across.mT)


def spaced(length: int, spacing: float, like: Tensor) -> Tensor:
    """Points `spacing` apart that span an axis, counted from its centre."""
    return spacing * centred_axis(max(4, round(length / spacing)), like)


def resampled(pictures: Pictures, factor: float) -> Pictures:
    """Pictures that are `factor` times smaller about their centre, from −1 to 1 in float32."""
    values, weights = pictures
    values = values if values.dtype == torch.float64 else values.float()
    everything, limits = (-3, -2, -1), torch.finfo(values.dtype)
    if weights is not None:
        values, weights = torch.where(weights > 0, values, 0), weights.float()
    values = values / values.detach().abs().amax(everything, True).clamp(min=limits.tiny)
    values = values - mean(values.detach(), weights)
    values = values if weights is None else values * weights
    contrast = values.detach().abs().amax(everything, True).clamp(min=1e3 * limits.eps)
    values = (values / contrast).float()
    if factor == 1:
        return Pictures(values, weights)
    points = (spaced(side, factor, values) for side in pictures.frame)
    blur = Blur(values, max(0.5 * factor, 0.6), *points)
    if weights is None:
        return Pictures(blur(values), None)
    weights = blur(weights)
    return Pictures(blur(values) / (weights + 1e-6), (2 * weights - 0.8).clamp(0, 1))


def mean(values: Tensor, weights: Tensor | None) -> Tensor:
    """Over the last two dimensions, which stay with a length of 1."""
    if weights is None:
        return values.mean((-2, -1), True)
    return (values * weights).sum((-2, -1), True) / weights.sum((-2, -1), True).clamp(min=1e-6)


def total(images: Tensor) -> Tensor:
    """The sum of each image `(n, C, H, W)`, as `(n, 1, 1, 1)`."""
    return images.sum((1, 2, 3), True)


def correlation(first: Tensor, second: Tensor, weights: Tensor | None) -> Tensor:
    """The plain correlation of pictures `(..., C, H, W)`."""
    first, second = (x - mean(x, weights) for x in (first, second))
    if weights is not None:
        first, second = first * weights, second * weights
    return F.cosine_similarity(first.flatten(-3), second.flatten(-3), dim=-1)


def median(images: Tensor) -> Tensor:
    """As `mean`, from a sample of the pixels. It sorts: CUDA's median is not deterministic."""
    down, across = (max(1, side // 16) for side in images.shape[-2:])
    ordered = images[..., ::down, ::across].flatten(-2).sort().values
    return ordered[..., ordered.shape[-1] // 2, None, None]


def illumination_normalised(pictures: Pictures, decay_length: float) -> Tensor:
    """The pictures without their illumination, so that all edges are about equally strong.

    Each slope is divided by the size of those around it, and the slopes are added up again, so
    that an edge dies away over `decay_length` pixels. The border of a shadow then counts no more
    than a faint line, and blank or hidden areas are 0. The longer the fade, the less a picture
    changes.
    """
    values, weights = pictures
    blur = Blur(values, DENOISE)
    values = blur(values) if weights is None else blur(values * weights) / (blur(weights) + 1e-6)
    # The median slope is that of a ramp of light.
    down, across = (x - median(x) for x in (values.diff(dim=-2), values.diff(dim=-1)))
    if weights is not None:
        down = down * weights[..., 1:, :] * weights[..., :-1, :]
        across = across * weights[..., 1:] * weights[..., :-1]
    down, across = F.pad(down, (0, 0, 0, 1)), F.pad(across, (0, 1))
    energy = Blur(values, SLOPE_WINDOW)((down.square() + across.square()).mean(-3, True))
    faint = FAINT_SLOPE * decay_length**2 * mean(energy.sqrt(), weights)
    gain = (energy + faint.square() + ROUNDING).rsqrt()
    down, across = down * gain, across * gain
    normalised = _leaky_sum(down.roll(1, -2) - down + across.roll(1, -1) - across, decay_length)
    return normalised if weights is None else normalised * weights


def _leaky_sum(curvature: Tensor, decay_length: float) -> Tensor:
    """The solution x of `x / fade² − ∇²x = curvature`."""
    height, width = curvature.shape[-2:]
    padded = [16 * math.ceil((side + 3 * decay_length) / 16) for side in (height, width)]
    rows, columns = (
        2 - 2 * (torch.arange(side, device=curvature.device) * (2 * math.pi / side)).cos()
        for side in padded
    )
    response = 1 / (rows[:, None] + columns[: padded[1] // 2 + 1] + decay_length**-2)
    spectrum = torch.fft.rfft2(curvature, padded) * response.to(curvature.dtype)
    return torch.fft.irfft2(spectrum, padded)[..., :height, :width]

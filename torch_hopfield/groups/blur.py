"""Gaussian blurs as products with one matrix for each axis, which can resample on the way."""

import torch
from torch import Tensor

from .poses import centred_axis

# No blur is narrower than this, in pixels. It hides noise, and how the cue was interpolated.
FINEST_BLUR = 0.8


def gaussian(places: Tensor, length: int, width: float) -> Tensor:
    """Weights `(..., n, length)` that read an axis at `places` `(..., n)`."""
    logits = (centred_axis(length, places) - places[..., None]).square() / (-2 * width**2)
    # The floor keeps the weights clear of denormal numbers, which are slow.
    return (logits - logits.amax(-1, keepdim=True)).clamp(min=-30).softmax(-1)


def slopes(weights: Tensor, width: float) -> Tensor:
    """The derivative of `gaussian`'s weights with respect to the places."""
    axis = centred_axis(weights.shape[-1], weights)
    return weights * (axis - (weights @ axis)[..., None]) / width**2


def blurred(images: Tensor, width: float, weights: Tensor | None = None) -> Tensor:
    """Images `(..., H, W)` as means around each pixel, in which pixels count by their `weights`."""
    rows, columns = images.shape[-2:]
    down = gaussian(centred_axis(rows, images), rows, width)
    across = down if rows == columns else gaussian(centred_axis(columns, images), columns, width)
    if weights is None:
        return down @ images @ across.T
    return down @ (images * weights) @ across.T / (down @ weights @ across.T + 1e-4)


def standardised(images: Tensor, weights: Tensor | None = None) -> Tensor:
    """Images `(..., C, H, W)` with a mean of 0 in each channel, and a variance of 1 or 0 in all."""
    weights = torch.ones_like(images[..., :1, :, :]) if weights is None else weights
    total = weights.sum((-2, -1), keepdim=True).clamp(min=1e-6)
    size = (images.abs() * (weights > 0)).amax((-3, -2, -1), keepdim=True)
    images = images / size.clamp(min=torch.finfo(images.dtype).tiny)
    centred = images - (images * weights).sum((-2, -1), keepdim=True) / total
    by_channel = (centred.square() * weights).sum((-2, -1), keepdim=True) / total
    variance = by_channel.mean(-3, keepdim=True)
    # A blank image has only rounding noise left, which must not be magnified.
    return centred * (variance > 1e-12) / variance.clamp(min=1e-12).sqrt()

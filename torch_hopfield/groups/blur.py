"""Gaussian blurs as products with one matrix for each axis, which can resample on the way."""

import torch
from torch import Tensor

from .poses import centred_axis


def gaussian(places: Tensor, length: int, width: float) -> tuple[Tensor, Tensor]:
    """Weights `(..., n, length)` that read an axis at `places` `(..., n)`, and their derivative."""
    distances = centred_axis(length, places) - places[..., None]
    # The floor keeps the weights clear of denormal numbers, which are slow.
    logits = distances.square() / (-2 * width**2)
    weights = (logits - logits.amax(-1, keepdim=True)).clamp(min=-30).softmax(-1)
    centres = (weights * distances).sum(-1, keepdim=True)
    return weights, weights * (distances - centres) / width**2


def blurred(images: Tensor, width: float, weights: Tensor | None = None) -> Tensor:
    """Images `(..., H, W)` as means around each pixel, in which pixels count by their `weights`."""
    down, across = (gaussian(centred_axis(n, images), n, width)[0] for n in images.shape[-2:])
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

"""Convolution on a lattice of one to three dimensions."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.chunks import chunks
from .._support.precision import convolve
from .._support.tracing import has_values


def check_kernel(kernel: Tensor, shape: Sequence[int]) -> None:
    if not 1 <= len(shape) <= 3:
        raise ValueError(f"a lattice has one to three dimensions, got shape {tuple(shape)}")
    if kernel.ndim != len(shape) or any(width % 2 == 0 for width in kernel.shape):
        raise ValueError(
            f"kernel must have {len(shape)} dimensions of odd length, so that it has a centre; got "
            f"shape {tuple(kernel.shape)}. Pad it with zeros"
        )


def pad(values: Tensor, widths: Sequence[int], boundary: str) -> Tensor:
    """Extend the last dimensions far enough for a kernel of `widths`, however wide that is.

    Along the first of them, "odd" continues with the negative mirror image below the first site,
    `z(−x) = −z(x)`, and with the mirror image beyond the last. Along the others it is periodic.
    """
    if boundary == "open":
        return F.pad(values, [width // 2 for width in reversed(widths) for _ in range(2)])
    for dim, width in enumerate(widths, start=values.ndim - len(widths)):
        length = values.shape[dim]
        if boundary == "odd" and dim == values.ndim - len(widths):
            values = torch.cat([values, values.flip(dim), -values, -values.flip(dim)], dim)
        sites = torch.arange(-(width // 2), length + width // 2, device=values.device)
        values = values.index_select(dim, sites % values.shape[dim])
    return values


def correlate(values: Tensor, kernel: Tensor, boundary: str) -> Tensor:
    """`out[x] = Σ_d kernel[centre + d] values[x + d]` over the last `kernel.ndim` dimensions."""
    padded = pad(values, kernel.shape, boundary)
    images = padded.reshape(-1, 1, *padded.shape[-kernel.ndim :])
    if images.is_cpu and images.dtype == torch.float32 and len(images) and has_values(images):
        # The CPU is many times faster if the images are the channels of a depthwise convolution.
        kernels = kernel.to(values.dtype).expand(len(images), 1, *kernel.shape)
        return convolve(images.transpose(0, 1), kernels, groups=len(images)).reshape(values.shape)
    # In double precision torch unfolds each image, which takes a copy per kernel entry.
    parts = chunks(len(images), images.shape[2:].numel() * kernel.numel() // 8)
    outputs = [convolve(images[part], kernel[None, None].to(values.dtype)) for part in parts]
    return torch.cat(outputs).reshape(values.shape)

"""Convolution on a lattice of one to three dimensions."""

import itertools
import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.chunks import chunks
from .._support.precision import convolve
from .._support.tracing import has_values

MAX_LINKS = 1 << 28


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
        if width == 1:
            continue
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


def links(
    kernel: Tensor,
    shape: Sequence[int],
    boundary: str,
    factors: tuple[Tensor, Tensor] | None,
    channels_last: bool = False,
) -> tuple[Tensor, Tensor, Tensor]:
    """The rows, columns and values of a kernel `(C, C, *window)` on a lattice, sorted by row.

    With `factors`, which are `post` and `pre`, each value is multiplied by `Σ_μ post_i^μ pre_j^μ`.
    """
    channels, window, area = kernel.shape[0], kernel.shape[2:], math.prod(shape)
    offsets = list(itertools.product(*map(range, window)))
    if has_values(kernel) and not kernel.requires_grad:
        offsets = list(map(tuple, kernel.flatten(0, 1).any(0).nonzero().tolist())) or offsets[:1]
    if (count := area * channels**2 * len(offsets)) > MAX_LINKS:
        raise ValueError(
            f"asynchronous updates list every connection, here {count}; the limit is {MAX_LINKS}. "
            "Use Synchronous or Continuous, or a smaller kernel"
        )
    # Number the sites from 1, so that 0 can mark the padding beyond an open boundary.
    sites = torch.arange(1, area + 1, device=kernel.device).reshape(shape)
    windows = pad(sites, window, boundary)
    for dim, length in enumerate(shape):
        windows = windows.unfold(dim, length, 1)
    chosen = tuple(sites.new_tensor(offsets).T)
    sources = windows[chosen].flatten(1).T.contiguous()[:, None]
    # These are `(C, sites, C, offsets)`.
    values = kernel[:, :, *chosen][:, None] * (sources > 0)
    site, channel = (sources - 1).clamp(min=0), torch.arange(channels, device=kernel.device)
    if channels_last:
        values, columns = values.transpose(0, 1), (channels * site + channel[:, None])[:, None]
    else:
        columns = site + area * channel[:, None]
    values, columns = (x.reshape(channels * area, -1) for x in (values, columns.expand_as(values)))
    if factors is not None:
        values = values * sum(
            post[:, None] * pre[columns] for post, pre in zip(*factors, strict=True)
        )
    rows = torch.arange(channels * area, device=kernel.device)[:, None].expand_as(columns)
    return rows.flatten(), columns.flatten(), values.flatten()

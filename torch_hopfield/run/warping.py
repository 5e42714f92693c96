"""Bicubic interpolation of planes, as a sparse matrix with sixteen links for each pixel."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.tracing import has_values, is_transformed
from .terms import FunctionTerm, SparseTerm

TAPS = 16


def bicubic_links(
    frame: tuple[int, int], angle: Tensor, scale: Tensor, shift: Tensor
) -> tuple[Tensor, Tensor]:
    """For each pixel of the result, the pixels that it reads and their weights: `(H · W, 16)`."""
    turn = angle * (torch.pi / 180)
    cos, sin = _snapped(turn.cos()) / scale, _snapped(turn.sin()) / scale
    down, across = (
        torch.arange(side, dtype=shift.dtype, device=shift.device) - (side - 1) / 2 - offset
        for side, offset in zip(frame, shift.unbind(), strict=True)
    )
    sources = torch.stack([down[:, None] * cos + across * sin, across * cos - down[:, None] * sin])
    (rows, by_row), (columns, by_column) = (
        _taps(places + (side - 1) / 2, side)
        for places, side in zip(sources.flatten(1).unbind(), frame, strict=True)
    )
    pixels = rows[:, :, None] * frame[1] + columns[:, None]
    return pixels.flatten(1), (by_row[:, :, None] * by_column[:, None]).flatten(1)


def _snapped(value: Tensor) -> Tensor:
    """Without rounding, a quarter turn is an exact permutation."""
    miss = value.detach().round() - value.detach()
    return value + miss * (miss.abs() < 8 * torch.finfo(value.dtype).eps)


def _taps(places: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """The four pixels around each place, and their Catmull-Rom weights. Outside, those are 0."""
    below = places.detach().floor()
    t = (places - below)[:, None]
    weights = [
        t * (t * (2 - t) - 1),
        t * t * (3 * t - 5) + 2,
        t * (t * (4 - 3 * t) + 1),
        t * t * (t - 1),
    ]
    pixels = below.nan_to_num().clamp(-3, side + 1).long()[:, None]
    pixels = pixels + torch.arange(-1, 3, device=places.device)
    inside = pixels.clamp(0, side - 1)
    return inside, torch.cat(weights, 1) * (inside == pixels) / 2


def warp_term(pixels: Tensor, weights: Tensor, planes: int) -> FunctionTerm:
    """The term that applies these links to each of several `planes`."""
    area = pixels.shape[0]

    def interpolate(state: Tensor) -> Tensor:
        by_pixel, own = state.reshape(-1, area).T, weights.to(state.dtype)
        if (
            has_values(state)
            and state.numel()
            and not (torch.is_grad_enabled() or is_transformed())
        ):
            # It makes no copy for each link, but has neither forward mode nor a second derivative.
            found = F.embedding_bag(
                pixels, by_pixel.contiguous(), mode="sum", per_sample_weights=own
            )
        else:
            read = by_pixel.contiguous().index_select(0, pixels.flatten())
            found = (read.reshape(area, TAPS, by_pixel.shape[1]) * own[..., None]).sum(1)
        return found.T.reshape(state.shape)

    def lower() -> SparseTerm:
        starts = torch.arange(planes, device=pixels.device)[:, None] * area
        rows = torch.arange(planes * area * TAPS, device=pixels.device) // TAPS
        return SparseTerm(
            rows, (starts + pixels.flatten()).flatten(), weights.flatten().repeat(planes)
        )

    return FunctionTerm(interpolate, lower, planes * area * TAPS)._with(gathers=True)

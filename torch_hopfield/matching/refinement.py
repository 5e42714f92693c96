"""Gauss-Newton steps on a coarse grid, which turn many rough poses into good ones at little cost.

The normalised cue is read where a pose puts a grid of the entry's points, and fitted as a multiple
of the normalised entry, moved a little.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..groups.poses import centred_axis, grid_sample, inside
from .candidates import (
    SEARCH_MARGIN,
    Candidates,
    Ranges,
    order_by_label,
    solve_damped,
    warp_jacobian,
)
from .pictures import Blur
from .templates import Templates

# The cue is blurred for scales that lie this factor apart.
SCALE_RATIO = 1.2
# In units of the distance between points.
BLUR = 0.55
# Outliers are weighted down, so that clutter hardly moves a pose. A point has half weight where its
# squared error is `OUTLIER_RATIO` times the mean one, plus (`ERROR_FLOOR` × contrast)².
OUTLIER_RATIO, ERROR_FLOOR = 0.5, 0.3
# How many better candidates of the same entry are checked for a duplicate.
DUPLICATE_WINDOW = 8


class ScaleSpace:
    """Normalised cues `(B, C, H, W)`, blurred once for each scale and stacked into one image."""

    def __init__(
        self, normalised: Tensor, known: Tensor | None, width: float, scales: list[float]
    ) -> None:
        self.frame, self.scales, self.masked = normalised.shape[-2:], scales, known is not None
        planes = normalised if known is None else torch.cat([normalised, known], 1)
        self.levels = torch.cat([Blur(planes, width * scale)(planes) for scale in scales], -2)

    def read(self, turn: Tensor, centre: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """The cues `(B, K, C, n)` and weights `(B, K, n)` at `points` `(3, n)`, posed `(B, K)`."""
        (height, width), count = self.frame, len(self.scales)
        maps = [turn.real, turn.imag, centre.real, -turn.imag, turn.real, -centre.imag]
        places = torch.stack(maps, -1).unflatten(-1, (2, 3)) @ points
        columns, rows = places.unbind(-2)
        weights = inside(columns, rows, self.frame, 1.0)
        if count > 1:
            rows.clamp_((1 - height) / 2, (height - 1) / 2)
            low, high = self.scales[0], self.scales[-1]
            level = (turn.abs() / low).log() * ((count - 1) / math.log(high / low))
            rows += (level.round().clamp(0, count - 1)[..., None] - (count - 1) / 2) * height
        columns *= 2 / width
        rows *= 2 / (height * count)
        seen = grid_sample(self.levels, places.mT)
        if self.masked:
            seen, weights = seen[:, :-1], weights * (2 * seen[:, -1] - 1).clamp(min=0).square()
        return seen.transpose(1, 2), weights


class Refinement:
    """Each entry on a grid of `shape` points, `spacing` apart, around its anchor."""

    def __init__(
        self, templates: Templates, anchors: Tensor, shape: tuple[int, int], spacing: float
    ) -> None:
        self.anchors, self.frame = anchors, templates.frame
        self.width, self.spread = max(0.6, BLUR * spacing), templates.spread
        self.down, self.across = (spacing * centred_axis(side, anchors.real) for side in shape)
        rows, columns = torch.cartesian_prod(self.down, self.across).T
        self.points = torch.stack([columns, rows, torch.ones_like(rows)])
        samples = [self._sample(*part) for part in templates.illumination_normalised()]
        self.samples, self.weights = map(torch.cat, zip(*samples, strict=True))

    def scale_space(self, normalised: Tensor, known: Tensor | None, ranges: Ranges) -> ScaleSpace:
        return ScaleSpace(normalised, known, self.width, ranges.poses.scales(SCALE_RATIO))

    def improve(
        self, scale_space: ScaleSpace, found: Candidates, ranges: Ranges, steps: int
    ) -> tuple[Candidates, Tensor]:
        """The candidates after `steps`, and the share of the variance that each then explains."""
        anchors, own = self.anchors[found.entries], self.weights[found.entries]
        values, by_row, by_column = self.samples[found.entries].unbind(-2)
        jacobian = warp_jacobian(by_row, by_column, self.points[1], self.points[0])
        design, contrast = torch.stack([values, *jacobian, values], -2), None
        for _ in range(steps):
            seen, weights = scale_space.read(
                found.turn, found.offset + found.turn * anchors, self.points
            )
            weights *= own
            if contrast is not None:
                weights *= _robust_weights(seen, values, weights, contrast)
            design[..., 5, :] = seen
            moments = ((design * weights[..., None, None, :]) @ design.mT).sum(2)
            contrast = (moments[..., 0, 5] / (moments[..., 0, 0] + 1e-7)).clamp(min=0)[..., None]
            fit = solve_damped(moments[..., :5, :5], moments[..., :5, 5:])
            found = found.moved(fit[..., 1:] / (fit[..., :1].abs() + 1e-6), anchors)
            found = ranges.confined(found, anchors, SEARCH_MARGIN)
        explained = (fit * moments[..., :5, 5]).sum(-1) * (fit[..., 0] > 0)
        return found, explained / (moments[..., 5, 5] + 1e-4 * weights.shape[-1])

    def duplicates(self, found: Candidates, fit: Tensor) -> Tensor:
        """Which candidates repeat a better one in entry and pose."""
        # Sorted by entry, and by fit within each, a candidate's twins are just before it.
        order = order_by_label(found.entries, fit)
        entries, turn, offset = found.at(order)
        parts = torch.view_as_real(turn), torch.view_as_real(offset) / (2 * self.spread)
        places = torch.cat([*parts, entries[..., None].to(fit.dtype)], -1)
        earlier = F.pad(places, (0, 0, DUPLICATE_WINDOW, 0), value=-1).unfold(
            1, DUPLICATE_WINDOW, 1
        )[:, :-1]
        duplicates = ((earlier - places[..., None]).square().sum(2) < 0.01).any(-1)
        return torch.zeros_like(duplicates).scatter(1, order, duplicates)

    def _sample(
        self, entries: Tensor, normalised: Tensor, known: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """Values and slopes `(n, C, 3, points)`, with a mean square of 1, and their weights."""
        anchors = self.anchors[entries, None, None]
        rows, columns = self.down - anchors.imag, self.across + anchors.real

        def read(images: Tensor, down: float = 0, across: float = 0) -> Tensor:
            # Reading the cue between its pixels blurs it a little more.
            width = (self.width**2 + 0.25) ** 0.5
            return Blur(images, width, rows + down, columns + across)(images).flatten(-2)

        values = read(normalised)
        by_row = 2 * (read(normalised, 0.25) - read(normalised, -0.25))
        by_column = 2 * (read(normalised, 0, 0.25) - read(normalised, 0, -0.25))
        size = values.square().mean((1, 2), True).sqrt()[..., None] + 1e-4
        weights = inside(columns, rows.mT, self.frame, 1.0).flatten(1)
        if known is not None:
            weights = weights * read(known)[:, 0].square()
        return torch.stack([values, by_row, by_column], -2) / size, weights


def _robust_weights(seen: Tensor, values: Tensor, weights: Tensor, contrast: Tensor) -> Tensor:
    errors = torch.addcmul(seen, contrast[..., None], values, value=-1).square_().mean(2)
    usual = (errors * weights).sum(-1, True) / (weights.sum(-1, True) + 1e-6)
    usual = OUTLIER_RATIO * usual + (ERROR_FLOOR * contrast).square() + 1e-6
    return usual / (usual + errors)

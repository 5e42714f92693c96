"""Aligns a template with a cue pixel by pixel (Lucas-Kanade), and measures their local correlation.

The cue is read in the entry's frame. Both keep only their *detail*, the difference of a fine and a
broad blur. In each small *window*, the cue's detail is then fitted as a multiple of the entry's.
So light may vary from window to window, and a window that is covered spoils no other.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..groups.poses import centred_axis, inside, mapped, sample
from .acceptance import Windows
from .candidates import Candidates, solve_damped, warp_jacobian
from .pictures import ROUNDING, Blur, Pictures, correlation, mean, median, spaced

# The widths of the two blurs and of a window, and the distance between windows, in pixels.
FINE, BROAD, WINDOW, STRIDE = 0.8, 2.5, 2.5, 2
# The range of extra blur between entry and cue, in units of the fine blur's variance.
SOFTNESS = -0.6, 1.5
# In noise a pose drifts. This much more signal, in units of the misfit, keeps that from counting.
UNCERTAINTY = 20_000
# A ground is plain if this share of the pixels is within that share of the contrast of it.
LEAST_GROUND, GROUND_SPREAD = 0.35, 0.05
# Ink that keeps less than this share of its contrast is missing.
FAINTEST_INK = 0.2


class Comparison:
    """`entries` are `(B, K, C, h, w)`, and `cues` `(B, C, H, W)`.

    Which pixels count is fixed by the poses that are `found`, so those must be nearly right.
    """

    def __init__(self, entries: Pictures, cues: Pictures, found: Candidates) -> None:
        values, self.cues, self.found = entries.values, cues, found
        self.down, self.across = (centred_axis(side, values) for side in entries.frame)
        self.fine, self.broad = Blur(values, FINE), Blur(values, BROAD)
        self.window = Blur(values, WINDOW, *(spaced(n, STRIDE, values) for n in entries.frame))
        columns, rows = mapped(found.turn, found.offset, self.across, self.down)
        self.counted = inside(columns, rows, cues.frame, 0.5)[:, :, None]
        self.in_frame = mean(self.counted, entries.weights).flatten(1)
        if cues.weights is not None:
            # A point between a known and a hidden pixel is spoilt.
            self.counted = self.counted * (10 * _read(cues.weights, columns, rows) - 9).clamp(min=0)
        if entries.weights is not None:
            self.counted = self.counted * entries.weights
        self.shares = [1 / (blur(self.counted) + 1e-6) for blur in (self.fine, self.broad)]
        self.area = self.window(self.counted)
        self.values, self.detail = values, self._detail(values)
        by_row, by_column = torch.gradient(self.detail, dim=(-2, -1))
        self.slopes = by_row, by_column

    @torch.no_grad()
    def polish(self, steps: int) -> Tensor:
        """Improve `found` by Gauss-Newton steps, in which each window counts by how well it fits.

        Returns:
            `(B, K, 4, 4)`: the quadratic form by which a change of pose spoils the correlation.
        """
        sharp, softening = self.detail, self.fine(self.detail) - self.detail
        jacobian = warp_jacobian(*self.slopes, self.down[:, None], self.across)
        design = torch.stack([sharp, softening, *jacobian], 2).flatten(3)
        softness = sharp.new_zeros(())
        for _ in range(steps):
            seen = self._detail(self._seen())
            own, shared, energy = self._products(seen)
            gain = (shared / (own + 1e-3 * mean(own, self.area) + ROUNDING)).clamp(min=0)
            error = 1.01 * energy - gain * shared + 0.003 * mean(energy, self.area) + ROUNDING
            gain, weight = self._at_pixels(torch.stack([gain, gain / error]))
            weight *= self.counted
            weighted = design * (weight * gain).expand_as(seen).flatten(2)[:, :, None]
            left = (weight * torch.addcmul(seen, gain, self.detail, value=-1)).flatten(2)
            normal = weighted @ design.mT
            fit = solve_damped(normal, (left[:, :, None] @ design.mT).mT)
            self.found = self.found.moved(fit[..., 2:], 0)
            softness = (softness + fit[..., 1]).clamp(*SOFTNESS)
            self.detail = torch.addcmul(sharp, softness[..., None, None, None], softening)
        return normal[..., 2:, 2:] / (normal[..., :1, :1] + UNCERTAINTY)

    def windows(self) -> Windows:
        """Differentiable in the cues."""
        down, across = self.slopes
        rows, columns, both = (
            self._local(*x) for x in ((down, down), (across, across), self.slopes)
        )
        roundness = (
            4 * (rows * columns - both.square()).clamp(min=0) / ((rows + columns).square() + 1e-24)
        )
        seen = self._seen()
        products, area = self._products(self._detail(seen)), self.area * STRIDE**2
        global_correlation = correlation(self.values, seen.detach(), self.counted)
        return Windows(*products, self._noise(), roundness, area, global_correlation)

    @torch.no_grad()
    def missing_ink(self, agreement: Tensor) -> Tensor:
        """`(B, K)`: the share of an entry's ink in whose place the cue shows the plain ground.

        The cue's gain and offset are fitted where the two agree. An entry with no ground gives 0.
        """
        own, seen = (
            (self.fine(x * self.counted) * self.shares[0]).mean(2, True)
            for x in (self.values, self._seen())
        )
        own, largest, plain = _above_ground(own, self.counted)
        weights = self._at_pixels(agreement[:, :, None] ** 4) * self.counted
        centred, seen = own - mean(own, weights), seen - mean(seen, weights)
        gain = mean(centred * seen, weights) / (mean(centred.square(), weights) + ROUNDING)
        shown = (seen + gain * mean(own, weights)).abs() > FAINTEST_INK * (gain * own).abs()
        ink = (own.abs() > largest / 2) * self.counted
        return (plain * mean((~shown).float(), ink)).flatten(1)

    def _seen(self) -> Tensor:
        places = mapped(self.found.turn, self.found.offset, self.across, self.down)
        return _read(self.cues.values, *places)

    def _detail(self, images: Tensor) -> Tensor:
        images = images * self.counted
        fine = self.fine(images) * self.shares[0]
        return torch.addcmul(fine, self.broad(images), self.shares[1], value=-1)

    def _products(self, seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        own = self.detail
        return self._local(own, own), self._local(own, seen), self._local(seen, seen)

    def _local(self, first: Tensor, second: Tensor) -> Tensor:
        product = first * second
        product = product if product.shape[2] == 1 else product.mean(2, True)
        return self.window(product * self.counted) / (self.area + 1e-6)

    def _at_pixels(self, windows: Tensor) -> Tensor:
        down, across = (F.normalize(x, p=1, dim=0) for x in (self.window.down, self.window.across))
        return down.T @ (windows @ across)

    def _noise(self) -> Tensor:
        """The variance that white noise in the cue adds to its detail."""
        # These differences are 0 along edges. White noise gives a median of 6 · 0.6745 deviations.
        curvature = self.cues.values.detach().diff(2, -1).diff(2, -2).abs()
        variance = (median(curvature) / (6 * 0.6745)).square().mean(1, True)[:, None]
        # Beyond this scale the points lie too far apart to average any more of the cue's pixels.
        scale = self.found.turn.abs().clamp(max=1.5)[..., None, None, None]
        fine, broad = ((width * scale).square() + 1 / 6 for width in (FINE, BROAD))
        return variance * (1 / fine + 1 / broad - 4 / (fine + broad)) / (4 * math.pi)


def _above_ground(images: Tensor, counted: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Grey images less their commonest level; their contrast; and whether that level is plain."""
    pixels = images.where(counted > 0, math.inf).flatten(-2).sort().values
    shares = torch.linspace(0.1, 0.9, 5, device=images.device)
    places = (counted > 0).sum((-2, -1))[..., None] * shares
    # Each of these levels, in place of the channels.
    shifted = images - pixels.gather(-1, places.long()).nan_to_num(0, 0).mT[..., None]
    largest = (shifted.abs() * counted).amax((-2, -1), True)
    near = mean((shifted.abs() < GROUND_SPREAD * largest).float(), counted)
    share, best = near.max(2, True)
    return shifted.take_along_dim(best, 2), largest.gather(2, best), share > LEAST_GROUND


def _read(images: Tensor, columns: Tensor, rows: Tensor) -> Tensor:
    """Images `(B, C, H, W)` at places `(B, K, h, w)`: `(B, K, C, h, w)`."""
    seen = sample(images, columns.flatten(1, 2), rows.flatten(1, 2))
    return seen.unflatten(2, columns.shape[1:3]).transpose(1, 2)

"""A coarse search over all poses in a cue, which shortlists entries and their rough poses.

Each entry is summed up by the harmonics of a disc around its detail. The cue is read in the same
way at every centre and scale of a coarse grid; each such disc is a *view*. One matrix product then
correlates the views with all entries at all turns.
"""

import math
from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.chunks import chunks
from ..groups.poses import Poses, centred_axis, inside
from .candidates import Candidates
from .pictures import Blur
from .polar import Polar
from .templates import Templates

# Rings lie this many pixels apart, as long as that gives between the fewest and the most.
RING_SPACING, FEWEST_RINGS, MOST_RINGS = 2.6, 6, 10
# A disc's radius in units of the entries' spread, and the blur in units of the rings' distance.
DISC_RADIUS, BLUR = 1.8, 0.45
# Views are normalised. This share of the highest variance is added to each one's first, so that a
# nearly blank view cannot be magnified into a match.
VARIANCE_FLOOR = 0.001
# Only the most promising views are scored: as many as give `MOST_PAIRS` pairs of a view and an
# entry, but no fewer than `LEAST_VIEWS`.
MOST_PAIRS, LEAST_VIEWS = 50_000, 48


class Shortlist:
    def __init__(self, poses: Poses, templates: Templates) -> None:
        self.templates, frame, like = templates, templates.frame, templates.centres.real
        self.radius = min(DISC_RADIUS * templates.spread, templates.width / 2)
        self.rings = min(max(round(self.radius / RING_SPACING), FEWEST_RINGS), MOST_RINGS)
        self.spacing, self.polar = self.radius / self.rings, Polar(self.rings, like)
        rows, columns = (side / 2 - self.radius for side in frame)
        self.anchors = torch.complex(
            like.clamp(-columns, columns), templates.centres.imag.clamp(-rows, rows)
        )
        self.codes = torch.cat(
            [self._codes(*part[:2]) for part in templates.illumination_normalised()]
        )
        self.invariants = self.polar.invariants(self.codes)
        turns = poses.turns(self.polar.spokes)
        self.angles = torch.arange(turns.start, turns.stop, device=like.device).to(like.dtype)
        self.angles *= 2 * math.pi / self.polar.spokes

        # For each scale: how the cue is resampled, and which of those points lie within it.
        self.grids, centres, scales = [], [], []
        anchor_offset = float(self.anchors.abs().max())
        for scale in poses.scales(1 + 1 / self.rings):
            step = scale * self.spacing
            max_shifts = (
                min(poses.shift * side + scale * anchor_offset, side / 2) for side in frame
            )
            counts = [math.ceil(2 * max_shift / step) | 1 for max_shift in max_shifts]
            down, across = (step * centred_axis(count + 2 * self.rings, like) for count in counts)
            blur = Blur(like.new_empty(frame), max(BLUR * step, 0.5), down, across)
            self.grids.append((blur, inside(across, down[:, None], frame)))
            inner = slice(self.rings, -self.rings)
            centres.append(torch.complex(across[inner], -down[inner, None]).flatten())
            scales.append(torch.full_like(centres[-1].real, scale))
        self.view_centres, self.view_scales = torch.cat(centres), torch.cat(scales)

    @property
    def entries_per_cue(self) -> int:
        """The size of the largest temporaries."""
        views = len(self.view_scales) * self.codes[0].numel()
        return 3 * max(views, len(self.codes) * len(self.angles))

    def best(self, normalised: Tensor, length: int, patterns: int) -> Candidates:
        """`(B, length)` candidates for normalised cues, of at least `patterns` stored patterns."""
        views = self._views(normalised)
        kept, scores = map(torch.stack, zip(*map(self._scores, views), strict=True))
        # Neighbouring turns would be refined to one pose, so only peaks get a place at first.
        priority = scores + ((scores >= scores.roll(1, 2)) & (scores >= scores.roll(-1, 2)))
        priority = priority.flatten(1)
        top, place = priority.view(len(priority), -1, len(self.angles))[
            :, : self.templates.count
        ].max(2)
        best_patterns = top.topk(patterns).indices
        priority.scatter_(1, best_patterns * len(self.angles) + place.gather(1, best_patterns), 4.0)
        order = priority.topk(min(length, priority.shape[1]), sorted=False).indices
        entries, angles = order // len(self.angles), self.angles[order % len(self.angles)]
        turned = self.polar.turned(self.codes[entries.flatten()], angles.view(-1, 1))
        rows = torch.arange(len(kept), device=kept.device)[:, None]
        scores = turned.view(*entries.shape, -1) @ views[rows, kept].flatten(2).mT
        view = kept.gather(1, scores.argmax(2))
        turn = torch.polar(self.view_scales[view], angles)
        return Candidates(entries, turn, self.view_centres[view] - turn * self.anchors[entries])

    def _codes(self, entries: Tensor, normalised: Tensor) -> Tensor:
        axis = self.spacing * centred_axis(2 * self.rings + 1, normalised)
        anchors = self.anchors[entries, None, None]
        blur = Blur(
            normalised, max(BLUR * self.spacing, 0.5), axis - anchors.imag, axis + anchors.real
        )
        codes = blur(normalised).flatten(2) @ self.polar.kernels.T
        return F.normalize(codes.flatten(1), eps=1e-3).view_as(codes)

    def _views(self, normalised: Tensor) -> Tensor:
        """`(B, V, C, D)`."""
        planes, side = normalised.flatten(0, 1)[:, None], 2 * self.rings + 1
        kernels = self.polar.kernels.view(-1, 1, side, side)
        maps = (F.conv2d(blur(planes) * framed, kernels) for blur, framed in self.grids)
        codes = torch.cat([each.flatten(2).mT for each in maps], 1)
        codes = codes.unflatten(0, normalised.shape[:2]).transpose(1, 2)
        energy = torch.linalg.vector_norm(codes, dim=(2, 3), keepdim=True).square()
        return codes * (energy + VARIANCE_FLOOR * energy.amax(1, keepdim=True) + 1e-6).rsqrt()

    def _scores(self, views: Tensor) -> tuple[Tensor, Tensor]:
        """One cue's promising views, and the best score among them for each entry and turn."""
        kept = self._promising(views)
        views = views[kept]
        if len(views) < len(self.codes):
            turned = self.polar.turned(views, -self.angles).flatten(0, 1)
            return kept, _largest(turned, self.codes.flatten(1), len(views)).T
        turned = self.polar.turned(self.codes, self.angles).flatten(0, 1)
        return kept, _largest(views.flatten(1), turned, len(views)).view(len(self.codes), -1)

    def _promising(self, views: Tensor) -> Tensor:
        count = max(LEAST_VIEWS, MOST_PAIRS // len(self.codes))
        if count >= len(views):
            return torch.arange(len(views), device=views.device)
        bounds = _largest(self.invariants, self.polar.invariants(views), len(self.codes))
        return bounds[0].topk(count, sorted=False).indices


def _largest(first: Tensor, second: Tensor, count: int) -> Tensor:
    """The maximum of `first @ second.T` over `count` equal blocks of rows."""
    blocks, best = first.unflatten(0, (count, -1)), []
    # On the CPU, small parts stay in the cache.
    for part in chunks(count, 8 * blocks.shape[1] * len(second)):
        best.append((blocks[part] @ second.T).amax(0))
    return reduce(torch.maximum, best)

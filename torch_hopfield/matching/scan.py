"""A coarse search of a scene: each entry, at every turn and scale, is slid over all of it."""

import math
from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.chunks import chunks
from ..groups.poses import Poses, centred_axis, mapped, sample
from .candidates import Candidates
from .pictures import Blur, spaced
from .templates import Templates

# The scene is read at points this share of the entries' spread apart.
SPACING = 1 / 7
# In units of the distance between points: the blur, and how far the detail moves from one turn, and
# from one scale, to the next.
BLUR, TURN_STEP, SCALE_STEP = 0.6, 1.2, 1.0
# This share of the mean variance is added to that of each place, which may be blank.
VARIANCE_FLOOR = 0.05
# The most turns to try at one place, and the share of the best score that each needs. A part may be
# nearly symmetric, or lie across another.
TURNS_AT_A_PLACE, RUNNER_UP_SHARE = 4, 0.75


class Scan:
    def __init__(self, poses: Poses, templates: Templates) -> None:
        self.templates, spread, like = templates, templates.spread, templates.centres.real
        self.spacing = max(1.0, min(SPACING * spread, min(templates.frame) / 4))
        self.scale_ratio = 1 + SCALE_STEP * self.spacing / spread
        count = 4 * math.ceil(2 * math.pi * spread / (TURN_STEP * self.spacing) / 4)
        turns = poses.turns(count)
        angles = torch.arange(turns.start, turns.stop, device=like.device) * (2 * math.pi / count)
        self.turns = torch.polar(torch.ones_like(angles), angles).to(templates.centres.dtype)
        radius = min(1.6 * spread, math.hypot(*templates.frame) / 2)
        self.side = 2 * round(radius / self.spacing) + 1
        self.kernels = torch.cat(
            [self._kernels(*part[:2]) for part in templates.illumination_normalised()]
        )

    def best(self, normalised: Tensor, scales: list[float], places: int) -> Candidates:
        """`(1, K)` candidates at the best `places` of a normalised scene `(1, C, H, W)`."""
        found = [each for scale in scales for each in self._peaks(normalised, scale, places)]
        scores, *parts = map(torch.cat, zip(*found, strict=True))
        kept = scores[:, 0].topk(min(places, len(scores))).indices
        runners_up = scores[kept] > RUNNER_UP_SHARE * scores[kept, :1].clamp(min=1e-3)
        return Candidates(*(part[kept][runners_up][None] for part in parts))

    def _kernels(self, entries: Tensor, normalised: Tensor) -> Tensor:
        """`(n, turns, C, side, side)`, each of unit length."""
        axis = self.spacing * centred_axis(self.side, normalised)
        centres = self.templates.centres[entries, None].expand(-1, len(self.turns))
        columns, rows = mapped(self.turns.conj().expand_as(centres), centres, axis, axis)
        smooth = F.pad(Blur(normalised, BLUR * self.spacing)(normalised), (1, 1, 1, 1))
        kernels = sample(smooth, columns.flatten(1, 2), rows.flatten(1, 2))
        kernels = kernels.unflatten(2, (len(self.turns), -1)).transpose(1, 2)
        return F.normalize(kernels.flatten(2), dim=2, eps=1e-3).view(kernels.shape)

    def _peaks(self, normalised: Tensor, scale: float, places: int) -> Iterator[tuple[Tensor, ...]]:
        """The scores, entries, turns and offsets at the best places, each `(places, turns)`."""
        step, centres = scale * self.spacing, self.templates.centres
        down, across = (spaced(side, step, normalised) for side in normalised.shape[-2:])
        coarse = Blur(normalised, max(0.5, BLUR * step), down, across)(normalised)
        window = Blur(coarse, 0.6 * self.templates.spread / self.spacing)
        energy = window(coarse.square().sum(1))[0]
        gain = (energy + VARIANCE_FLOOR * energy.mean() + 1e-6).rsqrt()
        points = torch.complex(across, -down[:, None]).flatten()
        # A convolution that pads for itself takes a slower path on the CPU.
        coarse = F.pad(coarse, [self.side // 2] * 4)
        for part in chunks(len(self.kernels), len(self.turns) * len(points)):
            kernels = self.kernels[part]
            scores = F.conv2d(coarse, kernels.flatten(0, 1))
            scores = scores.view(*kernels.shape[:2], *gain.shape)
            top = scores.amax(1) * gain
            peaks = (top * (top >= F.max_pool2d(top, 3, 1, 1))).flatten()
            heights, order = peaks.topk(min(places, len(peaks)))
            entries, point = order // len(points), order % len(points)
            there = scores.flatten(2)[entries, :, point]
            there = there * ((there >= there.roll(1, 1)) & (there >= there.roll(-1, 1)))
            there, turns = there.topk(min(TURNS_AT_A_PLACE, len(self.turns)))
            there = there * heights[:, None] / there[:, :1].clamp(min=1e-6)
            entries, turn = (
                part.start + entries[:, None].expand_as(turns),
                scale * self.turns[turns],
            )
            yield there, entries, turn, points[point, None] - turn * centres[entries]

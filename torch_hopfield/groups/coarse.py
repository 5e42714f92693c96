"""A coarse search over all poses, which shortlists patterns and their rough poses.

Each pattern is summed up by a disc around its detail, read on a polar grid, so that a turn is a
roll of the grid. The cue is read in the same way at every centre and scale of a coarse grid; each
such disc is a *view*. One matrix product then correlates the turned views with all patterns.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.chunks import chunks
from .blur import blurred, standardised
from .polar import RINGS, SPOKES, Polar
from .poses import Pose, Poses, centred_axis, inside, sample

SCALE_RATIO = 1.16
# The largest radius of a disc, as a share of the side. A larger one would often leave the frame.
WIDEST = 0.36
# Views are normalised. This share of the highest variance is added to each one's first, so that a
# nearly blank view cannot be magnified into a match.
FAINT = 0.02
# In units of the distance between rings.
BLUR, CENTRE_STEP = 0.65, 1.0
# Only the most promising views are scored: as many as give `MOST_PAIRS` pairs of a view and a
# pattern, but no fewer than `LEAST_VIEWS`.
MOST_PAIRS, LEAST_VIEWS = 1 << 16, 48


class Catalogue(NamedTuple):
    """The discs of all patterns, followed by those of their mirror images if those count.

    Attributes:
        radius: The discs' radius in pixels.
        anchors: Their centres, as complex numbers `(P,)`.
        codes: Their harmonics, `(P, C, D)`, of unit length.
    """

    radius: float
    anchors: Tensor
    codes: Tensor


def catalogue(patterns: Tensor, mirror: bool) -> Catalogue:
    """For patterns `(P, C, H, W)`."""
    frame, parts = patterns.shape[-2:], list(chunks(len(patterns), 8 * patterns[0].numel()))
    anchors, spreads = map(
        torch.cat, zip(*(_detail(patterns[part].float()) for part in parts), strict=True)
    )
    radius = min(max(1.9 * float(spreads.median()), min(frame) / 8), WIDEST * min(frame))
    rows, columns = (max(0.0, side / 2 - radius) for side in frame)
    anchors = torch.complex(anchors.real.clamp(-columns, columns), anchors.imag.clamp(-rows, rows))
    polar, codes = Polar(spreads), []
    for side in (1, -1) if mirror else (1,):
        for part in parts:
            centres = anchors[part, None, None]
            smooth = blurred(standardised(patterns[part].float()), BLUR * radius / RINGS)
            places = (
                centres.real + side * radius * polar.columns,
                radius * polar.rows - centres.imag,
            )
            code = polar.encode(sample(smooth, *places)[:, :, 0])
            codes.append(F.normalize(code.flatten(1)).view_as(code))
    return Catalogue(
        radius, torch.cat([anchors, -anchors.conj()]) if mirror else anchors, torch.cat(codes)
    )


def _detail(patterns: Tensor) -> tuple[Tensor, Tensor]:
    """Where each pattern's edges are, and their root mean square distance from there."""
    down, across = torch.gradient(blurred(standardised(patterns), 1.0), dim=(-2, -1))
    edges = (down.square() + across.square()).sum(1) + 1e-9
    edges = edges / edges.sum((-2, -1), keepdim=True)
    means, variance = [], edges.new_zeros(len(edges))
    for shares in (edges.sum(-2), edges.sum(-1)):
        axis = centred_axis(shares.shape[-1], shares)
        means.append(shares @ axis)
        variance = variance + shares @ axis.square() - means[-1].square()
    # Detail that fills the frame is best read at the centre, which stays in view the longest.
    filling = variance / (sum(side**2 for side in patterns.shape[-2:]) / 16)
    centres = torch.complex(means[0], -means[1]) * (1 - filling).clamp(min=0)
    return centres, variance.clamp(min=0).sqrt()


class CoarseSearch:
    def __init__(self, poses: Poses, listed: Catalogue, frame: tuple[int, int]) -> None:
        self.poses, self.listed, self.frame = poses, listed, frame
        self.polar = polar = Polar(listed.codes)
        self.invariants, self.scales = polar.invariants(listed.codes), poses.scales(SCALE_RATIO)
        self.turns = listed.codes.new_tensor(poses.turns(SPOKES), dtype=torch.long)
        self.rotations = polar.turns[self.turns % SPOKES].transpose(0, 1).flatten(1)
        stray = float(listed.anchors.abs().max())
        self.centres = [self._centres(scale, stray) for scale in self.scales]
        self.view_centres = torch.cat(self.centres)
        counts = zip(self.scales, self.centres, strict=True)
        self.view_scales = torch.cat([torch.full_like(c.real, scale) for scale, c in counts])

    @property
    def entries_per_cue(self) -> int:
        return 4 * len(self.view_centres) * RINGS * SPOKES * self.listed.codes.shape[1]

    def shortlist(self, cues: Tensor, known: Tensor | None, length: int) -> tuple[Tensor, Pose]:
        """Places in the catalogue and poses, `(B, length)`, for standardised cues."""
        codes, masks = self._views(cues, known)
        found = [
            self._best(codes[k], None if masks is None else masks[k], length)
            for k in range(len(cues))
        ]
        entries, turns, views = map(torch.stack, zip(*found, strict=True))
        turn = torch.polar(
            self.view_scales[views], self.turns[turns].to(cues.dtype) * (2 * math.pi / SPOKES)
        )
        mirrored = entries >= len(self.listed.codes) // (1 + self.poses.mirror)
        return entries, Pose(
            turn, self.view_centres[views] - turn * self.listed.anchors[entries], mirrored
        )

    def _centres(self, scale: float, stray: float) -> Tensor:
        step, axes = CENTRE_STEP * scale * self.listed.radius / RINGS, []
        for side in self.frame:
            reach = min(self.poses.shift * side + scale * stray, side / 2)
            axes.append(step * centred_axis(math.ceil(2 * reach / step) | 1, self.listed.codes))
        rows, columns = torch.cartesian_prod(*axes).T
        return torch.complex(columns, -rows)

    def _views(self, cues: Tensor, known: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Each view's harmonics `(B, V, C, D)`, and with `known` the weights of its points."""
        codes, masks, polar = [], [], self.polar
        for scale, centres in zip(self.scales, self.centres, strict=True):
            radius, weights = scale * self.listed.radius, None
            places = (
                centres.real[:, None] + radius * polar.columns,
                radius * polar.rows - centres.imag[:, None],
            )
            columns, rows = (axis.expand(len(cues), -1, -1) for axis in places)
            smooth = blurred(cues, BLUR * radius / RINGS, known)
            discs = sample(smooth, columns, rows).transpose(1, 2)
            if known is not None:
                seen = sample(blurred(known, BLUR * radius / RINGS), columns, rows)
                weights = (seen * inside(*places, self.frame)).transpose(1, 2)
                masks.append(weights[:, :, 0])
            code = polar.encode(discs, weights)
            variance = code.square().sum(-1) if weights is None else polar.variance(discs, weights)
            codes.append((code, variance.sum(2)))
        code, energy = (torch.cat(parts, 1) for parts in zip(*codes, strict=True))
        energy = energy.clamp(min=0) + FAINT * energy.amax(1, keepdim=True) + 1e-12
        return code / energy.sqrt()[..., None, None], torch.cat(masks, 1) if masks else None

    def _best(
        self, codes: Tensor, masks: Tensor | None, length: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """One cue's best places in the catalogue, with the turn and the view of each."""
        listed, kept = self.listed.codes, self._promising(codes, masks)
        turned = self._turned(codes[kept]).transpose(1, 2).flatten(2)
        masks = None if masks is None else masks[kept]
        parts = chunks(len(listed), 8 * turned.shape[0] * turned.shape[1])
        best = torch.cat([self._scores(turned, masks, listed[part]).amax(0) for part in parts], 1)
        # Neighbouring turns would be refined to one pose, so only peaks get a place at first.
        peaks = (best >= best.roll(1, 0)) & (best >= best.roll(-1, 0))
        order = (best + peaks).flatten().topk(min(length, best.numel())).indices
        turns, entries = order // len(listed), order % len(listed)
        scores = self._scores(turned, masks, listed[entries])
        scores = scores.gather(1, turns.expand(len(kept), 1, -1))
        return entries, turns, kept[scores[:, 0].argmax(0)]

    def _turned(self, codes: Tensor) -> Tensor:
        """From `(..., D)` to `(..., turns, D)`."""
        return (codes @ self.rotations).unflatten(-1, (len(self.turns), -1))

    def _promising(self, codes: Tensor, masks: Tensor | None) -> Tensor:
        count = min(
            len(codes),
            max(LEAST_VIEWS, MOST_PAIRS // len(self.invariants)) * (1 if masks is None else 3),
        )
        own, parts = self.polar.invariants(codes), chunks(len(self.invariants), 8 * len(codes))
        bounds = torch.stack([(self.invariants[part] @ own.T).amax(0) for part in parts]).amax(0)
        return bounds.topk(count).indices

    def _scores(self, turned: Tensor, masks: Tensor | None, listed: Tensor) -> Tensor:
        """The correlation of each turned view with each pattern, over the points that count."""
        scores = turned @ listed.flatten(1).T
        if masks is None:
            return scores
        polar = self.polar
        discs = listed @ polar.basis.T / polar.areas.sqrt()
        weights = self._turned(masks * polar.areas.sqrt() @ polar.basis)
        energy = weights @ (discs.square().sum(1) * polar.areas.sqrt() @ polar.basis).T
        for channel in listed.unbind(1):
            energy -= (weights @ channel.T).square() / (masks @ polar.areas + 1e-3)[:, None, None]
        # A small known part of a pattern would fit anything, so its energy has a floor.
        return scores * energy.clamp(min=0.3).rsqrt()

"""Non-maximum suppression: of the matches that explain one part of a scene, the best is kept."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.chunks import chunks
from ..groups.poses import centred_axis, inside, mapped, sample
from .comparison import STRIDE
from .pictures import spaced
from .templates import Templates

# The share of a match's agreement that a better match must explain to suppress it, if that is of
# the same pattern, and of another.
SAME_PATTERN, OTHER_PATTERN = 0.5, 0.8
# The same for all clearly better matches together.
ALL_BETTER = 0.6
# A match that is a piece of a larger pattern stays if its misfit is within this factor.
COMPARABLE = 1.5


class Detections(NamedTuple):
    """M candidates in a scene, with their overlaps and their `agreement` `(M, h, w)` by window."""

    entries: Tensor
    turn: Tensor
    offset: Tensor
    overlap: Tensor
    agreement: Tensor

    @staticmethod
    def none(templates: Templates) -> "Detections":
        empty = templates.centres[:0]
        windows = [len(spaced(side, STRIDE, empty.real)) for side in templates.frame]
        return Detections(
            empty.real.long(), empty, empty, empty.real, empty.real.new_empty(0, *windows)
        )

    def at(self, places: Tensor) -> "Detections":
        return Detections(*(part[places] for part in self))


def non_maximum_suppression(detections: Detections, templates: Templates) -> Tensor:
    """The indices of the detections that no better one suppresses, the best first."""
    order = detections.overlap.argsort(descending=True, stable=True)
    order = order[_kept_against_each(detections.at(order), templates)]
    return order[_kept_against_all(detections.at(order), templates)]


def _kept_against_each(detections: Detections, templates: Templates) -> list[int]:
    pairs, suppressed = _neighbours(detections, templates), set()
    for part in chunks(len(pairs), 16 * detections.agreement.shape[1:].numel()):
        weak, strong = (detections.at(places) for places in pairs[part].T)
        for loser, winner in pairs[part][_suppresses(strong, weak, templates.count)].tolist():
            if winner not in suppressed:
                suppressed.add(loser)
    return [place for place in range(len(detections.overlap)) if place not in suppressed]


def _kept_against_all(detections: Detections, templates: Templates) -> Tensor:
    """Drop the matches that clearly better ones explain together, as between two glyphs."""
    pairs, explained = _neighbours(detections, templates), torch.zeros_like(detections.agreement)
    for part in chunks(len(pairs), 16 * explained.shape[1:].numel()):
        weak, strong = (detections.at(places) for places in pairs[part].T)
        theirs = _seen_from(weak, strong) * ~_comparable(weak, strong)[:, None, None]
        explained.index_put_((pairs[part, 0],), theirs, accumulate=True)
    return _share(detections, explained) <= ALL_BETTER


def _neighbours(detections: Detections, templates: Templates) -> Tensor:
    """`(n, 2)`: each detection, paired with the earlier ones that may overlap it much."""
    centres = detections.offset + detections.turn * templates.centres[detections.entries]
    radius, pairs = detections.turn.abs() * max(templates.frame) / 2, []
    for part in chunks(len(centres), 4 * len(centres)):
        near = (centres[part, None] - centres).abs() < radius[part, None] + radius / 2
        places = near.tril(part.start - 1).nonzero()
        places[:, 0] += part.start
        pairs.append(places)
    return torch.cat(pairs)


def _suppresses(strong: Detections, weak: Detections, patterns: int) -> Tensor:
    shared = _share(weak, _seen_from(weak, strong))
    piece = (_share(strong, _seen_from(strong, weak)) < OTHER_PATTERN) & _comparable(weak, strong)
    same = strong.entries % patterns == weak.entries % patterns
    return torch.where(same, shared > SAME_PATTERN, (shared > OTHER_PATTERN) & ~piece)


def _comparable(weak: Detections, strong: Detections) -> Tensor:
    return 1 - weak.overlap < COMPARABLE * (1 - strong.overlap) + 0.002


def _share(own: Detections, explained: Tensor) -> Tensor:
    """How much of each detection's agreement is `explained` by others."""
    return own.agreement.minimum(explained).sum((1, 2)) / (own.agreement.sum((1, 2)) + 1e-6)


def _seen_from(own: Detections, other: Detections) -> Tensor:
    """The agreement of each `other` detection, resampled to the windows of `own`."""
    frame = own.agreement.shape[1:]
    down, across = (centred_axis(side, own.overlap) for side in frame)
    offset = (own.offset - other.offset) / (other.turn * STRIDE)
    columns, rows = mapped(own.turn / other.turn, offset, across, down)
    return sample(other.agreement[:, None], columns, rows)[:, 0] * inside(columns, rows, frame)

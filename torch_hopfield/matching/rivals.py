"""Matches that explain the same part of a scene, of which only the best is reported."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._support.chunks import chunks
from ..groups.poses import centred_axis, inside, mapped, sample
from .catalogue import Catalogue
from .comparison import STRIDE
from .pictures import spaced

# A match is dropped if a better one explains this share of what it explains: one of the same
# pattern, or one of another.
SAME_PATTERN, OTHER_PATTERN = 0.5, 0.8
# But a pattern may be a piece of a larger one. It then stays, if its misfit is within this factor.
COMPARABLE = 1.5


class Claims(NamedTuple):
    """M candidates in a scene, with their overlaps and their `agreement` `(M, h, w)` by window."""

    entries: Tensor
    turn: Tensor
    offset: Tensor
    overlap: Tensor
    agreement: Tensor

    @staticmethod
    def none(catalogue: Catalogue) -> "Claims":
        empty = catalogue.centres[:0]
        windows = [len(spaced(side, STRIDE, empty.real)) for side in catalogue.frame]
        return Claims(
            empty.real.long(), empty, empty, empty.real, empty.real.new_empty(0, *windows)
        )

    def at(self, places: Tensor) -> "Claims":
        return Claims(*(part[places] for part in self))


def standing(claims: Claims, catalogue: Catalogue) -> Tensor:
    """The places of the claims that no better one defeats, the best first."""
    order = claims.overlap.argsort(descending=True, stable=True)
    claims, defeated = claims.at(order), set()
    pairs = _neighbours(claims, catalogue)
    if len(pairs) == 0:
        return order
    for part in chunks(len(pairs), 16 * claims.agreement.shape[1:].numel()):
        weak, strong = (claims.at(places) for places in pairs[part].T)
        for loser, winner in pairs[part][_defeats(strong, weak, catalogue.count)].tolist():
            if winner not in defeated:
                defeated.add(loser)
    return order[[place for place in range(len(order)) if place not in defeated]]


def _neighbours(claims: Claims, catalogue: Catalogue) -> Tensor:
    """`(n, 2)`: each claim in turn, with the earlier ones that are near enough to share much."""
    centres = claims.offset + claims.turn * catalogue.centres[claims.entries]
    reach, pairs = claims.turn.abs() * max(catalogue.frame) / 2, []
    for part in chunks(len(centres), 4 * len(centres)):
        near = (centres[part, None] - centres).abs() < reach[part, None] + reach / 2
        places = near.tril(part.start - 1).nonzero()
        places[:, 0] += part.start
        pairs.append(places)
    return torch.cat(pairs)


def _defeats(strong: Claims, weak: Claims, patterns: int) -> Tensor:
    shared = _shared(weak, strong)
    piece = (_shared(strong, weak) < OTHER_PATTERN) & (
        1 - weak.overlap < COMPARABLE * (1 - strong.overlap) + 0.002
    )
    same = strong.entries % patterns == weak.entries % patterns
    return torch.where(same, shared > SAME_PATTERN, (shared > OTHER_PATTERN) & ~piece)


def _shared(own: Claims, other: Claims) -> Tensor:
    """The share of what each claim explains that the other explains too."""
    frame = own.agreement.shape[1:]
    down, across = (centred_axis(side, own.overlap) for side in frame)
    offset = (own.offset - other.offset) / (other.turn * STRIDE)
    columns, rows = mapped(own.turn / other.turn, offset, across, down)
    theirs = sample(other.agreement[:, None], columns, rows)[:, 0] * inside(columns, rows, frame)
    return torch.minimum(own.agreement, theirs).sum((1, 2)) / (own.agreement.sum((1, 2)) + 1e-6)

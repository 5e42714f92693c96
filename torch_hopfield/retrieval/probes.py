"""A few patterns and their nearest neighbours, from which defaults are read.

Each pattern draws a lot that depends on its direction alone, and those with the lowest lots are the
*probes*. So they do not depend on the order of storing, and a new pattern seldom changes them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.chunks import chunks
from .index import Index
from .search import Search
from .shortlists import nearest

# A neighbour is a near copy if it lies closer than this share of the way to most others.
NEAR_COPY, MOST = 0.2, 0.75


class Probes(NamedTuple):
    """Placed `rows` `(m, D)`, and the `scores` and `places` `(m, k)` of this process's neighbours.

    Each probe is the first of its own neighbours. `seen` counts this process's patterns.
    """

    rows: Tensor
    lots: Tensor
    scores: Tensor
    places: Tensor
    seen: int
    neighbours: int

    @staticmethod
    def of(search: Search, count: int, neighbours: int, earlier: "Probes | None") -> "Probes":
        """If the patterns since `earlier` change nothing, its very tensors are kept."""
        if earlier is not None:
            return earlier._grown(search, count)
        rows, lots = _drawn(search, search.index, count)
        found = nearest(search.index.by_distance(), rows, None, neighbours)
        return Probes(rows, lots, *found, len(search.index), neighbours)

    def _grown(self, search: Search, count: int) -> "Probes":
        new, seen = search.index.by_distance(self.seen), len(search.index)
        rows, lots = _drawn(search, new, count)
        scores, places = nearest(new, self.rows, None, self.neighbours)
        full = self.scores.shape == (count, self.neighbours)
        same = full and not ((lots < self.lots[-1]).any() | (scores > self.scores[:, -1:]).any())
        if not search.anywhere(not same):
            return self._replace(seen=seen)
        scores = torch.cat([self.scores, scores], 1)
        places = torch.cat([self.places, places + self.seen], 1)
        order = scores.sort(dim=1, descending=True, stable=True).indices[:, : self.neighbours]
        parts = [self.rows, self.lots, scores.gather(1, order), places.gather(1, order)]
        chosen = torch.cat([self.lots, lots]).sort(stable=True).indices[:count]
        if entering := int((chosen >= len(self.lots)).sum()):
            found = nearest(search.index.by_distance(), rows[:entering], None, self.neighbours)
            fresh = rows[:entering], lots[:entering], *found
            parts = [torch.cat(pair)[chosen] for pair in zip(parts, fresh, strict=True)]
        return Probes(parts[0], parts[1], parts[2], parts[3], seen, self.neighbours)

    def halves(self, search: Search) -> tuple[Tensor, Tensor]:
        """Rising `½ d²` to the neighbours on all ranks, and their order among the pooled lists."""
        halves, order = (-search.pooled(self.scores, 1)).sort(dim=1, stable=True)
        return halves[:, : self.neighbours], order[:, : self.neighbours]

    def spacing(self, halves: Tensor) -> Tensor:
        """`½ d²` from a typical probe to its nearest neighbour that is not nearly a copy."""
        most = halves[:, math.ceil(MOST * (halves.shape[1] - 1)), None]
        most = most.minimum(median(most))
        distinct = (halves > NEAR_COPY**2 * most) & (halves > 0)
        typical = median(torch.where(distinct, halves, math.inf).amin(1))
        length = self.rows.square().sum(1).mean() / 2
        return torch.where(typical.isfinite(), typical, torch.where(length > 0, length, 0.5))


def median(values: Tensor) -> Tensor:
    return values.flatten().sort().values[(values.numel() - 1) // 2]


def _drawn(search: Search, index: Index, count: int) -> tuple[Tensor, Tensor]:
    """Of the patterns of `index` on all ranks, those with the lowest lots; and the rising lots."""
    parts = chunks(len(index), 32 * index.patterns.shape[1])
    lots = torch.cat([_lots(index.placed(index.patterns[part])) for part in parts])
    lots, places = lots.topk(min(count, len(index)), largest=False)
    rows, lots = search.pooled(index.placed(index.patterns[places])), search.pooled(lots)
    order = lots.argsort(stable=True)[:count]
    return rows[order], lots[order]


def _lots(rows: Tensor) -> Tensor:
    """From 0 to 1. The length only tells apart rows of one direction."""
    mixer = torch.arange(1, rows.shape[1] + 1, dtype=rows.dtype, device=rows.device).square().sin()
    lengths = rows.norm(dim=1).clamp(min=torch.finfo(rows.dtype).tiny)
    return (1000 * (rows * mixer).sum(1) / lengths + 0.5) % 1 + 1e-9 * (1000 * lengths.log() % 1)

"""A few patterns and their nearest neighbours, from which defaults are read.

Each pattern has a hash key that depends on its direction alone, and those with the lowest keys are
the *probes*. So they do not depend on the order of storing, and a new pattern seldom changes them.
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
    hash_keys: Tensor
    scores: Tensor
    places: Tensor
    seen: int
    neighbours: int

    @staticmethod
    def of(search: Search, count: int, neighbours: int, earlier: "Probes | None") -> "Probes":
        """If the patterns since `earlier` change nothing, its very tensors are kept."""
        if earlier is not None:
            return earlier._grown(search, count)
        rows, hash_keys = _lowest_hashes(search, search.index, count)
        found = nearest(search.index.by_distance(), rows, None, neighbours)
        return Probes(rows, hash_keys, *found, len(search.index), neighbours)

    def _grown(self, search: Search, count: int) -> "Probes":
        new, seen = search.index.by_distance(self.seen), len(search.index)
        rows, hash_keys = _lowest_hashes(search, new, count)
        scores, places = nearest(new, self.rows, None, self.neighbours)
        full = self.scores.shape == (count, self.neighbours)
        same = full and not (
            (hash_keys < self.hash_keys[-1]).any() | (scores > self.scores[:, -1:]).any()
        )
        if not search.on_any_rank(not same):
            return self._replace(seen=seen)
        scores = torch.cat([self.scores, scores], 1)
        places = torch.cat([self.places, places + self.seen], 1)
        order = scores.sort(dim=1, descending=True, stable=True).indices[:, : self.neighbours]
        parts = [self.rows, self.hash_keys, scores.gather(1, order), places.gather(1, order)]
        chosen = torch.cat([self.hash_keys, hash_keys]).sort(stable=True).indices[:count]
        if entering := int((chosen >= len(self.hash_keys)).sum()):
            found = nearest(search.index.by_distance(), rows[:entering], None, self.neighbours)
            fresh = rows[:entering], hash_keys[:entering], *found
            parts = [torch.cat(pair)[chosen] for pair in zip(parts, fresh, strict=True)]
        return Probes(parts[0], parts[1], parts[2], parts[3], seen, self.neighbours)

    def half_squares(self, search: Search) -> tuple[Tensor, Tensor]:
        """Rising `½ d²` to the neighbours on all ranks, and their order among the pooled lists."""
        half_squares, order = (-search.all_gather(self.scores, 1)).sort(dim=1, stable=True)
        return half_squares[:, : self.neighbours], order[:, : self.neighbours]

    def spacing(self, half_squares: Tensor) -> Tensor:
        """`½ d²` from a typical probe to its nearest neighbour that is not nearly a copy."""
        most = far_neighbour(half_squares)
        most = most.minimum(median(most))
        distinct = (half_squares > NEAR_COPY**2 * most) & (half_squares > 0)
        typical = median(torch.where(distinct, half_squares, math.inf).amin(1))
        length = self.rows.square().sum(1).mean() / 2
        return torch.where(typical.isfinite(), typical, torch.where(length > 0, length, 0.5))


def far_neighbour(half_squares: Tensor) -> Tensor:
    """The `MOST` quantile `(m, 1)` of sorted half squared distances `(m, k)`."""
    return half_squares[:, math.ceil(MOST * (half_squares.shape[1] - 1)), None]


def hash_keys_of(index: Index, places: Tensor | None = None) -> Tensor:
    """The hash keys of the patterns at `places`, or of all patterns."""
    count, width = len(index if places is None else places), index.patterns.shape[1]
    parts = (x if places is None else places[x] for x in chunks(count, 32 * width, index.device))
    return torch.cat([_hash_keys(index.normalised(index.patterns[part])) for part in parts])


def median(values: Tensor) -> Tensor:
    return values.flatten().sort().values[(values.numel() - 1) // 2]


def _lowest_hashes(search: Search, index: Index, count: int) -> tuple[Tensor, Tensor]:
    """The `count` patterns with the lowest hash keys over all ranks, and their keys."""
    hash_keys, places = hash_keys_of(index).topk(min(count, len(index)), largest=False)
    rows, hash_keys = (
        search.all_gather(index.normalised(index.patterns[places])),
        search.all_gather(hash_keys),
    )
    order = hash_keys.argsort(stable=True)[:count]
    return rows[order], hash_keys[order]


def _hash_keys(rows: Tensor) -> Tensor:
    """A hash of each row, from 0 to 1. A row's length only separates rows of one direction."""
    mixer = torch.arange(1, rows.shape[1] + 1, dtype=rows.dtype, device=rows.device).square().sin()
    lengths = rows.norm(dim=1).clamp(min=torch.finfo(rows.dtype).tiny)
    return (1000 * (rows * mixer).sum(1) / lengths + 0.5) % 1 + 1e-9 * (1000 * lengths.log() % 1)

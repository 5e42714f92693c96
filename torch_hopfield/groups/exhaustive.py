"""Scoring cues against every pattern under every element of a discrete group, in chunks."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.chunks import chunks
from .discrete import Group


class ExhaustiveSearch:
    """Cues are `(B, N)` and zero where the mask `known` is not set. Patterns are `(P, N)`."""

    def __init__(self, group: Group, patterns: Tensor, similarity: str) -> None:
        self.group, self.patterns, self.similarity = group, patterns, similarity

    @torch.no_grad()
    def best(self, cues: Tensor, known: Tensor | None) -> tuple[Tensor, ...]:
        """The index, the element, the posed pattern, its correlation and the entries that count."""
        best = torch.full_like(cues[:, 0], -math.inf)
        place, order = torch.zeros_like(best, dtype=torch.long), self.group.order
        rows, columns = self._tiles(cues)
        for row in rows:
            for column in columns:
                score, where = self._scores(cues, known, row, column).flatten(1).max(-1)
                place[row] = torch.where(
                    score > best[row], where + column.start * order, place[row]
                )
                best[row] = torch.maximum(score, best[row])
        index, element = place // order, place % order
        posed = self.group.act(self.patterns[index], element)
        weights = torch.ones_like(cues) if known is None else known.to(cues.dtype)
        return index, element, posed, _correlation(cues, posed, weights), weights.sum(-1)

    def blend(self, cues: Tensor, known: Tensor | None, beta: float) -> Tensor:
        rows, columns = self._tiles(cues)
        blends = []
        for row in rows:
            parts = [(beta * self._scores(cues, known, row, c)).logsumexp(-1) for c in columns]
            blends.append(torch.cat(parts, -1).softmax(-1) @ self.patterns)
        return torch.cat(blends)

    def _tiles(self, cues: Tensor) -> tuple[list[slice], list[slice]]:
        group, patterns = self.group, self.patterns
        per_pair = group.map_count * (group.size if group.lattice else 1)
        columns = list(chunks(len(patterns), max(16 * per_pair, group.map_count * group.size)))
        return list(chunks(len(cues), len(patterns[columns[0]]) * per_pair)), columns

    def _scores(self, cues: Tensor, known: Tensor | None, row: slice, column: slice) -> Tensor:
        group, cues, orbit = self.group, cues[row], self.group.orbit(self.patterns[column])
        if self.similarity == "euclidean":
            # Distances do not depend on the origin, and near it they lose no digits.
            origin = self.patterns[0].mean()
            cues, orbit = (cues - origin) * (1 if known is None else known[row]), orbit - origin
        cues = F.normalize(cues, dim=-1) if self.similarity == "cosine" else cues
        scores = group.orbit_scores(cues, orbit).unflatten(-1, (group.map_count, group.shifts))
        if self.similarity == "dot":
            return scores.flatten(2) / group.size
        # A user's map may repeat indices, and so change a pattern's length.
        squares = orbit.square().sum(-1, keepdim=True)
        if known is not None:
            # The floor is the FFT's rounding error, which must not be taken for a pattern's length.
            seen = group.orbit_scores(known[row].to(cues.dtype), orbit.square()).view_as(scores)
            squares = torch.maximum(seen, 1e-5 * squares)
        if self.similarity == "cosine":
            return (scores / squares.sqrt().clamp(min=1e-12)).flatten(2)
        return ((scores - squares / 2) / group.size).flatten(2)


def _correlation(cues: Tensor, posed: Tensor, weights: Tensor) -> Tensor:
    """The correlation, or the cosine for a uniform pattern, whose correlation is undefined."""
    shares = weights / weights.sum(-1, keepdim=True).clamp(min=1)
    uniform = (posed == posed[:, :1]).all(-1, keepdim=True)
    cues, posed = (
        (x - (x * shares).sum(-1, keepdim=True) * ~uniform) * weights for x in (cues, posed)
    )
    return F.cosine_similarity(cues, posed, dim=-1)

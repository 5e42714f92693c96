"""Scoring cues against every pattern under every element of a discrete group, in chunks."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.chunks import chunks
from ..groups import Group
from .candidates import PoseMatch
from .copies import interior, is_copy

# A flat pattern has no correlation. A cue matches it by lying within this share of its level.
FLAT_TOLERANCE = 0.05


class ExhaustiveSearch:
    """Patterns and masks are `(P, *shape)`. Cues are `(B, N)`, and 0 where `known` is not set."""

    def __init__(
        self, group: Group, patterns: Tensor, masks: Tensor | None, similarity: str
    ) -> None:
        self.group, self.similarity, self.shape = group, similarity, patterns.shape[1:]
        self.stored = patterns.flatten(1)
        self.masks = None if masks is None else masks.flatten(1).to(patterns.dtype)
        self.patterns = self.stored if self.masks is None else self.stored * self.masks

    def nearest(self, cues: Tensor, known: Tensor | None) -> Tensor:
        return self._best(cues, known, 1)[0][:, 0]

    def find(
        self, cues: Tensor, known: Tensor | None, count: int, verify: bool = False
    ) -> PoseMatch:
        """The most similar pattern, then the next `count − 1` in the order of their overlaps."""
        index, element = self._best(cues, known, count)
        parts = chunks(count, 4 * cues.numel())
        posed = (self._posed(index[:, part], element[:, part]) for part in parts)
        overlap = torch.cat([_correlation(cues[:, None], *each, known) for each in posed], 1)
        order = _first(overlap + 3 * (index == index[:, :1]), count)
        allowed = torch.ones_like(index, dtype=torch.bool)
        index, element, overlap = (x.gather(1, order) for x in (index, element, overlap))
        found = PoseMatch(index, element, overlap, allowed, allowed)
        return found._replace(accepted=self._accepted(cues, known, found)) if verify else found

    def blend(self, cues: Tensor, known: Tensor | None, beta: float) -> tuple[Tensor, Tensor]:
        """The patterns' mean under a softmax over patterns and elements, and the best pattern."""
        rows, columns = self._tiles(cues)
        blends, best = [], []
        for row in rows:
            scores = (self._scores(cues, known, row, column) for column in columns)
            parts = [((beta * each).logsumexp(-1), each.detach().amax(-1)) for each in scores]
            logits, tops = (torch.cat(each, 1) for each in zip(*parts, strict=True))
            blends.append(logits.softmax(-1) @ self.stored)
            best.append(tops.argmax(1))
        return torch.cat(blends), torch.cat(best)

    @torch.no_grad()
    def _best(self, cues: Tensor, known: Tensor | None, count: int) -> tuple[Tensor, Tensor]:
        rows, columns = self._tiles(cues)
        found = []
        for row in rows:
            tops = [self._scores(cues, known, row, column).max(-1) for column in columns]
            scores, elements = (torch.cat(each, 1) for each in zip(*tops, strict=True))
            index = scores.argmax(1, True) if count == 1 else _first(scores, count)
            found.append((index, elements.gather(1, index)))
        return torch.cat([index for index, _ in found]), torch.cat([each for _, each in found])

    def _accepted(self, cues: Tensor, known: Tensor | None, found: PoseMatch) -> Tensor:
        posed, weights = self._posed(found.index, found.element)
        weights = weights if known is None else weights * known[:, None]
        surprise = math.log(100 * len(self.patterns) * self.group.order)
        chance = (2 * surprise / weights.sum(-1)).sqrt().clamp(max=0.75)
        passed = found.overlap >= chance - 1e-6
        if len(cues) == 0:
            return passed
        inner = interior(self.patterns[:1].view(1, *self.shape)).flatten(1).expand_as(cues)
        inner = self.group.act(inner, found.element[:, 0])
        rows = [x.detach().reshape(len(cues), *self.shape) for x in (cues, posed, weights, inner)]
        parts = chunks(len(cues), 16 * self.group.size)
        copies = [is_copy(surprise, *(x[part] for x in rows)) for part in parts]
        return passed & torch.cat(copies)[:, None]

    def _posed(self, index: Tensor, element: Tensor) -> tuple[Tensor, Tensor]:
        """Patterns in their poses, and which of their entries count: `(B, k, N)`."""

        def moved(rows: Tensor) -> Tensor:
            found = self.group.act(rows[index.flatten()], element.flatten())
            return found.reshape(*index.shape, self.group.size)

        posed = moved(self.patterns)
        return posed, torch.ones_like(posed) if self.masks is None else moved(self.masks)

    def _tiles(self, cues: Tensor) -> tuple[list[slice], list[slice]]:
        group, patterns = self.group, self.patterns
        per_pair = group.map_count * (group.size if group.lattice else 1)
        columns = list(chunks(len(patterns), max(16 * per_pair, group.map_count * group.size)))
        per_cue = max(len(patterns[columns[0]]) * per_pair, len(patterns))
        return list(chunks(len(cues), per_cue)), columns

    def _scores(self, cues: Tensor, known: Tensor | None, row: slice, column: slice) -> Tensor:
        group, cues, orbit = self.group, cues[row], self.group.orbit(self.patterns[column])
        masks = None if self.masks is None else group.orbit(self.masks[column])

        def products(states: Tensor, images: Tensor) -> Tensor:
            return group.orbit_scores(states, images).unflatten(-1, (group.map_count, group.shifts))

        if self.similarity == "euclidean":
            # Distances do not depend on the origin, and near it they lose no digits.
            origin = self.patterns[0].mean()
            cues = (cues - origin) * (1 if known is None else known[row])
            orbit = orbit - origin * (1 if masks is None else masks)
        cues = F.normalize(cues, dim=-1) if self.similarity == "cosine" else cues
        scores, size = products(cues, orbit), group.size if masks is None else masks.sum(-1, True)
        if self.similarity == "dot":
            return (scores / size).flatten(2)
        # A user's map may repeat indices, and so change a pattern's length.
        squares = orbit.square().sum(-1, keepdim=True)
        # The floors are the FFT's rounding error, which must not be taken for a length.
        if known is not None:
            squares = torch.maximum(
                products(known[row].to(cues.dtype), orbit.square()), 1e-5 * squares
            )
        own = None if masks is None else products(cues.square(), masks)
        if self.similarity == "cosine":
            squares = squares if own is None else squares * own.clamp(min=1e-5)
            return (scores / squares.clamp(min=1e-24).sqrt()).flatten(2)
        return ((scores - (squares if own is None else squares + own) / 2) / size).flatten(2)


def _first(scores: Tensor, count: int) -> Tensor:
    return scores.argsort(dim=1, descending=True, stable=True)[:, :count]


def _centred(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """`values` centred and at unit length, or all 0 if they are flat; and their mean."""
    size = (
        (values * weights).detach().abs().amax(-1, True).clamp(min=torch.finfo(values.dtype).tiny)
    )
    count = weights.sum(-1, True).clamp(min=1)
    level = (values / size * weights).sum(-1, True) / count
    centred = (values / size - level) * weights
    varied = centred.detach().abs().amax(-1, True) > 4 * torch.finfo(values.dtype).eps
    return F.normalize(centred * varied, dim=-1), level * size


def _correlation(cues: Tensor, posed: Tensor, masks: Tensor, known: Tensor | None) -> Tensor:
    weights = masks if known is None else masks * known[:, None]
    (first, _), (second, level) = _centred(cues, weights), _centred(posed, weights)
    varied = (second if known is None else _centred(posed, masks)[0]).any(-1)
    width = (FLAT_TOLERANCE * level.abs()).clamp(min=1e-15)
    errors = ((cues.detach() - level) / width).clamp(-1e3, 1e3).square()
    closeness = (-(errors * weights).sum(-1) / weights.sum(-1)).exp().nan_to_num(0)
    return torch.where(varied, (first * second).sum(-1), closeness)

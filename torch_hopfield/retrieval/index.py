"""Scores among many patterns: approximate ones by matrix products, and exact ones by differences.

A score is `−½‖s − x‖²` for "euclidean", the same between unit vectors (`cos − 1`) for "cosine",
and `s·x` for "dot". A product loses digits where patterns lie far from its origin, so each
approximate score comes with a bound on its rounding, and every decision is left to the exact ones.
"""

import copy
import math
from collections.abc import Iterator
from typing import Self

import torch
from torch import Tensor

from .._support import checks as check
from .._support.chunks import chunks
from .._support.precision import widest_float
from .._support.tracing import has_values
from .scores import unit as unit_vectors

# The size of the sample of patterns that sets the origin and the unit.
SAMPLE = 255


def unit_for(patterns: Tensor) -> float:
    """A power of two in which squares of the patterns neither overflow nor vanish."""
    if len(patterns) == 0 or not has_values(patterns):
        return 1.0
    sizes = _sample(patterns).abs().amax(1).tolist()
    exponents = sorted(math.frexp(size)[1] for size in sizes if size > 0) or [0]
    middle = exponents[len(exponents) // 2]
    return 2.0 ** max(-126, min(middle, 126)) if abs(middle) > 20 else 1.0


class Index:
    """Patterns `(P, D)`. Lengths count in `unit`s, and all cues must have been `normalised`."""

    def __init__(self, patterns: Tensor, similarity: str, unit: float) -> None:
        self.patterns, self.similarity, self.device = patterns, similarity, patterns.device
        self.unit = 1.0 if similarity == "cosine" else unit
        self.fast, self.wide = check.working_dtype(patterns.dtype), widest_float(patterns.device)
        # The median, unlike the mean, stays among the patterns if one of them lies far out.
        ordered = self.normalised(_sample(patterns), dtype=self.fast).sort(0).values
        self.origin = ordered[len(ordered) // 2 :][:1].sum(0)
        self.half_squares, self.inverse_lengths = self._norms(patterns)

    def __len__(self) -> int:
        return len(self.patterns)

    def grown(self, patterns: Tensor) -> Self:
        """The index of `patterns`, which start with the present ones."""
        index, (half_squares, inverse_lengths) = copy.copy(self), self._norms(patterns[len(self) :])
        index.patterns, index.half_squares = patterns, torch.cat([self.half_squares, half_squares])
        index.inverse_lengths = torch.cat([self.inverse_lengths, inverse_lengths])
        return index

    def by_distance(self, start: int = 0) -> Self:
        """The patterns from `start` on, with "euclidean" in place of "dot"."""
        index = copy.copy(self)
        index.similarity = "euclidean" if self.similarity == "dot" else self.similarity
        index.patterns, index.half_squares = self.patterns[start:], self.half_squares[start:]
        index.inverse_lengths = self.inverse_lengths[start:]
        return index

    def normalised(
        self, rows: Tensor, known: Tensor | None = None, dtype: torch.dtype | None = None
    ) -> Tensor:
        """Rows as they are compared: scaled, and 0 where they are not `known`."""
        rows = rows.to(dtype or self.wide)
        rows = rows if known is None else rows * known
        if self.similarity != "cosine":
            return rows if self.unit == 1 else rows / self.unit
        return unit_vectors(rows / _largest(rows))

    def exact(self, cues: Tensor, known: Tensor | None, places: Tensor) -> Tensor:
        """The scores `(B, K)` of the patterns at `places` `(B, K)`, in the cues' type."""
        cues, known, scores = cues[:, None], None if known is None else known[:, None], []
        for part in chunks(places.shape[1], 8 * cues.numel(), self.device):
            rows = self.normalised(self.rows(places[:, part]), known, cues.dtype)
            if self.similarity == "dot":
                scores.append((rows * cues).sum(-1))
                continue
            blank = self._zero_penalty(rows) + self._zero_penalty(cues)
            scores.append(torch.linalg.vector_norm(rows - cues, dim=-1).square() / -2 - blank)
        return torch.cat(scores, 1)

    def rows(self, places: Tensor) -> Tensor:
        return torch.nn.functional.embedding(places, self.patterns)

    def lengths(self) -> Tensor:
        parts = chunks(len(self), 8 * self.patterns.shape[1])
        return torch.cat([(self.patterns[x].to(self.wide) / self.unit).norm(dim=1) for x in parts])

    def approximate(
        self, cues: Tensor, known: Tensor | None, reuse: bool
    ) -> Iterator[tuple[int, Tensor]]:
        """Part after part of the patterns: its start, and its scores `(B, n)` plus the `offsets`.

        They have the cues' type. With `reuse` each overwrites the last, and so stays in the cache;
        the scores of one pattern then lie side by side.
        """
        ready, scratch = self._needs_no_copy(cues, known), None
        probes = cues if self._is_uncentred(known) else self._centred(cues, known)
        probes = probes / self.unit if ready else probes
        width = len(cues) if ready else int(max(cues.shape))
        # A power of two, so that every part but the last holds whole blocks.
        for part in chunks(len(self), 4 << min(max(0, width - 1).bit_length(), 14), self.device):
            rows = self.patterns[part].to(cues.dtype)
            rows = rows if ready else self.normalised(rows, dtype=cues.dtype)
            blank = 0.0 if ready else self._zero_penalty(rows)
            rows = rows if ready or self._is_uncentred(known) else rows - self.origin
            if reuse and scratch is None:
                scratch = probes.new_empty(len(rows), len(cues))
            scores = (
                probes @ rows.T
                if scratch is None
                else torch.mm(rows, probes.T, out=scratch[: len(rows)]).T
            )
            if self.similarity == "dot":
                yield part.start, scores
            elif ready:
                scores = (
                    scores.mul_(self.inverse_lengths[part])
                    if self.similarity == "cosine"
                    else scores
                )
                yield part.start, scores.sub_(self.half_squares[part])
            elif known is None:
                yield part.start, scores.sub_(rows.norm(dim=1).square() / 2 + blank)
            else:
                squares = known.to(cues.dtype) @ rows.square().T
                if self.similarity == "cosine":
                    yield part.start, scores.mul_(torch.where(squares > 0, squares, 1).rsqrt())
                else:
                    yield part.start, scores.sub_(squares, alpha=0.5)

    def offsets(self, cues: Tensor, known: Tensor | None) -> Tensor:
        """The offset that `approximate` adds to all scores of each cue, `(B, 1)`."""
        if self._is_uncentred(known):
            return torch.full_like(cues[:, :1], float(self.similarity == "cosine"))
        probes = self._centred(cues, known)
        partners = probes / 2 + self.origin if self._needs_no_copy(cues, known) else probes / 2
        return (probes * partners).sum(1, True) + self._zero_penalty(cues[:, None])

    @torch.no_grad()
    def error_bound(self, cues: Tensor, known: Tensor | None, scores: Tensor) -> Tensor:
        """A bound `(B, 1)` on the error of approximate scores that are no lower than `scores`."""
        limits, origin_norm = torch.finfo(cues.dtype), self.origin.norm()
        if self.similarity == "dot":
            size = cues.norm(dim=1, keepdim=True) * (
                origin_norm + (2 * self.half_squares.max()).sqrt()
            )
        elif self._is_uncentred(known):
            size = torch.ones_like(scores)
        else:
            radius = self._centred(cues, known).norm(dim=1, keepdim=True)
            radius = radius + (-2 * scores).clamp(min=0).sqrt()
            size = radius * (radius + origin_norm)
        return (2 + cues.shape[1] ** 0.5 / 2) * limits.eps * size + 1e3 * limits.tiny

    def _needs_no_copy(self, cues: Tensor, known: Tensor | None) -> bool:
        """Whether the patterns can be read as they lie, with no temporary of their size."""
        return known is None and cues.dtype == self.fast == self.patterns.dtype

    def _is_uncentred(self, known: Tensor | None) -> bool:
        """Whether approximate scores are taken around zero, and not around the origin."""
        return self.similarity == "dot" or (self.similarity == "cosine" and known is not None)

    def _centred(self, cues: Tensor, known: Tensor | None) -> Tensor:
        return cues - self.origin if known is None else (cues - self.origin) * known

    def _zero_penalty(self, rows: Tensor) -> Tensor | float:
        """A vector of zeros has a cosine of 0 with all others."""
        return 0.5 * (rows.detach().abs().amax(-1) == 0) if self.similarity == "cosine" else 0.0

    def _norms(self, patterns: Tensor) -> tuple[Tensor, Tensor]:
        """Half of each squared distance from the origin; and for "cosine", one over each length."""
        half_squares, inverse_lengths = [], [self.origin[:0]]
        for part in chunks(len(patterns), 16 * patterns.shape[1]):
            given = patterns[part].to(self.fast)
            rows = self.normalised(given, dtype=self.fast)
            half_squares.append((rows - self.origin).square().sum(1) / 2 + self._zero_penalty(rows))
            if self.similarity == "cosine":
                inverse_lengths.append(rows.abs().amax(1) / _largest(given)[:, 0])
        return torch.cat(half_squares), torch.cat(inverse_lengths)


def _sample(patterns: Tensor) -> Tensor:
    return patterns[:: len(patterns) // SAMPLE + 1]


def _largest(rows: Tensor) -> Tensor:
    return rows.detach().abs().amax(-1, True).clamp(min=torch.finfo(rows.dtype).tiny)

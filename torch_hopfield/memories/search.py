"""Retrieval among more patterns than one score matrix could cover."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._support import checks as check
from .._support.chunks import chunks
from .._support.precision import full_precision, widest_float
from .._support.tracing import has_values
from ..retrieval.scores import free_energy, similarities, unit
from ..retrieval.separation import SEPARATIONS

# A first pass keeps the best score of each block of this many patterns.
BLOCK = 16
# How far a score, times β, may lie below the best and still count. Softmax adds ln P to this.
REACH = {"softmax": 16.0, "sparsemax": 1.0, "entmax15": 2.0}
FEW_PATTERNS = 4096
FIRST_PASS_ENTRIES = 1 << 25
CACHED_ENTRIES = 1 << 20


class Found(NamedTuple):
    """For each cue: what is retrieved, the best pattern and its score, and β times the energy."""

    state: Tensor
    index: Tensor  # type: ignore[assignment]
    score: Tensor
    energy: Tensor


@dataclass
class Search:
    """`separation(β · similarity)` over `patterns`, `(P, D)`."""

    patterns: Tensor
    beta: float | Tensor
    similarity: str
    separation: str

    def __call__(self, cues: Tensor, known: Tensor | None) -> Found:
        """Cues are `(B, D)`, with zeros where they are not `known`."""
        few = len(self.patterns) <= FEW_PATTERNS or not has_values(cues) or len(cues) == 0
        parts = chunks(len(cues), len(self.patterns)) if few else self._batches(len(cues))
        work = self._among_all if few else self._shortlisted
        with full_precision(cues.device):
            return _joined([work(cues[part], _rows(known, part)) for part in parts])

    def _batches(self, count: int) -> list[slice]:
        width = max(1, FIRST_PASS_ENTRIES * BLOCK // len(self.patterns))
        return [slice(start, start + width) for start in range(0, count, width)]

    def _among_all(self, cues: Tensor, known: Tensor | None) -> Found:
        return self._among(cues, known, self.patterns, widest_float(cues.device))

    def _among(
        self,
        cues: Tensor,
        known: Tensor | None,
        patterns: Tensor,
        dtype: torch.dtype,
        absent: Tensor | None = None,
    ) -> Found:
        patterns = patterns.to(dtype)
        scores = self.beta * similarities(cues.to(dtype), patterns, known, self.similarity)
        if absent is not None:
            scores = torch.where(absent, scores.detach().amin(-1, keepdim=True) - 1e3, scores)
        best, index = scores.max(-1)
        near = scores - best[..., None]
        weighed = near
        if self.similarity == "cosine" and self.separation == "softmax":
            weighed = near + patterns.norm(dim=-1)[..., None, :].clamp(min=1e-30).log()
        energy = free_energy(weighed, self.separation, len(self.patterns)) - best
        if self.separation == "softmax":
            # Weights that are too small to count would be denormal, and slow the product down.
            near = near.masked_fill(near < math.log(torch.finfo(dtype).tiny) / 2, -math.inf)
        return Found(SEPARATIONS[self.separation](near) @ patterns, index, best, energy)

    def _shortlisted(self, cues: Tensor, known: Tensor | None) -> Found:
        """Find the patterns that can matter by rough scores, and then score those alone."""
        (count, width), wide = self.patterns.shape, widest_float(cues.device)
        probes = cues.detach().to(check.working_dtype(self.patterns.dtype))
        probes = unit(probes) if self.similarity == "cosine" else probes
        weights = None if known is None else known.to(probes.dtype)
        tops, rounding = self._block_tops(probes, weights)
        reach = REACH[self.separation] + (math.log(count) if self.separation == "softmax" else 0)
        floor = tops.amax(1, keepdim=True) - reach / self.beta - rounding
        longest = _most_above(tops, floor)
        if self.separation == "softmax" and longest * 64 > tops.shape[1]:
            precise = bool(self.beta * rounding.max() < 1e-2)
            return self._streamed(cues, known, tops.dtype if precise else wide)
        found = []
        for part in chunks(len(cues), 2 * longest * BLOCK * width):
            places = self._places(probes[part], _rows(weights, part), tops[part], floor[part])
            candidates, mask = self.patterns[places.clamp(max=count - 1)], _rows(known, part)
            mask, absent = None if mask is None else mask[:, None], places[:, None] >= count
            own = self._among(cues[part, None], mask, candidates, wide, absent)
            own = own._replace(index=places.gather(1, own.index))
            found.append(Found(*(entry[:, 0] for entry in own)))
        return _joined(found)

    @torch.no_grad()
    def _block_tops(self, probes: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        """Each block's best rough score `(B, blocks)`, and a bound on its rounding."""
        count, width = self.patterns.shape
        if weights is not None and bool((weights == weights[:1]).all()):
            weights = weights[:1]
        step = BLOCK * max(1, CACHED_ENTRIES // max(len(probes), width) // BLOCK)
        tops, longest = probes.new_empty(len(probes), -(-count // BLOCK)), probes.new_zeros(())
        room = probes.new_empty(min(step, tops.shape[1] * BLOCK), len(probes))
        for start in range(0, count, step):
            part = self.patterns[start : start + step].to(probes.dtype)
            norms, blocks = part.norm(dim=1, keepdim=True), -(-len(part) // BLOCK)
            longest = torch.maximum(longest, norms.max())
            squares = norms.square() if weights is None else part.square() @ weights.T
            self._roughly(torch.mm(part, probes.T, out=room[: len(part)]), squares)
            room[len(part) : blocks * BLOCK] = -math.inf
            by_block = room[: blocks * BLOCK].unflatten(0, (blocks, BLOCK))
            tops.narrow(1, start // BLOCK, blocks).copy_(by_block.amax(1).T)
        lengths = probes.norm(dim=1, keepdim=True)
        size = lengths**0 if self.similarity == "cosine" else longest * (lengths + longest)
        return tops, 8 * torch.finfo(probes.dtype).eps * size

    @torch.no_grad()
    def _places(
        self, probes: Tensor, weights: Tensor | None, tops: Tensor, floor: Tensor
    ) -> Tensor:
        """Rising indices `(B, K)` of all patterns that reach `floor`. Some may lie past the end."""
        count = len(self.patterns)
        blocks = tops.topk(_most_above(tops, floor), sorted=False).indices
        places = (blocks[..., None] * BLOCK + torch.arange(BLOCK, device=tops.device)).flatten(1)
        rows = self.patterns.index_select(0, places.clamp(max=count - 1).flatten())
        rows = rows.unflatten(0, places.shape).to(probes.dtype)
        if weights is None:
            squares = rows.norm(dim=-1)[:, None].square()
        else:
            squares = weights[:, None] @ rows.square().mT
        scores = self._roughly(probes[:, None] @ rows.mT, squares)[:, 0]
        scores.masked_fill_(places >= count, -math.inf)
        kept = scores.topk(_most_above(scores, floor), sorted=False).indices
        return places.gather(1, kept).sort().values

    def _roughly(self, products: Tensor, squares: Tensor) -> Tensor:
        """Turn products into scores, up to a constant for each cue, in place."""
        if self.similarity == "cosine":
            return products.div_(squares.sqrt().clamp(min=1e-30))
        return products.sub_(squares, alpha=0.5) if self.similarity == "euclidean" else products

    def _streamed(self, cues: Tensor, known: Tensor | None, dtype: torch.dtype) -> Found:
        """Softmax over one chunk after another, each weighed by its share of the total."""
        found, mass = None, cues.new_zeros(())
        for part in chunks(len(self.patterns), 4 * max(len(cues), self.patterns.shape[1])):
            new = self._among(cues, known, self.patterns[part], dtype)
            new = new._replace(index=new.index + part.start)
            new_mass = -new.energy
            if self.similarity == "cosine":  # its energy weighs the patterns, its retrieval not
                scores = similarities(
                    cues.to(dtype), self.patterns[part].to(dtype), known, "cosine"
                )
                new_mass = (self.beta * scores).logsumexp(-1)
            if found is None:
                found, mass = new, new_mass
                continue
            found = Found(
                torch.lerp(found.state, new.state, (new_mass - mass).sigmoid()[:, None]),
                torch.where(new.score > found.score, new.index, found.index),
                torch.maximum(new.score, found.score),
                -torch.logaddexp(-found.energy, -new.energy),
            )
            mass = torch.logaddexp(mass, new_mass)
        assert found is not None
        return found


def _most_above(scores: Tensor, floor: Tensor) -> int:
    """How many scores a row has at most that are not below its floor. NaN is never below."""
    fewest = int((scores < floor).sum(1, dtype=torch.int32).min())
    return max(1, scores.shape[1] - fewest)


def _rows(mask: Tensor | None, part: slice) -> Tensor | None:
    return None if mask is None else mask[part]


def _joined(parts: list[Found]) -> Found:
    return parts[0] if len(parts) == 1 else Found(*map(torch.cat, zip(*parts, strict=True)))

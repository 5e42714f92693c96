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
from ..layers.scores import free_energy, similarities
from ..layers.separation import SEPARATIONS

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
        """Find the blocks that can matter in one cheap pass, and then score those alone."""
        (count, width), wide = self.patterns.shape, widest_float(cues.device)
        tops, rounding = self._block_tops(cues, known)
        reach = REACH[self.separation] + (math.log(count) if self.separation == "softmax" else 0)
        needed = (tops >= tops.amax(1, keepdim=True) - reach / self.beta - rounding).sum(1)
        needed = torch.where(rounding[:, 0].isfinite(), needed, tops.shape[1])
        longest = max(1, int(needed.max()))
        if self.separation == "softmax" and longest * 64 > tops.shape[1]:
            precise = bool(self.beta * rounding.max() < 1e-2)
            return self._streamed(cues, known, tops.dtype if precise else wide)
        found, within = [], torch.arange(BLOCK, device=cues.device)
        for part in chunks(len(cues), 8 * longest * BLOCK * width):
            blocks = tops[part].topk(max(1, int(needed[part].max())), sorted=False).indices
            places = (blocks.sort().values[..., None] * BLOCK + within).flatten(1)
            candidates, mask = self.patterns[places.clamp(max=count - 1)], _rows(known, part)
            mask, absent = None if mask is None else mask[:, None], places[:, None] >= count
            own = self._among(cues[part, None], mask, candidates, wide, absent)
            own = own._replace(index=places.gather(1, own.index))
            found.append(Found(*(entry[:, 0] for entry in own)))
        return _joined(found)

    @torch.no_grad()
    def _block_tops(self, cues: Tensor, known: Tensor | None) -> tuple[Tensor, Tensor]:
        """Each block's best score `(B, blocks)`, up to a constant, and a bound on its rounding."""
        dtype, (count, width) = check.working_dtype(self.patterns.dtype), self.patterns.shape
        cues, mask = cues.to(dtype), None if known is None else known.to(dtype)
        mask = mask[:1] if mask is not None and bool((mask == mask[:1]).all()) else mask
        lengths = cues.norm(dim=1, keepdim=True)
        cues = cues / lengths.clamp(min=1e-30) if self.similarity == "cosine" else cues
        step = BLOCK * max(1, CACHED_ENTRIES // max(len(cues), width) // BLOCK)
        tops, longest = cues.new_empty(-(-count // BLOCK), len(cues)), cues.new_zeros(())
        room = cues.new_empty(min(step, len(tops) * BLOCK), len(cues))
        for start in range(0, count, step):
            part = self.patterns[start : start + step].to(dtype)
            scores, blocks = room[: len(part)], -(-len(part) // BLOCK)
            norms = part.norm(dim=1, keepdim=True)
            longest = torch.maximum(longest, norms.max())
            squares = norms.square() if mask is None else part.square() @ mask.T
            torch.mm(part, cues.T, out=scores)
            if self.similarity == "euclidean":
                scores.sub_(squares, alpha=0.5)
            elif self.similarity == "cosine":
                scores.div_(squares.sqrt().clamp(min=1e-30))
            room[len(part) : blocks * BLOCK] = -math.inf
            by_block = room[: blocks * BLOCK].unflatten(0, (blocks, BLOCK))
            torch.amax(by_block, 1, out=tops[start // BLOCK :][:blocks])
        size = lengths**0 if self.similarity == "cosine" else longest * (lengths + longest)
        return tops.T, 8 * torch.finfo(dtype).eps * size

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


def _rows(mask: Tensor | None, part: slice) -> Tensor | None:
    return None if mask is None else mask[part]


def _joined(parts: list[Found]) -> Found:
    return parts[0] if len(parts) == 1 else Found(*map(torch.cat, zip(*parts, strict=True)))

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support import checks as check
from .._support.chunks import chunks
from .._support.holding import Device
from .._support.precision import full_precision
from ..groups import Group
from .base import Memory, Recognition

SURROGATE_BETA = 10.0


class OrbitMemory(Memory):
    """Invariant recognition in one step: the best score of any pattern under any group element.

    Shifts are scored by FFT. Cues and patterns go through in chunks, so without gradients the
    working memory does not grow with their number. Patterns may hold any real values.

    Args:
        shape: `(L,)`, `(H, W)` or `(C, H, W)`.
        group: "shifts" (cyclic), "dihedral" (the eight rotations and reflections),
            "shifts+dihedral", or a list of index maps or `Transformation`s.
        spatial_dims: How many trailing dimensions the group moves; those before are channels.
            By default two, or one for `(L,)`.
        similarity: "cosine", "dot" or "euclidean" (`−‖s − gξ‖² / 2`). The last two are per entry.
        beta: None recalls the best pattern, with a straight-through gradient. A number recalls the
            mean of the patterns, weighted by `softmax(β · score)` over patterns and elements.

    Examples:
        >>> images = torch.randn(5, 8, 8)
        >>> found = hop.OrbitMemory((8, 8)).store(images).recognize(images[3].roll((2, 5), (0, 1)))
        >>> found.index, found.shift
        (tensor(3), tensor([2, 5]))
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        group: str | Sequence[Any] = "shifts",
        *,
        spatial_dims: int | None = None,
        similarity: str = "cosine",
        beta: float | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(shape, (), device=device, dtype=dtype)
        self.group = Group(self.shape, group, spatial_dims, self.patterns.device)
        self.similarity = check.choice("similarity", similarity, ("cosine", "dot", "euclidean"))
        self.beta = None if beta is None else check.positive("beta", beta)

    def forward(self, cue: Any) -> Tensor:
        """The pattern behind each cue `(..., *shape)`, in the pose in which it was stored."""
        cue, flat, patterns = self._prepare(cue)
        with full_precision(flat.device):
            if self.beta is not None:
                recalled = self._blend(flat, patterns, self.beta)
            else:
                recalled = patterns[self._search(flat, patterns)[0]]
                if flat.requires_grad:
                    blend = self._blend(flat, patterns, SURROGATE_BETA)
                    recalled = recalled + (blend - blend.detach())
        return recalled.reshape(cue.shape).to(cue.dtype)

    def recognize(self, cue: Any, *, min_overlap: float | None = None) -> Recognition:
        """The best pattern, the group element that poses it like the cue, and the posed pattern.

        `overlap` is the correlation of the cue with the posed pattern. Below `min_overlap` the
        index is −1, while the other fields still describe the best candidate. The default,
        `min(0.75, √(2 ln(100 P |G|) / N))`, is more than an unrelated random cue reaches.
        """
        cue, flat, patterns = self._prepare(cue)
        if min_overlap is None:
            trials = 100 * len(self) * self.group.order
            min_overlap = min(0.75, math.sqrt(2 * math.log(trials) / self.size))
        min_overlap = check.number("min_overlap", min_overlap, -1, 1)
        with full_precision(flat.device):
            index, element = self._search(flat, patterns)
        posed = self.group.act(patterns[index], element)
        overlap, batch = _correlation(flat.detach(), posed), cue.shape[: -len(self.shape)]
        return Recognition(
            torch.where(overlap >= min_overlap - 1e-6, index, -1).reshape(batch),
            patterns[index].reshape(cue.shape).to(cue.dtype),
            overlap.reshape(batch),
            element=element.reshape(batch),
            shift=self.group.offsets(element.reshape(batch)),
            posed=posed.reshape(cue.shape).to(cue.dtype),
        )

    def transform(self, patterns: Any, element: Any) -> Tensor:
        """Apply group elements `(...)`, numbered as by `recognize`, to patterns `(..., *shape)`."""
        flat = self._flat(patterns, "patterns")
        elements = check.tensor("element", element, flat.device)
        check.broadcasts("element", elements, flat.shape[:-1])
        elements = check.indices("element", elements.expand(flat.shape[:-1]), self.group.order)
        return self._shaped(self.group.act(flat.reshape(-1, self.size), elements).view_as(flat))

    def _configuration(self) -> str:
        return f"OrbitMemory(group={self.group.name}, order={self.group.order})"

    def _prepare(self, given: Any) -> tuple[Tensor, Tensor, Tensor]:
        self._require_patterns()
        cue = self._as_floats("cue", given)
        dtype = check.working_dtype(cue.dtype, self.patterns.dtype)
        return cue, cue.reshape(-1, self.size).to(dtype), self.patterns.flatten(1).to(dtype)

    def _tiles(self, cues: Tensor, patterns: Tensor) -> tuple[list[slice], list[slice]]:
        per_pair = self.group.map_count * (self.size if self.group.lattice else 1)
        per_pattern = max(16 * per_pair, self.group.map_count * self.size)
        columns = list(chunks(len(patterns), per_pattern))
        return list(chunks(len(cues), len(patterns[columns[0]]) * per_pair)), columns

    def _scores(self, cues: Tensor, patterns: Tensor) -> Tensor:
        cues = F.normalize(cues, dim=-1) if self.similarity == "cosine" else cues
        scores = self.group.scores(cues, patterns)
        if self.similarity == "dot":
            return scores / self.size
        # A user's map may repeat indices, and so change a pattern's length.
        lengths = patterns[:, self.group.index_maps(patterns.device)].norm(dim=-1, keepdim=True)
        scores = scores.unflatten(-1, (self.group.map_count, self.group.shifts))
        if self.similarity == "cosine":
            return (scores / lengths.clamp(min=1e-12)).flatten(2)
        return ((scores - lengths.square() / 2) / self.size).flatten(2)

    @torch.no_grad()
    def _search(self, cues: Tensor, patterns: Tensor) -> tuple[Tensor, Tensor]:
        best = torch.full_like(cues[:, 0], -math.inf)
        place = torch.zeros_like(best, dtype=torch.long)
        rows, columns = self._tiles(cues, patterns)
        for row in rows:
            for column in columns:
                score, where = self._scores(cues[row], patterns[column]).flatten(1).max(-1)
                where = where + column.start * self.group.order
                place[row] = torch.where(score > best[row], where, place[row])
                best[row] = torch.maximum(score, best[row])
        return place // self.group.order, place % self.group.order

    def _blend(self, cues: Tensor, patterns: Tensor, beta: float) -> Tensor:
        rows, columns = self._tiles(cues, patterns)
        blends = []
        for row in rows:
            parts = [(beta * self._scores(cues[row], patterns[c])).logsumexp(-1) for c in columns]
            blends.append(torch.cat(parts, -1).softmax(-1) @ patterns)
        return torch.cat(blends)


def _correlation(cues: Tensor, posed: Tensor) -> Tensor:
    uniform = (posed == posed[:, :1]).all(-1, keepdim=True)
    cues, posed = (rows - rows.mean(-1, keepdim=True) * ~uniform for rows in (cues, posed))
    return F.cosine_similarity(cues, posed, dim=-1)

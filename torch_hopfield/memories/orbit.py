import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._support import checks as check
from .._support.holding import Device
from .._support.precision import full_precision
from .._support.tracing import outside_graph
from ..groups import Group, PoseGroup, Poses, group_for
from ..groups.exhaustive import ExhaustiveSearch
from ..groups.search import FINALISTS
from .base import Memory, Recognition

SURROGATE_BETA = 10.0
# A free pose fits white noise with an overlap of up to about a third.
LEAST_POSED_OVERLAP = 0.45


class OrbitMemory(Memory):
    """Invariant recognition in one step: the best score of any pattern under any group element.

    Cyclic shifts are scored by FFT, and `Poses` by a search from coarse to fine. Cues and
    patterns go through in chunks, so without gradients the working memory stays bounded. Patterns
    may hold any real values.

    Args:
        shape: `(L,)`, `(H, W)` or `(C, H, W)`.
        group: "shifts" (cyclic), "dihedral" (the eight rotations and reflections),
            "shifts+dihedral", a list of index maps or `Transformation`s, or `Poses` for any
            rotation, scale and shift.
        spatial_dims: How many trailing dimensions the group moves; those before are channels.
            By default two, or one for `(L,)`.
        similarity: "cosine", "dot" or "euclidean" (`−‖s − gξ‖² / 2`). The last two are per entry.
            `Poses` take only the first, and ignore brightness and contrast.
        beta: None recalls the best pattern, with a straight-through gradient. A number recalls the
            mean of the patterns, weighted by `softmax(β · score)` over patterns and elements;
            for `Poses`, over the five best matches.

    Examples:
        >>> images = torch.randn(5, 8, 8)
        >>> found = hop.OrbitMemory((8, 8)).store(images).recognize(images[3].roll((2, 5), (0, 1)))
        >>> found.index, found.shift
        (tensor(3), tensor([2, 5]))
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        group: str | Sequence[Any] | Poses = "shifts",
        *,
        spatial_dims: int | None = None,
        similarity: str = "cosine",
        beta: float | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(shape, (), device=device, dtype=dtype)
        self.group = group_for(self.shape, group, spatial_dims, self.patterns.device)
        self.similarity = check.choice("similarity", similarity, ("cosine", "dot", "euclidean"))
        self.beta = None if beta is None else check.positive("beta", beta)
        if isinstance(group, Poses) and similarity != "cosine":
            raise ValueError(
                f"Poses are matched by correlation, so similarity={similarity!r} cannot apply; "
                "leave it out"
            )

    def forward(self, cue: Any, *, known: Any = None) -> Tensor:
        """The pattern behind each cue `(..., *shape)`, in the pose in which it was stored.

        `known` is a boolean mask, broadcast to the cue, of the entries that count.
        """
        cue, flat, mask = self._prepare(cue, known)
        with full_precision(flat.device):
            if self.beta is not None:
                recalled = self._blend(flat, mask, self.beta)[0]
            elif flat.requires_grad:
                blend, index = self._blend(flat, mask, SURROGATE_BETA)
                index = self._best(flat, mask)[0] if index is None else index
                recalled = self.patterns[index].flatten(1) + (blend - blend.detach())
            else:
                recalled = self.patterns[self._best(flat, mask)[0]]
        return recalled.reshape(cue.shape).to(cue.dtype)

    def recognize(
        self, cue: Any, *, min_overlap: float | None = None, known: Any = None
    ) -> Recognition:
        """The best pattern, the group element that poses it like the cue, and the posed pattern.

        `overlap` is the correlation of the cue with the posed pattern, over the n entries that are
        `known` and that both cover. Below `min_overlap` the index is −1, while the other fields
        still describe the best candidate. The default, `min(0.75, √(2 ln(100 P |G|) / n))`, is more
        than an unrelated random cue reaches. For `Poses`, both images are slightly blurred first,
        n counts a quarter of the pixels, and the default is 0.45 at least.
        """
        cue, flat, mask = self._prepare(cue, known)
        with full_precision(flat.device):
            index, element, posed, overlap, count = self._best(flat.detach(), mask)
        if min_overlap is None:
            chance = (2 * math.log(100 * len(self) * self.group.order) / count).sqrt()
            needed = chance.clamp(LEAST_POSED_OVERLAP if element.ndim == 2 else 0, 0.75)
        else:
            needed = overlap.new_full((), check.number("min_overlap", min_overlap, -1, 1))
        batch = cue.shape[: -len(self.shape)]
        element = element.reshape((*batch, *element.shape[1:]))
        return Recognition(
            torch.where(overlap >= needed - 1e-6, index, -1).reshape(batch),
            self.patterns[index].reshape(cue.shape).to(cue.dtype),
            overlap.reshape(batch),
            element=element,
            shift=self.group.offsets(element)
            if isinstance(self.group, Group)
            else element[..., 2:4],
            posed=posed.reshape(cue.shape).to(cue.dtype),
        )

    def transform(self, patterns: Any, element: Any) -> Tensor:
        """Apply group elements, as `recognize` gives them, to patterns `(..., *shape)`."""
        flat = self._flat(patterns, "patterns")
        elements, batch = check.tensor("element", element, flat.device), flat.shape[:-1]
        if isinstance(self.group, Group):
            check.broadcasts("element", elements, batch)
            elements = check.indices("element", elements.expand(batch), self.group.order)
            return self._shaped(self.group.act(flat.reshape(-1, self.size), elements).view_as(flat))
        check.ends_with("element (angle, scale, rows, columns, mirrored)", elements, (5,))
        check.broadcasts("element", elements, (*batch, 5))
        if (elements[..., 1] <= 0).any():
            raise ValueError("an element's second number is its scale, which must be positive")
        rows = flat.reshape(-1, self.size).to(check.working_dtype(flat.dtype))
        moved = self.group.act(rows, elements.to(rows).expand(*batch, 5).reshape(-1, 5))
        return self._shaped(moved.view_as(flat).to(flat.dtype))

    def _configuration(self) -> str:
        if isinstance(self.group, PoseGroup):
            return "OrbitMemory(group=poses)"
        return f"OrbitMemory(group={self.group.name}, order={self.group.order})"

    def _prepare(self, given: Any, known: Any) -> tuple[Tensor, Tensor, Tensor | None]:
        self._require_patterns()
        cue, mask = self._partly_known(given, known)
        flat = cue.reshape(-1, self.size).to(check.working_dtype(cue.dtype, self.patterns.dtype))
        return cue, flat, None if mask is None else mask.reshape(flat.shape)

    def _best(self, cues: Tensor, known: Tensor | None) -> tuple[Tensor, ...]:
        """The index, the element, the posed pattern, the overlap and its number of free entries."""
        if isinstance(self.group, Group):
            return self._search(self.group, cues).best(cues, known)
        *found, area = outside_graph(self.group.match)(cues, self.patterns, known, 1)
        return *(part[:, 0] for part in found), area[:, 0] / 4

    def _blend(
        self, cues: Tensor, known: Tensor | None, beta: float
    ) -> tuple[Tensor, Tensor | None]:
        """The weighted mean of the patterns, and the best one's index if that comes with it."""
        if isinstance(self.group, Group):
            return self._search(self.group, cues).blend(cues, known, beta), None
        found = outside_graph(self.group.match)(cues, self.patterns, known, FINALISTS)
        weights = (beta * found.overlap).softmax(-1).to(cues.dtype)
        blend = (weights[..., None] * self.patterns[found.index].flatten(2)).sum(1)
        return blend, found.index[:, 0]

    def _search(self, group: Group, cues: Tensor) -> ExhaustiveSearch:
        return ExhaustiveSearch(group, self.patterns.flatten(1).to(cues.dtype), self.similarity)

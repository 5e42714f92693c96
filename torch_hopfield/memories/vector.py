import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._support import checks as check
from .._support.chunks import chunks
from .._support.holding import Device
from .._support.precision import full_precision
from .._support.tracing import has_values, outside_graph
from ..retrieval.scores import SIMILARITIES, unit
from ..retrieval.separation import SEPARATIONS
from .base import Memory, Recognition
from .search import FEW_PATTERNS, Found, Search

# The default β makes a pattern's log-weight exceed that of a typical nearest neighbour by this.
SHARPNESS = 200.0
PROBES = 16


class VectorMemory(Memory):
    """A modern Hopfield memory of real vectors or images: `Xᵀ separation(β · similarity(X, cue))`.

    Cues are compared on their `known` entries alone. Appending takes amortised constant time, and
    a large memory is searched in chunks.

    Args:
        shape: The shape of one pattern.
        beta: The inverse temperature. None follows the data: it is `400 / d²`, where d is the
            typical distance from a stored pattern to its nearest neighbour.
        similarity: As in `retrieve`.
        separation: As in `retrieve`.

    Examples:
        >>> memory = hop.VectorMemory(3).store([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]])
        >>> memory([4.2, 0.0, 0.0], known=[True, False, False])
        tensor([4., 5., 6.])
    """

    # The larger tensor that `patterns` is the start of, and the last default β with its patterns.
    _room: Tensor | None = None
    _suited: tuple[Tensor, int, Tensor] | None = None

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        beta: float | None = None,
        similarity: str = "euclidean",
        separation: str = "softmax",
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(shape, (), device=device, dtype=dtype)
        self._given_beta = None if beta is None else check.positive("beta", beta)
        self.similarity = check.choice("similarity", similarity, SIMILARITIES)
        self.separation = check.choice("separation", separation, SEPARATIONS)

    @property
    def beta(self) -> float:
        """The inverse temperature in use."""
        return float(self._beta())

    def forward(self, cue: Any, known: Any = None) -> Tensor:
        """Recall, from `(..., *shape)` to the same. `known` is True where the cue counts."""
        cue, _, found = self._search(cue, known)
        return self._recalled(cue, found)

    def recognize(self, cue: Any, known: Any = None, *, min_overlap: float = -1.0) -> Recognition:
        """The best pattern for each cue. `overlap` is their cosine on the known entries.

        The index is −1 where the overlap is below `min_overlap`, or nothing is known.
        """
        min_overlap = check.number("min_overlap", min_overlap, -1, 1)
        cue, mask, found = self._search(cue, known)
        best, batch = self.patterns.flatten(1)[found.index], cue.shape[: -len(self.shape)]
        best = (best if mask is None else best * mask).to(found.state.dtype)
        overlap = (unit(best) * unit(cue.reshape(best.shape).to(best.dtype))).sum(-1).clamp(-1, 1)
        accepted = (
            overlap >= min_overlap if mask is None else (overlap >= min_overlap) & mask.any(-1)
        )
        return Recognition(
            torch.where(accepted, found.index, -1).reshape(batch),
            self._recalled(cue, found),
            overlap.to(cue.dtype).reshape(batch),
        )

    def energy(self, cue: Any, known: Any = None) -> Tensor:
        """`retrieval_energy`, `(..., *shape)` to `(...)`. It is high for a novel cue.

        For Euclidean similarity and a large β it is half the squared distance to the nearest
        pattern, on the known entries.
        """
        cue, _, found = self._search(cue, known)
        beta, wide = self._beta(), found.energy.dtype
        energy = found.energy / beta
        if self.similarity != "euclidean":
            lengths = (
                self.patterns.flatten(1)
                .norm(dim=1, dtype=check.working_dtype(self.patterns.dtype))
                .to(wide)
            )
            if self.similarity == "dot":
                own = cue.reshape(len(energy), self.size).to(wide).square().sum(1)
                energy = energy + (own + lengths.max().square()) / 2
            else:
                mean = lengths.mean().clamp(min=1e-30) if self.separation == "softmax" else None
                energy = energy + 1 + (0 if mean is None else mean.log() / beta)
        energy = energy - energy.detach().clamp(max=0)  # what is below zero is rounding
        return energy.to(check.working_dtype(cue.dtype)).reshape(cue.shape[: -len(self.shape)])

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, {self._settings()}"

    def _settings(self) -> str:
        return (
            f"beta={self._given_beta}, similarity={self.similarity!r}, "
            f"separation={self.separation!r}"
        )

    def _configuration(self) -> str:
        return f"VectorMemory({self._settings()})"

    def _search(self, given: Any, known: Any) -> tuple[Tensor, Tensor | None, Found]:
        self._require_patterns()
        cue, mask = self._partly_known(given, known)
        count = math.prod(cue.shape[: -len(self.shape)])
        mask = None if mask is None else mask.reshape(count, self.size)
        # A graph cannot hold the shortlist, whose length depends on the values.
        find = self._find if len(self) <= FEW_PATTERNS else outside_graph(self._find)
        return cue, mask, find(cue.reshape(count, self.size), mask)

    def _find(self, cues: Tensor, known: Tensor | None) -> Found:
        search = Search(self.patterns.flatten(1), self._beta(), self.similarity, self.separation)
        return search(cues, known)

    def _recalled(self, cue: Tensor, found: Found) -> Tensor:
        return found.state.to(cue.dtype).reshape(cue.shape)

    def _beta(self) -> float | Tensor:
        if self._given_beta is not None:
            return self._given_beta
        self._require_patterns()
        patterns = self.patterns
        if not has_values(patterns) or patterns.is_inference():
            return _suited_beta(patterns.flatten(1), self.similarity)
        known = self._suited
        if known is None or known[0] is not patterns or known[1] != patterns._version:
            with torch.inference_mode(False):
                beta = _suited_beta(patterns.flatten(1), self.similarity)
            known = patterns, patterns._version, beta
            self._suited = known if has_values(beta) else None
        return known[2]

    def _append(self, new: Tensor) -> None:
        old, room = self.patterns, self._room
        count = len(old) + len(new)
        if not has_values(new):
            super()._append(new)
            return
        with torch.inference_mode(False):
            if room is None or room.data_ptr() != old.data_ptr() or len(room) < count:
                room = old.new_empty(max(count, len(old) * 3 // 2), *self.shape)
                room[: len(old)] = old
            # Through `data`, so that a graph which holds the earlier patterns stays valid.
            room.data[len(old) : count] = new
            self._replace(room[:count])
        self._room = room

    def _replace(self, patterns: Tensor) -> None:
        super()._replace(patterns)
        self._room = self._suited = None

    def _trim(self) -> None:
        """torch saves the whole of a tensor's storage, and so would save the spare room."""
        if self._room is not None and len(self._room) > len(self):
            with torch.inference_mode(False):
                self._replace(self.patterns.clone())
        self._room = self._suited = None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._trim()
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        self._trim()
        super()._save_to_state_dict(destination, prefix, keep_vars)

    def __getstate__(self) -> dict[str, Any]:
        self._trim()
        return super().__getstate__()


@torch.no_grad()
def _suited_beta(patterns: Tensor, similarity: str) -> Tensor:
    """From the distances of a few evenly spaced patterns to their nearest distinct neighbours."""
    dtype = check.working_dtype(patterns.dtype)

    def compared(rows: Tensor) -> Tensor:
        return unit(rows.to(dtype)) if similarity == "cosine" else rows.to(dtype)

    probes = compared(patterns[:: -(-len(patterns) // PROBES)])
    origin, fallback = probes.mean(0), probes.square().sum(1).mean()
    probes = probes - origin
    own = probes.square().sum(1)
    nearest = torch.full_like(own, math.inf)
    with full_precision(patterns.device):
        for part in chunks(len(patterns), 8 * max(PROBES, patterns.shape[1])):
            rows = compared(patterns[part]) - origin
            sizes = rows.square().sum(1, keepdim=True) + own
            squares = sizes - 2 * rows @ probes.T
            # Below this, a distance is the rounding of zero.
            floor = 32 * torch.finfo(dtype).eps * sizes
            distinct = torch.where(squares > floor, squares, math.inf)
            nearest = torch.minimum(nearest, distinct.amin(0))
    typical = nearest.sort().values[(len(nearest) - 1) // 2]
    typical = torch.where(typical.isfinite(), typical, fallback)
    return 2 * SHARPNESS / torch.where(typical > 0, typical, 1)

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import torch
from torch import Tensor

from .._support import checks as check
from .._support.registration import Device
from .._support.tracing import outside_graph
from ..hints import ArrayLike, Separation, Similarity
from ..retrieval import FEW_PATTERNS, SEPARATIONS, Probes, Search, Weighting, no_readout, rows_of
from .base import Recognition
from .searched import Prepared, SearchedMemory, Work
from .storage import Rows

# The default β makes a pattern's log-weight exceed that of a typical nearest neighbour by this.
SHARPNESS = 200.0
PROBES, NEIGHBOURS = 32, 48


class _Model(NamedTuple):
    beta: float | Tensor
    probes: Probes | None = None


class VectorMemory(SearchedMemory):
    """A modern Hopfield memory of real vectors or images: `Xᵀ separation(β · similarity(X, cue))`.

    Cues are compared on their `known` entries alone. Appending takes amortised constant time, and
    a large memory is searched in chunks.

    Args:
        shape: The shape of one pattern.
        beta: The inverse temperature. None follows the data: it is `400 / d²`, where d is the
            typical distance from a stored pattern to its nearest neighbour. A cue that lies r from
            its best pattern is then recalled with at least `50 / r²`, unless by "dot", so that a
            stored pattern comes back as itself.
        similarity: As in `retrieve`.
        separation: As in `retrieve`.
        process_group: Ranks of `torch.distributed` that each keep what they store. All must then
            make every call, each with its own cues.

    Examples:
        >>> memory = hop.VectorMemory(3).store([[1.0, 2.0, 3.0], [4.0, 5.0, 6.0]])
        >>> memory([4.2, 0.0, 0.0], known=[True, False, False])
        tensor([4., 5., 6.])
    """

    _hop_name = "VectorMemory"

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        beta: float | None = None,
        similarity: Similarity = "euclidean",
        separation: Separation = "softmax",
        process_group: Any = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(shape, beta, similarity, device, dtype)
        self.separation = check.choice("separation", separation, SEPARATIONS)
        self._hop_shard_over(process_group)

    def store(self, patterns: ArrayLike, *, gather: bool = True) -> Self:
        """As `Memory.store`. With a process group, a rank keeps its rows, also of a `DTensor`."""
        self._hop_store(lambda: (self._hop_checked_patterns(self._hop_own(patterns)),), gather)
        return self

    def forward(self, cue: ArrayLike, known: ArrayLike | None = None) -> Tensor:
        """Recall, from `(..., *shape)` to the same. `known` is True where the cue counts."""
        cue, (state,) = self._hop_query(cue, known, lambda *asked: [self._hop_recall(*asked)[0]])
        return self._hop_like_cue(state, cue).reshape(cue.shape)

    if TYPE_CHECKING:
        __call__ = forward

    def recognize(
        self, cue: ArrayLike, known: ArrayLike | None = None, *, min_overlap: float = -1.0
    ) -> Recognition:
        """The best pattern for each cue. `overlap` is their cosine on the known entries.

        The index is −1 where the overlap is below `min_overlap`, where nothing is known, and for a
        novel cue once the memory is calibrated.
        """
        least = self._hop_on_all_ranks(lambda: check.number("min_overlap", min_overlap, -1, 1))

        def work(prepared: Prepared, cues: Tensor, known: Tensor | None) -> list[Tensor]:
            state, index, score, _ = self._hop_recall(prepared, cues, known)
            overlap = self._hop_cosine(prepared, cues, known, index)
            index = self._hop_reject_novel(index, self._hop_distance(prepared, score), known)
            return [state, index, overlap]

        cue, (state, index, overlap) = self._hop_query(cue, known, work)
        index = torch.where(overlap >= least, index, -1)
        state = self._hop_like_cue(state, cue).reshape(cue.shape)
        return Recognition(index, state, overlap.to(cue.dtype))

    def energy(self, cue: ArrayLike, known: ArrayLike | None = None) -> Tensor:
        """`retrieval_energy` at `beta`, `(..., *shape)` to `(...)`. It is high for a novel cue.

        For Euclidean similarity and a large β it is half the squared distance to the nearest
        pattern, on the known entries.
        """
        cue, (energy,) = self._hop_query(cue, known, self._hop_energy)
        energy = energy - energy.detach().clamp(max=0)  # what is below zero is rounding
        return energy.to(check.working_dtype(cue.dtype))

    def _hop_recall(
        self, prepared: Prepared, cues: Tensor, known: Tensor | None
    ) -> Sequence[Tensor]:
        search, follows_cue = (
            prepared.search,
            self._hop_given_beta is None and self.similarity != "dot",
        )
        rule = Weighting(prepared.model.beta, self.separation, follows_cue)
        return search.read(cues, known, rule, rows_of(search.index.patterns))

    def _hop_energy(self, prepared: Prepared, cues: Tensor, known: Tensor | None) -> list[Tensor]:
        search, beta, prior, rest = prepared.search, prepared.model.beta, None, 0 * cues[:, 0]
        if self.similarity == "dot":
            longest = search.all_gather(search.index.lengths()).max()
            rest = (cues.square().sum(1) + longest.square()) / 2
        elif self.similarity == "cosine" and self.separation == "softmax":
            lengths = search.index.lengths().clamp(min=1e-30)
            prior = (lengths / search.all_gather(lengths).mean()).log()
        found = search.read(cues, known, Weighting(beta, self.separation), no_readout, prior)
        return [(found.energy / beta - found.score + rest) * search.index.unit * search.index.unit]

    def _hop_fit(self, search: Search, rows: Rows, earlier: Prepared | None) -> _Model:
        if self._hop_given_beta is not None:
            return _Model(self._hop_given_beta * search.index.unit**2)
        before = None if earlier is None else earlier.model.probes
        probes = Probes.of(search, PROBES, NEIGHBOURS, before)
        if earlier is not None and probes.scores is earlier.model.probes.scores:
            return earlier.model._replace(probes=probes)
        return _Model(SHARPNESS / probes.spacing(probes.half_squares(search)[0]), probes)

    def _hop_answers(self, rows: Tensor, known: Tensor | None, work: Work) -> Sequence[Tensor]:
        # A graph cannot hold the shortlists, whose lengths depend on the values.
        answers = super()._hop_answers
        return (answers if len(self) <= FEW_PATTERNS else outside_graph(answers))(rows, known, work)

    def _hop_settings(self) -> str:
        return (
            f"beta={self._hop_given_beta}, similarity={self.similarity!r}, "
            f"separation={self.separation!r}"
        )

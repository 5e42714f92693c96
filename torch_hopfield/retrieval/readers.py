"""The two rules that read values by their keys, each with its defaults fitted to the data.

A reader is built from a search, the values `(P, V)` or labels `(P,)`, and the reader of the first
of those keys if there is one. It then maps placed cues to `(B, width)`.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from . import tuning
from .probes import Probes, median
from .projection import NEIGHBOURS, ExactRidge, local_ridge
from .search import Search, Weighting, rows_of, shares_of

SOFTMAX_PROBES, PATCHES = 256, 8
# The exact rule keeps a weight for each key and each column of the values, or each label in use.
MAX_EXACT_WEIGHTS = 1 << 25
# How much a cue's `½ d²` from the nearest key, over that within a patch, adds to its novelty.
DISTANCE_WEIGHT = 0.25


class Reader:
    beta: float
    probes: Probes | None = None

    def __init__(self, search: Search, values: Tensor) -> None:
        self.search, self.values, self.labelled = search, values, not values.is_floating_point()
        if self.labelled:
            self.width = int(search.all_gather(F.pad(values, (0, 1)).amax(0, True)).max()) + 1
            self.readout = shares_of(values, self.width)
        else:
            self.width, self.readout = values.shape[1], rows_of(values)

    def __call__(self, cues: Tensor) -> Tensor:
        raise NotImplementedError


class SoftmaxReader(Reader):
    def __init__(
        self, search: Search, values: Tensor, earlier: Reader | None, beta: float | None
    ) -> None:
        super().__init__(search, values)
        if beta is None:
            before = None if earlier is None else earlier.probes
            self.probes = probes = Probes.of(search, SOFTMAX_PROBES, NEIGHBOURS, before)
            same = before is not None and probes.scores is before.scores
            beta = earlier.beta if same and earlier is not None else self._tuned_beta(probes)
        self.beta = beta

    def __call__(self, cues: Tensor, known: Tensor | None = None) -> Tensor:
        return self.search.read(cues, known, Weighting(self.beta), self.readout).value

    def _tuned_beta(self, probes: Probes) -> float:
        half_squares, order = probes.half_squares(self.search)
        values = self.search.all_gather(tuning.narrowed(self.values, probes.places), 1)
        values = values[torch.arange(len(order), device=order.device)[:, None], order]
        return tuning.softmax_beta(half_squares, values, float(probes.spacing(half_squares)))


class ProjectionReader(Reader):
    """Values are read as departures from their mean, and labels as departures from 0."""

    exact: ExactRidge | None = None

    def __init__(
        self,
        search: Search,
        values: Tensor,
        earlier: "ProjectionReader | None",
        beta: float | None,
        ridge: float | None,
        max_exact: int,
    ) -> None:
        super().__init__(search, values)
        before = earlier.probes if earlier else None
        self.probes = probes = Probes.of(search, PATCHES, NEIGHBOURS, before)
        half_squares, index = probes.half_squares(search)[0], search.index
        spacing = float(probes.spacing(half_squares))
        self.size = max(spacing, float(median(half_squares[:, half_squares.shape[1] // 2])))
        self.patches: tuning.Patches = {}
        if beta is None or ridge is None:
            self.patches = tuning.patches_of(
                index, values, probes, earlier.patches if earlier else {}
            )
        betas = tuning.kernel_betas(spacing, self.size) if beta is None else [beta]
        ridges = tuning.ridges_for(index.wide) if ridge is None else (ridge,)
        self.kernel = tuning.best_kernel(self.patches, betas, ridges, self.labelled)
        self.beta = self.kernel.beta
        if len(index) <= max_exact:
            self._solve(
                earlier if earlier and earlier.exact and earlier.kernel == self.kernel else None
            )

    def __call__(self, cues: Tensor) -> Tensor:
        if self.exact is None:
            return local_ridge(
                self.search.index, self.kernel, cues, self.readout, not self.labelled
            )
        read = self.exact.read(cues)
        if self.labelled:
            return read.new_zeros(read.shape[0], self.width).index_copy(1, self.used, read)
        return read[:, :-1] + (1 - read[:, -1:]) * self.mean

    def novelty(self, scores: Tensor, best: Tensor) -> Tensor:
        """From the labels' `scores`, which can be high far from all keys, and the nearest key's."""
        return (1 - scores.amax(1)).clamp(min=0) - DISTANCE_WEIGHT * best / self.size

    def _solve(self, earlier: "ProjectionReader | None") -> None:
        index = self.search.index
        self.used = self.values.unique() if self.labelled else self.values.new_empty(self.width)
        if len(index) * len(self.used) > MAX_EXACT_WEIGHTS:
            return
        exact = (earlier and earlier.exact) or ExactRidge(index, self.kernel)
        new = self.values[len(exact.keys) :]
        columns: Tensor | slice = slice(None)
        if self.labelled:
            targets = new[:, None] == self.used
            columns = torch.isin(self.used, earlier.used) if earlier else columns
        else:
            targets, self.mean = F.pad(new, (0, 1), value=1), self.values.mean(0, dtype=index.wide)
        self.exact = exact.grown(index, targets, columns)

"""The two rules that read values by their keys, each with its defaults fitted to the data.

A reader is built from a search, the values `(P, V)` or labels `(P,)`, and the reader of the first
of those keys if there is one. It then maps normalised cues to a `Reading`.
"""

import math
import warnings
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.tracing import has_values
from ..errors import HopfieldWarning
from . import tuning
from .probes import Probes, median
from .projection import NEIGHBOURS, ExactRidge, Kernel, local_dtype, local_ridge
from .rare import RareKeys
from .search import Search, Weighting, rows_of, shares_of

SOFTMAX_PROBES, PATCHES = 256, 8
# The exact rule keeps a weight for each key and each column of the values, or each label in use.
MAX_EXACT_WEIGHTS = 1 << 25
# How much a cue's `½ d²` from the nearest key, over that within a patch, adds to its novelty.
DISTANCE_WEIGHT = 0.25
# If no label scores this much, the kernel is all but zero at the cue, and its nearest key decides.
LEAST_SCORE = 1e-6
# Scores this near to the best, as a share of it, tie with it. The lowest label then wins.
TIES = {torch.float64: 1e-8, torch.float32: 2e-5}


class Reading(NamedTuple):
    """The `value` `(B, width)` that each cue reads, and the score of its `nearest` key."""

    value: Tensor
    nearest: Tensor


class Reader:
    """Labels are numbered without gaps: column k of a reading is for the label `used[k]`."""

    beta: float
    probes: Probes | None = None

    def __init__(self, search: Search, values: Tensor, earlier: "Reader | None") -> None:
        self.search, self.labelled = search, not values.is_floating_point()
        self.dtype = search.index.wide
        if not self.labelled:
            self.values, self.width, self.readout = values, values.shape[1], rows_of(values)
            return
        old, seen = (earlier.used, len(earlier.values)) if earlier else (values[:0], 0)
        self.used: Tensor = torch.cat([old, search.all_gather(values[seen:].unique())]).unique()
        self.values, self.width = torch.searchsorted(self.used, values), len(self.used)
        self.readout, self.highest = shares_of(self.values, self.width), int(self.used[-1])

    def __call__(self, cues: Tensor, known: Tensor | None = None) -> Reading:
        raise NotImplementedError

    def winners(self, cues: Tensor, scores: Tensor) -> Tensor:
        """The column of each cue's label."""
        top = scores.amax(1, True)
        return (scores >= top - TIES[self.dtype] * top.abs()).byte().argmax(1)

    def _rare_keys(self) -> RareKeys | None:
        return RareKeys.of(self.search, self.values, self.width) if self.labelled else None

    def _warn_if_lost(self, rare: RareKeys | None) -> None:
        if rare is None:
            return
        if len(lost := rare.lost(self.winners(rare.rows, self(rare.rows).value))):
            warnings.warn(
                f"the labels {self.used[lost].tolist()} are outvoted even at their own keys, and "
                "no beta that recalls them suits the other labels; store more keys for them, or "
                "pass a larger beta",
                HopfieldWarning,
                stacklevel=2,
            )


class SoftmaxReader(Reader):
    def __init__(
        self, search: Search, values: Tensor, earlier: "SoftmaxReader | None", beta: float | None
    ) -> None:
        super().__init__(search, values, earlier)
        if beta is not None:
            self.beta = beta
            return
        before = None if earlier is None else earlier.probes
        self.probes = probes = Probes.of(search, SOFTMAX_PROBES, NEIGHBOURS, before)
        same = before is not None and probes.scores is before.scores
        self.table: tuple[list[float], Tensor] = (
            earlier.table if same and earlier else self._betas_and_errors(probes)
        )
        (betas, errors), rare = self.table, self._rare_keys()

        def own_scores(setting: int) -> Tensor:
            assert rare is not None
            shares = search.read(rare.rows, None, Weighting(betas[setting]), self.readout).value
            return shares.gather(1, rare.labels[:, None])

        self.beta = betas[int(errors.argmin()) if rare is None else rare.choose(errors, own_scores)]
        self._warn_if_lost(rare)

    def __call__(self, cues: Tensor, known: Tensor | None = None) -> Reading:
        found = self.search.read(cues, known, Weighting(self.beta), self.readout)
        return Reading(found.value, found.score)

    def _betas_and_errors(self, probes: Probes) -> tuple[list[float], Tensor]:
        half_squares, order = probes.half_squares(self.search)
        values = self.search.all_gather(tuning.narrowed(self.values, probes.places), 1)
        values = values[torch.arange(len(order), device=order.device)[:, None], order]
        betas = tuning.softmax_betas(float(probes.spacing(half_squares)))
        cut = half_squares.shape[1] < self.search.count
        return betas, tuning.softmax_errors(half_squares, values, betas, cut)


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
        super().__init__(search, values, earlier)
        before = earlier.probes if earlier else None
        self.probes = probes = Probes.of(search, PATCHES, NEIGHBOURS, before)
        half_squares, index = probes.half_squares(search)[0], search.index
        spacing = float(probes.spacing(half_squares))
        self.size = max(spacing, float(median(half_squares[:, half_squares.shape[1] // 2])))
        self.patches: tuning.Patches = {}
        if beta is not None and ridge is not None:
            self.kernel, rare = Kernel(beta, ridge), None
        else:
            old = earlier.patches if earlier else {}
            self.patches, rare = (
                tuning.patches_of(index, self.values, probes, old),
                self._rare_keys(),
            )
            betas = tuning.kernel_betas(spacing, self.size) if beta is None else [beta]
            ridges = tuning.ridges_for(index.wide) if ridge is None else (ridge,)
            self.kernel = self._best_kernel(betas, ridges, rare)
        self.beta = self.kernel.beta
        if len(index) <= max_exact and len(index) * self.width <= MAX_EXACT_WEIGHTS:
            same = earlier and earlier.exact and earlier.kernel == self.kernel
            self._solve(earlier if same else None)
        else:
            self.dtype = local_dtype(index, self.kernel)
        self._warn_if_lost(rare if beta is None else None)

    def __call__(self, cues: Tensor, known: Tensor | None = None) -> Reading:
        index = self.search.index
        if self.exact is None:
            return Reading(*local_ridge(index, self.kernel, cues, self.readout, not self.labelled))
        read, places = self.exact.read(cues)
        value = read if self.labelled else read[:, :-1] + (1 - read[:, -1:]) * self.mean
        return Reading(value, index.exact(cues, None, places[:, None])[:, 0])

    def winners(self, cues: Tensor, scores: Tensor) -> Tensor:
        far = scores.amax(1, True) <= LEAST_SCORE
        if not has_values(far) or far.any():
            votes = self.search.read(cues, None, Weighting(math.inf), self.readout).value
            scores = torch.where(far, votes, scores)
        return super().winners(cues, scores)

    def novelty(self, reading: Reading) -> Tensor:
        """From the labels' scores, which can be high far from all keys, and the nearest key's."""
        unsure = (1 - reading.value.amax(1)).clamp(min=0)
        return unsure - DISTANCE_WEIGHT * reading.nearest / self.size

    def _best_kernel(
        self, betas: list[float], ridges: tuple[float, ...], rare: RareKeys | None
    ) -> Kernel:
        """Among equal errors, such as none at all, the first of `betas` wins."""
        kernels = [Kernel(beta, ridge) for beta in betas for ridge in ridges]
        errors = tuning.kernel_errors(self.patches, betas, ridges)
        if rare is None:
            return kernels[int(errors.argmin())]
        under = rare.kernel_scores(self.search, self.values)
        return kernels[rare.choose(errors, lambda setting: under(kernels[setting]))]

    def _solve(self, earlier: "ProjectionReader | None") -> None:
        index = self.search.index
        exact = (earlier and earlier.exact) or ExactRidge(index, self.kernel)
        new = self.values[len(exact.keys) :]
        columns: Tensor | slice = slice(None)
        if self.labelled:
            targets = new[:, None] == torch.arange(self.width, device=new.device)
            columns = torch.isin(self.used, earlier.used) if earlier else columns
        else:
            targets, self.mean = F.pad(new, (0, 1), value=1), self.values.mean(0, dtype=index.wide)
        self.exact = exact.grown(index, targets, columns)

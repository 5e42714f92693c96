"""Kernel ridge regression, `Vᵀ (G + λI)⁻¹ k(K, q)` with the Gaussian kernel `exp(β · score)`.

It is the projection, or pseudo-inverse, rule in the kernel's feature space.
"""

import copy
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.chunks import chunks
from .._support.tracing import has_values
from .index import Index
from .search import Readout
from .shortlists import nearest

# The rows of the factor that are kept and computed together.
BAND = 512
# The number of keys in a local solve.
NEIGHBOURS = 256
# From this ridge on, single precision is enough for a local solve.
SINGLE_RIDGE = 5e-3
# A key with this ridge has no say.
SILENCING_RIDGE = 1e12


def pairwise_scores(first: Tensor, second: Tensor | None = None) -> Tensor:
    """`−½ d²` between rows, from their differences, so that equal rows give exactly zero."""
    second = first if second is None else second
    return torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist") ** 2 / -2


class Kernel(NamedTuple):
    beta: float
    ridge: float

    def scores(self, first: Tensor, second: Tensor) -> Tensor:
        """`−½ d²` between rows `(..., n, D)` and `(..., m, D)`, around an origin near `first`."""
        own = first.square().sum(-1, keepdim=True)
        error_bound = 8 * torch.finfo(own.dtype).eps * self.beta * own.detach()
        if has_values(first) and (error_bound > 0.02 * self.ridge).any():
            # A product would lose so many digits that G + λI might not be positive.
            return pairwise_scores(first, second)
        theirs = torch.linalg.vector_norm(second, dim=-1).square()[..., None, :]
        return (first @ second.mT).sub_(own / 2).sub_(theirs / 2)

    def of(self, scores: Tensor) -> Tensor:
        """The floor keeps clear of denormal numbers, which are slow."""
        return (self.beta * scores).clamp(min=-80 if scores.dtype == torch.float64 else -25).exp_()

    def gram(self, rows: Tensor) -> Tensor:
        gram = self.of(self.scores(rows, rows))
        gram.diagonal(0, -2, -1).fill_(1 + self.ridge)
        return gram


class ExactRidge:
    """The rule on all keys, through a Cholesky factor that grows by a row for each new key."""

    def __init__(self, index: Index, kernel: Kernel) -> None:
        self.kernel, self.origin = kernel, index.origin
        self.keys = index.normalised(index.patterns[:0])
        self.weights = self.keys.new_zeros(0, 0)
        # The factor's rows in bands, each cut off after its diagonal.
        self.bands: list[Tensor] = []

    def grown(self, index: Index, targets: Tensor, columns: Tensor | slice) -> Self:
        """Extend the solution by the new keys of `index`. The old targets are in `columns`."""
        grown, start = copy.copy(self), len(self.keys)
        grown.keys = torch.cat([self.keys, index.normalised(index.patterns[start:]) - self.origin])
        grown.bands, weights = list(self.bands), self.keys.new_zeros(len(index), targets.shape[1])
        if start:
            weights[:start, columns] = self.weights
        errors, first = targets.to(weights.dtype, copy=True), start
        while first < len(index):
            last = min(len(index), (first // BAND + 1) * BAND)
            keys = grown.keys[first:last]
            cross = self.kernel.of(self.kernel.scores(keys, grown.keys[:first]))
            errors[first - start : last - start] -= cross[:, :start] @ weights[:start]
            grown._extend(cross, self.kernel.gram(keys))
            first = last
        # The old weights leave errors at the new keys alone. Solve for the thinner of two sides.
        few = len(errors) < errors.shape[1]
        side = torch.eye(len(errors), dtype=errors.dtype, device=errors.device) if few else errors.T
        solved = grown._backward(grown._forward(F.pad(side, (start, 0)), start)).T
        grown.weights = weights + (solved @ errors if few else solved)
        return grown

    def read(self, cues: Tensor) -> tuple[Tensor, Tensor]:
        """The values that the cues recall, and the index of each cue's nearest key."""
        values, places = [], []
        for part in chunks(len(cues), 4 * len(self.keys), cues.device):
            scores = self.kernel.scores(cues[part] - self.origin, self.keys)
            values.append(self.kernel.of(scores) @ self.weights)
            places.append(scores.argmax(1))
        return torch.cat(values), torch.cat(places)

    def _extend(self, cross: Tensor, gram: Tensor) -> None:
        left = self._forward(cross)
        factor, failed = torch.linalg.cholesky_ex(gram - left @ left.T)
        _check_factored(failed)
        band = torch.cat([left, factor], 1)
        if self.bands and len(self.bands[-1]) < BAND:
            band = torch.cat([F.pad(self.bands.pop(), (0, len(band))), band])
        self.bands.append(band)

    def _forward(self, rows: Tensor, zeros: int = 0) -> Tensor:
        """`rows L⁻ᵀ` in place. The first `zeros` columns of `rows` are zero."""
        for band in self.bands[zeros // BAND :]:
            start, stop = band.shape[1] - len(band), band.shape[1]
            rest = rows[:, start:stop] - rows[:, :start] @ band[:, :start].T
            rows[:, start:stop] = _solve_triangular(rest, band[:, start:].T, upper=True)
        return rows

    def _backward(self, rows: Tensor) -> Tensor:
        """`rows L⁻¹` in place."""
        for band in reversed(self.bands):
            start, stop = band.shape[1] - len(band), band.shape[1]
            rows[:, start:stop] = _solve_triangular(
                rows[:, start:stop], band[:, start:], upper=False
            )
            rows[:, :start] -= rows[:, start:stop] @ band[:, :start]
        return rows


def _check_factored(failed: Tensor) -> None:
    if has_values(failed) and failed.any():
        raise ValueError(
            "some keys are too alike for so small a ridge; pass a larger one, or leave it out"
        )


def _solve_triangular(rows: Tensor, triangle: Tensor, upper: bool) -> Tensor:
    return torch.linalg.solve_triangular(triangle, rows, upper=upper, left=False)


def local_dtype(index: Index, kernel: Kernel) -> torch.dtype:
    return index.fast if kernel.ridge >= SINGLE_RIDGE else index.wide


def local_ridge(
    index: Index, kernel: Kernel, cues: Tensor, readout: Readout, centred: bool
) -> tuple[Tensor, Tensor]:
    """The rule on each cue's nearest keys alone, and the score of the very nearest.

    `centred` makes the weights sum to one.
    """
    scores, places = nearest(index, cues, None, NEIGHBOURS + 1)
    # Of keys that tie for the last place none counts, so that their order does not matter.
    beyond = scores[:, NEIGHBOURS:].detach()
    scores, places = scores[:, :NEIGHBOURS], places[:, :NEIGHBOURS]
    tied = (scores[..., None] == beyond[:, None]).any(2) & (scores != scores[:, :1])
    dtype, found, failures = local_dtype(index, kernel), [], []
    for part in chunks(len(cues), 8 * NEIGHBOURS * max(NEIGHBOURS, cues.shape[1]), cues.device):
        keys = index.normalised(index.rows(places[part]), dtype=dtype)
        gram = kernel.gram(keys - keys[:, :1])
        gram.diagonal(0, -2, -1).masked_fill_(tied[part], SILENCING_RIDGE)
        factor, failed = torch.linalg.cholesky_ex(gram)
        halfway = _solve_triangular(kernel.of(scores[part, None]).to(dtype), factor.mT, True)
        found.append(_solve_triangular(halfway, factor, False)[:, 0])
        failures.append(failed)
    _check_factored(torch.cat(failures))
    weights = torch.cat(found).to(index.wide)
    if centred:
        weights = weights + (1 - weights.sum(1, True)) * ~tied / (~tied).sum(1, True)
    return readout(weights, places), scores[:, 0]

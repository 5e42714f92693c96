"""`Vᵀ separation(β · scores)` among more patterns than one score matrix could cover."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support.chunks import chunks
from .index import Index
from .scores import free_energy
from .separation import SEPARATIONS
from .shortlists import scored

# How far a score, times β, may lie below the best and still count. Softmax adds ln P to this.
CUTOFFS = {"softmax": 16.0, "sparsemax": 1.0, "entmax15": 2.0}
# Where β follows the cue, it is at least this over the squared distance to the best pattern.
CLOSENESS = 50.0

# From weights `(B, K)` on the patterns at some places `(B, K)`, or on all, to what is read.
Readout = Callable[[Tensor, Tensor | None], Tensor]


class Weighting(NamedTuple):
    """`beta` counts in the index's unit, and is one number or `(B, 1)`."""

    beta: float | Tensor
    separation: str = "softmax"
    follows_cue: bool = False

    def beta_at(self, best: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
        beta = self.beta
        if not isinstance(beta, Tensor):
            beta = torch.full_like(best, min(beta, torch.finfo(best.dtype).max))
        elif beta.ndim:
            beta = beta[rows]
        if not self.follows_cue:
            return beta
        # The floor keeps β and its gradient finite for an exact copy.
        return beta.maximum(CLOSENESS / (-2 * best).clamp(min=torch.finfo(best.dtype).tiny ** 0.45))


class Retrieved(NamedTuple):
    """For each cue: what is read, the best pattern, its score, and the free energy around it."""

    value: Tensor
    index: Tensor  # type: ignore[assignment]
    score: Tensor
    energy: Tensor


def rows_of(values: Tensor) -> Readout:
    """The weighted sum of `values` `(P, V)`."""

    def read(weights: Tensor, places: Tensor | None) -> Tensor:
        total = weights.new_zeros(weights.shape[0], values.shape[1])
        width = 4 * (values[:1] if places is None else total).numel()
        for part in chunks(weights.shape[1], width, weights.device):
            if places is None:
                total = total + weights[:, part] @ values[part].to(weights.dtype)
            else:
                rows = torch.nn.functional.embedding(places[:, part], values).to(weights.dtype)
                total = total + (weights[:, None, part] @ rows)[:, 0]
        return total

    return read


def shares_of(labels: Tensor, count: int) -> Readout:
    """The sum of the weights on each of `count` labels."""

    def read(weights: Tensor, places: Tensor | None) -> Tensor:
        own = labels.expand_as(weights) if places is None else labels[places]
        return weights.new_zeros(weights.shape[0], count).scatter_add(1, own, weights)

    return read


def no_readout(weights: Tensor, places: Tensor | None) -> Tensor:
    return weights[:, :0]


class Search:
    """Among the patterns of one process. Cues are `(B, D)`, as `Index.normalised` gives them."""

    def __init__(self, index: Index) -> None:
        self.index, self.count = index, len(index)

    def read(
        self,
        cues: Tensor,
        known: Tensor | None,
        weighting: Weighting,
        readout: Readout,
        prior: Any = None,
    ) -> Retrieved:
        """`prior` `(P,)` is added to the scores times β, and is for softmax alone."""
        span = CUTOFFS[weighting.separation] + math.log(self.count) * (
            weighting.separation == "softmax"
        )

        def cutoff(best: Tensor, rows: Tensor | slice) -> Tensor:
            return span / weighting.beta_at(best.to(cues.dtype), rows).detach()

        groups, found = [], []
        for rows, places, scores in scored(self.index, cues, known, cutoff):
            best, index = scores.max(1, True)
            near = relative_logits(scores, best, weighting.beta_at(best, rows))
            if prior is not None:
                near = near + (prior if places is None else prior[places])
            index = index if places is None else places.gather(1, index)
            value = readout(SEPARATIONS[weighting.separation](near), places)
            energy = free_energy(near, weighting.separation, self.count)
            groups.append(rows)
            found.append(Retrieved(value, index[:, 0], best[:, 0], energy))
        parts = found[0] if len(found) == 1 else map(torch.cat, zip(*found, strict=True))
        if isinstance(groups[0], slice):
            return Retrieved(*parts)
        order = torch.cat(groups).argsort()  # type: ignore[arg-type]
        return Retrieved(*(part[order] for part in parts))

    def best(self, cues: Tensor, known: Tensor | None) -> Retrieved:
        return self.read(cues, known, Weighting(math.inf), no_readout)

    def rows_at(self, rows: Tensor, index: Tensor) -> Tensor:
        """Gather `rows`, which has a row for each of this process's patterns, at `index`."""
        return rows[index]

    def all_gather(self, own: Tensor, dim: int = 0) -> Tensor:
        """Concatenate the tensors of all processes along `dim`."""
        return own

    def on_any_rank(self, flag: bool) -> bool:
        return flag


def relative_logits(scores: Tensor, best: Tensor, beta: Tensor) -> Tensor:
    """`β (scores − best)`, and far lower where the weight would be denormal, and so slow."""
    least = math.log(torch.finfo(scores.dtype).tiny) / 2
    gaps = scores - best
    lost = beta.detach() * gaps.detach() < least
    return (beta * gaps.masked_fill(lost, 0)).masked_fill(lost, 4 * least)

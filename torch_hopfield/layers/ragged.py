"""Bags of unequal length, held as rows that each name their bag."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support import checks as check
from .._support.tracing import has_values

MAX_BAGS = 1 << 28


class Bags(NamedTuple):
    """`owner` `(R,)` names one of `count` bags for each row."""

    owner: Tensor
    count: int  # type: ignore[assignment]

    def sum(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.count, *values.shape[1:]).index_add(0, self.owner, values)

    def means(self, rows: Tensor, weights: Tensor) -> Tensor:
        """Rows `(R, E)` under weights `(R, K)` give `(B, K, E)`, with nothing of size R·K·E."""
        wide = weights.to(check.working_dtype(weights.dtype))
        sums = [self.sum(column[:, None] * rows) for column in wide.unbind(1)]
        return torch.stack(sums, 1).to(rows.dtype)

    def scores(self, rows: Tensor, queries: Tensor) -> Tensor:
        """Each row `(R, E)` times its bag's queries `(B, K, E)`: `(R, K)`."""
        return torch.stack([(query[self.owner] * rows).sum(1) for query in queries.unbind(1)], 1)

    def weigh(self, scores: Tensor, separation: str) -> Tensor:
        """The separation of scores `(R, K)` within each bag."""
        scores = scores.to(check.working_dtype(scores.dtype))
        places = self.owner[:, None].expand_as(scores)
        tops = scores.new_full((self.count, scores.shape[1]), -math.inf)
        scores = scores - tops.scatter_reduce(0, places, scores.detach(), "amax")[self.owner]
        if separation == "softmax":
            weights = scores.exp()
            return weights / self._total(weights)
        power = 1 if separation == "sparsemax" else 2
        scores = scores / power
        support = self._support(scores.detach(), power)
        size = self._total(support.to(scores.dtype))
        centred = torch.where(
            support, scores - self._total(torch.where(support, scores, 0)) / size, 0
        )
        lift = 1 / size if power == 1 else ((1 - self._total(centred.square())) / size).sqrt()
        return torch.where(support, centred + lift, 0).clamp(min=0) ** power

    def _total(self, values: Tensor) -> Tensor:
        return self.sum(values)[self.owner]

    def _support(self, scores: Tensor, power: int) -> Tensor:
        """Bisect for the threshold τ at which `Σ (score − τ)₊^power` is 1. The top score is 0."""
        threshold = torch.full_like(scores, -1.0)
        for halving in range(1, round(-math.log2(torch.finfo(scores.dtype).eps)) + 1):
            trial = threshold + 0.5**halving
            mass = self._total((scores - trial).clamp(min=0) ** power)
            threshold = torch.where(mass >= 1, trial, threshold)
        return ~(scores <= threshold)


def as_rows(
    bag: Any, index: Any, count: int | None, width: int, device: torch.device
) -> tuple[Tensor, Bags]:
    """A nested tensor, or rows with an index, as rows `(R, width)` and their bags."""
    if getattr(bag, "is_nested", False):
        if index is not None or count is not None:
            raise ValueError("a nested tensor knows its bags; leave out index and num_bags")
        rows, bags = _unnested(bag)
    elif index is None:
        raise ValueError("num_bags goes with index=, the bag of each row")
    else:
        rows, bags = bag, _indexed(index, count, device)
    rows = check.real("bag", rows, device)
    if rows.ndim != 2 or rows.shape[1] != width or bags.owner.shape != rows.shape[:1]:
        raise ValueError(
            f"unequal bags need rows (R, {width}) and an index (R,), got {tuple(rows.shape)} and "
            f"{tuple(bags.owner.shape)}"
        )
    return rows, bags


def _unnested(bag: Any) -> tuple[Tensor, Bags]:
    if bag.layout == torch.jagged and bag.lengths() is None:
        rows, lengths = bag.values(), bag.offsets().diff().long()
    else:
        rows = torch.cat(parts := bag.unbind())
        lengths = torch.tensor([len(part) for part in parts], device=rows.device)
    return rows, Bags(torch.repeat_interleave(lengths, output_size=len(rows)), len(lengths))


def _indexed(index: Any, count: int | None, device: torch.device) -> Bags:
    index = check.real("index", index, device)
    if index.numel() and (index.is_floating_point() or index.dtype == torch.bool):
        raise TypeError(f"index must hold integers, got {index.dtype}; call .long()")
    count = None if count is None else check.integer("num_bags", count, 0)
    if not has_values(index):
        if count is None:
            raise ValueError("a traced graph cannot count the bags; pass num_bags=")
        return Bags(index.long(), count)
    low, high = torch.stack(index.aminmax()).tolist() if index.numel() else (0, -1)
    count = high + 1 if count is None else count
    if low < 0 or high >= count or count > MAX_BAGS:
        raise ValueError(
            f"index holds {low} to {high}, out of range for {min(count, MAX_BAGS)} bags; number "
            "the bags from 0, e.g. with index.unique(return_inverse=True)"
        )
    return Bags(index.long(), count)

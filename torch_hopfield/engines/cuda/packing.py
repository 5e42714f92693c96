"""Turns terms into arguments of the Triton kernel."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._support.chunks import chunks
from ...run.terms import DenseTerm, LowRankTerm, SparseTerm, Term
from ..portable.linear_maps import placed_factors
from ..table import packer
from . import fields


class _Pool:
    """Arrays laid end to end along their last dimension."""

    def __init__(self, empty: Tensor) -> None:
        self.empty, self.length = empty, 0
        self.parts: list[Tensor] = []

    def add(self, part: Tensor) -> int:
        """Append `part`, and give its offset."""
        self.parts.append(part)
        self.length += part.shape[-1]
        return self.length - part.shape[-1]

    def joined(self) -> Tensor:
        if self.length == 0:
            return self.empty
        return self.parts[0].contiguous() if len(self.parts) == 1 else torch.cat(self.parts, -1)


class _Pools:
    """The arrays of all terms. `wide` is the state in the type of the sums."""

    def __init__(self, state: Tensor, wide: Tensor) -> None:
        self.wide, self.weights = wide, _Pool(state.new_zeros(1))
        self.indices = _Pool(state.new_zeros(1, dtype=torch.long))
        self.caches = _Pool(wide.new_zeros(len(state), 1))


def pack_terms(terms: list[Term], state: Tensor, wide: Tensor) -> dict[str, Any]:
    pools, layout, forms = _Pools(state, wide), [], 0
    diagonals = wide.new_zeros(len(terms), state.shape[1])
    for index, term in enumerate(terms):
        form, *offsets = packer("triton", term)(term, pools, diagonals[index])
        layout.append(offsets)
        forms |= form << 2 * index
    return {
        "weights": pools.weights.joined(),
        "indices": pools.indices.joined(),
        "layout": torch.tensor(layout, device="cpu").to(state.device, non_blocking=True),
        "factors": placed_factors(terms, wide, wide.dtype),
        "diagonals": diagonals,
        "caches": pools.caches.joined(),
        "cache_stride": pools.caches.length,
        "TERMS": len(terms),
        "FORMS": forms,
    }


def dense(term: DenseTerm, pools: _Pools, diagonal: Tensor) -> tuple[int, ...]:
    wide, size = pools.wide, len(diagonal)
    sums = [wide @ term.weight[part].to(wide).T for part in chunks(size, size)]
    columns = pools.weights.add(term.weight.T.flatten())
    return fields.DENSE.value, 0, columns, pools.caches.add(torch.cat(sums, 1)), size


def low_rank(term: LowRankTerm, pools: _Pools, diagonal: Tensor) -> tuple[int, ...]:
    wide, padding = pools.wide, -len(term.pre) % fields.UNROLL.value
    overlaps = wide.new_zeros(len(wide), len(term.pre) + padding)
    for part in chunks(len(diagonal), len(term.pre)):
        factor = term.pre[:, part].to(wide)
        overlaps[:, : len(factor)] += wide[:, part] @ factor.T
        diagonal[part] = (term.post[:, part] * factor).sum(0) * term.zero_diagonal
    post = pre = pools.weights.add(F.pad(term.post.T, (0, padding)).flatten())
    if term.post is not term.pre:
        pre = pools.weights.add(F.pad(term.pre.T, (0, padding)).flatten())
    return fields.LOW_RANK.value, post, pre, pools.caches.add(overlaps), overlaps.shape[1]


def sparse(term: SparseTerm, pools: _Pools, diagonal: Tensor) -> tuple[int, ...]:
    neurons = torch.arange(len(diagonal) + 1, device=diagonal.device)
    links = torch.cat([torch.searchsorted(term.rows.contiguous(), neurons), term.columns])
    return fields.SPARSE.value, pools.weights.add(term.values), pools.indices.add(links), 0, 0

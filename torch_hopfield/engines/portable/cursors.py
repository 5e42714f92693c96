"""Cursors keep one term's field current while neurons change one at a time.

The portable back end opens a block of visits, reads and moves each in turn, and closes the block.
Matrix terms do their heavy work at the two ends, as matrix products. Nothing reads a value back
from the device, and every operation can be differentiated.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...run.batched import BatchedTerm
from ...run.hidden import HiddenTerm
from ...run.terms import DenseTerm, LowRankTerm, SparseTerm, Term


class Cursor:
    def open(self, block: Tensor) -> None:
        """Begin visiting the neurons `block`, `(K,)`."""

    def read(self, position: int, neuron: int) -> Tensor:
        """The term's product at `neuron`, which is `block[position]`: `(B,)`."""
        raise NotImplementedError

    def move(self, position: int, neuron: int, value: Tensor, change: Tensor) -> None:
        """Note that `neuron` moved by `change` to `value`, both `(B,)`."""
        raise NotImplementedError

    def close(self, changes: Tensor) -> None:
        """End the block, whose changes were `(K, B)`."""


class BlockCursor(Cursor):
    """Within a block only the block's own fields, `(K, B)`, follow the changes."""

    fields: Tensor
    within: Tensor

    def read(self, position: int, neuron: int) -> Tensor:
        return self.fields[position]

    def move(self, position: int, neuron: int, value: Tensor, change: Tensor) -> None:
        self.fields = torch.addr(self.fields, self.within[:, position], change)


class DenseCursor(BlockCursor):
    def __init__(self, term: DenseTerm, state: Tensor) -> None:
        self.weight = term.weight
        self.state = state.T

    def open(self, block: Tensor) -> None:
        rows = self.weight[block].to(self.state.dtype)
        self.block, self.fields, self.within = block, rows @ self.state, rows[:, block]

    def close(self, changes: Tensor) -> None:
        self.state = self.state.index_add(0, self.block, changes)


class LowRankCursor(BlockCursor):
    def __init__(self, term: LowRankTerm, state: Tensor) -> None:
        self.post, self.pre, self.site = term.post, term.pre, term.site
        self.blocks = term.diagonal_blocks(state.dtype) if term.zero_diagonal else None
        self.state = state.T.clone()
        parts = zip(self.pre.split(4096, dim=1), self.state.split(4096), strict=True)
        self.overlaps = sum(factor.to(part.dtype) @ part.clone() for factor, part in parts)

    def open(self, block: Tensor) -> None:
        post = self.post[:, block].to(self.state.dtype)
        self.block, self.block_pre = block, self.pre[:, block].to(self.state.dtype)
        self.fields, self.within = post.T @ self.overlaps, post.T @ self.block_pre
        if self.blocks is not None:
            sites, rows = block // self.site, self.blocks.flatten(0, 1)[block]
            own = rows[..., None] * self.state.unflatten(0, (-1, self.site))[sites]
            self.fields = self.fields - own.sum(1)
            self.within = self.within.masked_fill(sites[:, None] == sites, 0)

    def close(self, changes: Tensor) -> None:
        self.overlaps = self.overlaps + self.block_pre @ changes
        self.state.index_add_(0, self.block, changes)


class BatchedCursor(BlockCursor):
    def __init__(self, term: BatchedTerm, state: Tensor) -> None:
        self.term, self.state = term, state
        self.stack = term.stack.mapped(lambda matrices: matrices.to(state.dtype))

    def open(self, block: Tensor) -> None:
        term, rows = self.term, self.stack.rows_of(block)
        self.block, self.fields = block, term.by_sample(term.by_network(self.state) @ rows.mT).T
        self.within = rows[..., block]

    def move(self, position: int, neuron: int, value: Tensor, change: Tensor) -> None:
        shares = self.term.by_network(change[:, None]) * self.within[:, None, :, position]
        self.fields = self.fields + self.term.by_sample(shares).T

    def close(self, changes: Tensor) -> None:
        self.state = self.state.index_add(1, self.block, changes.T)


class SparseCursor(Cursor):
    def __init__(self, term: SparseTerm, state: Tensor) -> None:
        self.state = state.T.clone(memory_format=torch.contiguous_format)
        self.columns, self.values = term.columns, term.values.to(self.state.dtype)
        neurons = torch.arange(len(self.state) + 1, device=state.device)
        self.starts = torch.searchsorted(term.rows.contiguous(), neurons).tolist()

    def read(self, position: int, neuron: int) -> Tensor:
        row = slice(self.starts[neuron], self.starts[neuron + 1])
        return self.values[row] @ self.state[self.columns[row]]

    def move(self, position: int, neuron: int, value: Tensor, change: Tensor) -> None:
        self.state[neuron] = value


class FunctionCursor(Cursor):
    """Evaluates the whole field for each visit: slow, but right for any function."""

    def __init__(self, function: Callable[[Tensor], Tensor], state: Tensor) -> None:
        self.function, self.state = function, state

    def read(self, position: int, neuron: int) -> Tensor:
        return self.function(self.state)[:, neuron]

    def move(self, position: int, neuron: int, value: Tensor, change: Tensor) -> None:
        self.state = self.state.select_scatter(value, 1, neuron)


class HiddenCursor(Cursor):
    def __init__(self, term: HiddenTerm, state: Tensor) -> None:
        self.term = term
        self.state = state.clone()
        self.weight = term.weight.to(self.state.dtype)
        self.inputs = state @ self.weight.T

    def read(self, position: int, neuron: int) -> Tensor:
        one = slice(neuron, neuron + 1)
        return self.term.field_on(one, self.weight, self.inputs, self.state)[:, 0]

    def move(self, position: int, neuron: int, value: Tensor, change: Tensor) -> None:
        self.inputs = torch.addr(self.inputs, change, self.weight[:, neuron])
        self.state[:, neuron] = value


_CURSORS: dict[str, Callable[[Any, Tensor], Cursor]] = {
    "dense": DenseCursor,
    "low_rank": LowRankCursor,
    "site_low_rank": LowRankCursor,
    "batched_site_low_rank": BatchedCursor,
    "sparse": SparseCursor,
    "hidden": HiddenCursor,
    "batched_dense": BatchedCursor,
    "batched_low_rank": BatchedCursor,
}


def cursor_for(term: Term, cue: Tensor, dtype: torch.dtype) -> Cursor:
    """A cursor that sums in `dtype`, unless the term is user code."""
    if term.kind in _CURSORS:
        return _CURSORS[term.kind](term, cue.to(dtype))
    return FunctionCursor(term.product, cue)

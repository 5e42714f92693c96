"""Terms of a batch of networks, in which each flat state has to find its own weights."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.tensors import as_array
from .._support.trials import trial
from .products import ProductTerm
from .sites import Sites
from .terms import FunctionTerm, Term


def for_states(terms: list[Term], batch: Sequence[int]) -> list[Term]:
    """The terms for states whose leading dimensions, `batch`, have been flattened."""
    return [_for_states(term, tuple(batch)) if term.batch_shape else term for term in terms]


def _for_states(term: Term, batch: tuple[int, ...]) -> Term:
    if isinstance(term, ProductTerm):
        outer, inner = for_states(list(term.outer), batch), for_states(list(term.inner), batch)
        return term._with(outer=outer, inner=inner, batch_shape=())
    if isinstance(term, FunctionTerm):
        return _BatchedFunction(term, batch)
    own = term.batch_shape
    # Along its last dimensions of length 1, neighbouring states share a network.
    shared = next((k for k, length in enumerate(own[::-1]) if length != 1), len(own))
    networks, repeats = (
        batch[len(batch) - len(own) : len(batch) - shared],
        batch[len(batch) - shared :],
    )

    def stacked(matrices: Tensor) -> Tensor:
        spread = matrices.expand(*networks, *own[len(networks) :], -1, -1)
        return spread.reshape(math.prod(networks), *matrices.shape[-2:])

    return BatchedTerm(term.mapped(stacked), math.prod(repeats))


class BatchedTerm(Term):
    """`stack` holds G networks along one leading dimension. State b is in `b // repeats % G`."""

    def __init__(self, stack: Any, repeats: int) -> None:
        self.stack, self.repeats, self.kind = stack, repeats, f"batched_{stack.kind}"
        self.scale, self.divisor, self.lags = stack.scale, stack.divisor, stack.lags

    @property
    def count(self) -> int:
        return self.stack.batch_shape[0]

    def networks(self, samples: int) -> np.ndarray:
        """The network of each state."""
        return np.arange(samples) // self.repeats % self.count

    def by_network(self, rows: Tensor) -> Tensor:
        """`(B, K)` as `(G, B / G, K)`."""
        rounds, width = self._rounds(rows.shape[0]), rows.shape[1]
        grouped = rows.reshape(rounds, self.count, self.repeats, width).transpose(0, 1)
        return grouped.reshape(self.count, rounds * self.repeats, width)

    def by_sample(self, groups: Tensor) -> Tensor:
        samples, width = groups.shape[0] * groups.shape[1], groups.shape[2]
        grouped = groups.reshape(self.count, self._rounds(samples), self.repeats, width)
        return grouped.transpose(0, 1).reshape(samples, width)

    def product(self, state: Tensor) -> Tensor:
        return self.by_sample(self.stack.product(self.by_network(state)))

    def within_sites(self, sites: Sites, like: Tensor) -> Tensor | None:
        weights = self.stack.within_sites(sites, like)
        return None if weights is None else weights.abs().sum(0)

    def summable(self, max_activity: float) -> Term:
        return self._with(stack=self.stack.summable(max_activity))

    def integer_bound(self) -> float:
        return self.stack.integer_bound()

    def entries_for(self, size: int) -> int:
        return self.stack.entries_for(size)

    def links(self) -> tuple[np.ndarray, np.ndarray]:
        """The links that any of the networks has."""
        return _links(self.stack.rows_of(slice(None)))

    def _rounds(self, samples: int) -> int:
        return samples // (self.count * self.repeats) if self.count and self.repeats else 0

    def _converted(self, dtype: torch.dtype) -> dict[str, Any]:
        return {"stack": self.stack._with(**self.stack._converted(dtype))}


class _BatchedFunction(FunctionTerm):
    """A user's field, which gets its states with their leading dimensions."""

    def __init__(self, term: FunctionTerm, batch: tuple[int, ...]) -> None:
        super().__init__(
            lambda flat: term.function(flat.reshape(*batch, flat.shape[1])).reshape(flat.shape)
        )
        self.scale, self.lags, self.samples = term.scale, term.lags, math.prod(batch)
        self.module = term.module

    def within_sites(self, sites: Sites, like: Tensor) -> None:
        """The field takes no trial states in another number."""

    def links_for(self, like: Tensor) -> tuple[np.ndarray, np.ndarray]:
        units = torch.eye(like.shape[1], dtype=like.dtype, device=like.device)
        with trial(self.module):
            columns = [self.product(unit.expand(self.samples, -1)).abs().sum(0) for unit in units]
        return _links(torch.stack(columns, 1)[None])


def _links(matrices: Tensor) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.ascontiguousarray(as_array((matrices != 0).any(0)).nonzero())
    return rows, columns

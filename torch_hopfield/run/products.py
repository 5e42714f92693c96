"""The term of one field that is applied to another."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .sites import Sites
from .terms import DenseTerm, FunctionTerm, Term, total_field

# Updates of single neurons need the rows of the product, and get its matrix up to this size.
MAX_MULTIPLIED_SIZE = 2048


class ProductTerm(FunctionTerm):
    """`outer(inner(state))`, where each is a sum of terms. `size` is N."""

    kind = "product"

    def __init__(self, outer: Sequence[Term], inner: Sequence[Term], size: int) -> None:
        self.outer, self.inner, self.size, self.lower, self.measure = outer, inner, size, None, None
        self.batch_shape = max([term.batch_shape for term in self.parts], key=len)

    @property
    def parts(self) -> list[Term]:
        return [*self.outer, *self.inner]

    @property
    def is_linear(self) -> bool:
        """Whether it is built of the matrices of one network."""
        return all(is_linear(term) for term in self.parts)

    def product(self, state: Tensor) -> Tensor:
        hidden = total_field(self.inner, state, None, exact=False)
        return total_field(self.outer, hidden, None, exact=False)

    def entries_for(self, size: int) -> int:
        return sum(term.entries_for(size) for term in self.parts)

    def sum_type(self, state: Tensor, exact: bool) -> torch.dtype:
        return Term.sum_type(self, state, exact and self.is_linear)

    def rescaled(self, post: Tensor, pre: Tensor) -> Term:
        ones = torch.ones_like(post)
        outer = [term.rescaled(post, ones) for term in self.outer]
        return self._with(outer=outer, inner=[term.rescaled(ones, pre) for term in self.inner])

    def within_sites(self, sites: Sites, like: Tensor) -> Tensor | None:
        if any(term.kind.startswith("batched") for term in self.parts):
            return None
        return super().within_sites(sites, like)

    def multiplied(self, like: Tensor) -> Term:
        """The same as one matrix, if that is small."""
        if not (self.is_linear and self.size <= MAX_MULTIPLIED_SIZE):
            return self
        identity = torch.eye(self.size, dtype=like.dtype, device=like.device)
        return DenseTerm(self.product(identity).T.contiguous())._with(
            scale=self.scale, lags=self.lags
        )


def is_linear(term: Term) -> bool:
    """Whether a term is a matrix of one network, whose transpose the engines know."""
    if isinstance(term, ProductTerm):
        return term.is_linear
    return term.kind == "convolution" or term.kernel_kind in ("dense", "low_rank", "sparse")

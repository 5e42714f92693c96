"""A field is a sum of terms. Each knows its product with a state.

Every term sums first, divides last, and rounds to the state's precision before it is scaled and
added to the others. All back ends keep that order, so a field that is zero on paper is a tie.
"""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Self

import torch
from torch import Tensor

from .._support.chunks import chunks
from .._support.precision import widest_float


class Term:
    """One summand of the field of states `(B, N)`."""

    scale: float | Tensor = 1.0
    divisor: float = 1.0

    def product(self, state: Tensor) -> Tensor:
        """The field before `divisor` and `scale`, in the precision of `state`."""
        raise NotImplementedError

    def rescaled(self, post: Tensor, pre: Tensor) -> "Term":
        """The term of `post * field(pre * state)`."""
        raise NotImplementedError

    def lowered(self) -> "Term":
        """The same field in the form that suits single updates best."""
        return self

    def between(self, low: float, high: float) -> "Term":
        """The term that decides between two levels. It differs only where it is nonlinear."""
        return self

    def summable(self, reach: float) -> "Term":
        """The term with double-precision weights rounded so that sums in any order are exact.

        That holds for integer activities up to `reach`. Single-precision weights need no rounding.
        """
        return self

    def field(self, state: Tensor, exact: bool = False) -> Tensor:
        """`exact` sums in double precision, where single-precision sums lose their order."""
        wide = state.to(widest_float(state.device)) if exact else state
        return self.finish(self.product(wide), state.dtype)

    def finish(self, product: Tensor, dtype: torch.dtype) -> Tensor:
        field = (product if self.divisor == 1 else product / self.divisor).to(dtype)
        return field if isinstance(self.scale, float) and self.scale == 1 else field * self.scale

    def scaled(self, factor: float | Tensor) -> Self:
        return self._with(scale=self.scale * factor)

    def _with(self, **changes: object) -> Self:
        term = copy(self)
        for name, value in changes.items():
            setattr(term, name, value)
        return term


def total_field(terms: Sequence[Term], state: Tensor, drive: Tensor | None, exact: bool) -> Tensor:
    field = terms[0].field(state, exact)
    for term in terms[1:]:
        field = field + term.field(state, exact)
    return field if drive is None else field + drive


def _on_grid(weights: Tensor, largest_sums: Tensor) -> Tensor:
    spacing = (largest_sums.detach().clamp(min=1e-280).log2().ceil() - 52).exp2()
    return weights + ((weights / spacing).round() * spacing - weights).detach()


class DenseTerm(Term):
    """`weight`, `(N, N)`."""

    def __init__(self, weight: Tensor) -> None:
        self.weight = weight

    def product(self, state: Tensor) -> Tensor:
        return state @ self.weight.to(state.dtype).T

    def rescaled(self, post: Tensor, pre: Tensor) -> Term:
        return self._with(weight=post[:, None] * self.weight * pre)

    def summable(self, reach: float) -> Term:
        if self.weight.dtype != torch.float64:
            return self
        return self._with(weight=_on_grid(self.weight, reach * self.weight.abs().sum(1, True)))


class SparseTerm(Term):
    """`values` at `(rows, columns)`, sorted by row. Repeated positions add up."""

    def __init__(self, rows: Tensor, columns: Tensor, values: Tensor) -> None:
        self.rows, self.columns, self.values = rows, columns, values

    def product(self, state: Tensor) -> Tensor:
        by_neuron = state.T.contiguous()
        field = torch.zeros_like(by_neuron)
        for part in chunks(len(self.values), len(state)):
            sent = self.values[part, None].to(state.dtype) * by_neuron[self.columns[part]]
            field = field.index_add(0, self.rows[part], sent)
        return field.T

    def rescaled(self, post: Tensor, pre: Tensor) -> Term:
        return self._with(values=post[self.rows] * self.values * pre[self.columns])

    def summable(self, reach: float) -> Term:
        if self.values.dtype != torch.float64:
            return self
        totals = torch.nn.functional.pad(self.values.detach().abs().cumsum(0), (1, 0))
        starts, stops = (torch.searchsorted(self.rows, self.rows, right=r) for r in (False, True))
        sums = torch.maximum(totals[stops] - totals[starts], self.values.abs())
        return self._with(values=_on_grid(self.values, reach * sums))


class LowRankTerm(Term):
    """`post.T @ pre / divisor` with factors `(p, N)`, and its diagonal removed on request."""

    def __init__(self, post: Tensor, pre: Tensor, divisor: float, zero_diagonal: bool) -> None:
        self.post, self.pre, self.divisor, self.zero_diagonal = post, pre, divisor, zero_diagonal

    def product(self, state: Tensor) -> Tensor:
        parts = list(chunks(state.shape[-1], len(self.pre)))
        shares = [state[:, part] @ self.pre[:, part].to(state.dtype).T for part in parts]
        overlaps = sum(shares[1:], shares[0])
        pieces = []
        for part in parts:
            post = self.post[:, part].to(state.dtype)
            piece = overlaps @ post
            if self.zero_diagonal:
                piece = piece - (post * self.pre[:, part]).sum(0) * state[:, part]
            pieces.append(piece)
        return pieces[0] if len(pieces) == 1 else torch.cat(pieces, -1)

    def rescaled(self, post: Tensor, pre: Tensor) -> Term:
        return self._with(post=self.post * post, pre=self.pre * pre)


class FunctionTerm(Term):
    """Any map from states to fields. `lower` builds a matrix form, if there is one.

    A function with a matrix form takes any precision; any other sees the state's own.
    """

    def __init__(
        self, function: Callable[[Tensor], Tensor], lower: Callable[[], Term] | None = None
    ) -> None:
        self.function, self.lower = function, lower

    def product(self, state: Tensor) -> Tensor:
        return self.function(state)

    def field(self, state: Tensor, exact: bool = False) -> Tensor:
        return super().field(state, exact and self.lower is not None)

    def lowered(self) -> Term:
        return self if self.lower is None else self.lower().scaled(self.scale)

    def rescaled(self, post: Tensor, pre: Tensor) -> Term:
        function, lower = self.function, self.lower
        return self._with(
            function=lambda state: post * function(pre * state),
            lower=None if lower is None else lambda: lower().rescaled(post, pre),
        )

"""A field is a sum of terms. Each knows its product with a state.

Every term sums first, divides last, and rounds to the state's precision before it is scaled and
added to the others. All back ends keep that order, so a field that is zero on paper is a tie.
"""

import dis
import inspect
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from .._support.chunks import chunks
from .._support.precision import matmul, widest_float
from .._support.tensors import as_array, integer_bound_of
from .._support.tracing import has_values
from .._support.trials import trial
from .sites import Sites

SINGLE_PRECISION_INTEGERS = 1 << 24
# These multiply without rounding, so one fused operation may scale and add.
_EXACT_FACTORS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0)

# A user's field with no known matrix is tried on this many neurons for couplings within a site.
TRIED_NEURONS = 256

# What a state passes through before it reaches a term: ("delayed", steps) or ("filtered", tau).
Lags = tuple[tuple[str, float], ...]


class Term:
    """One summand of the field of states `(B, N)`.

    Attributes:
        kind: The name under which the engines' tables list it.
        bound: `integer_bound()`, where that is known already.
        narrow: Whether single precision sums this run's states exactly.
        lags: If there are any, a run feeds the term the past in place of the state.
        module: The module behind the term, if its field runs a user's code.
        may_be_linear: Whether trial states may find a matrix for that field.
    """

    kind: str
    scale: float | Tensor = 1.0
    divisor: float = 1.0
    bound: float | None = None
    narrow: bool = False
    lags: Lags = ()
    module: Any = None
    may_be_linear: bool = False
    _placed_divisor: Tensor | None = None
    _attribute_names: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        """Note what an instance may hold: all that is annotated, or assigned in `__init__`."""
        names = {name for base in cls.__mro__ for name in inspect.get_annotations(base)}
        for base in cls.__mro__[:-2]:
            steps = dis.get_instructions(vars(base)["__init__"]) if "__init__" in vars(base) else ()
            names |= {step.argval for step in steps if step.opname == "STORE_ATTR"}
        cls._attribute_names = tuple(sorted(names - {"_attribute_names"}))

    @property
    def kernel_kind(self) -> str:
        """The `kind` of `lowered()`, or "" if no kernel can take the term."""
        return self.kind

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of a batch of networks, until `batched.for_states` has flattened it."""
        return ()

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Term":
        """A term with a `batch_shape`, after `function` has been applied to its matrices."""
        raise NotImplementedError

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
        """The term as it acts on neurons with these two levels. Only a nonlinear term changes."""
        return self

    def summable(self, max_activity: float) -> "Term":
        """The term with double-precision weights rounded so that sums in any order are exact.

        That holds for integer activities up to `max_activity`. Single-precision weights need no
        rounding.
        """
        return self

    def within_sites(self, sites: Sites, like: Tensor) -> Tensor | None:
        """The weights at `sites.pairs()`, or None if there are none. For single neurons: W_ii."""
        return None

    def links(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The rows and the columns of the entries that are not zero, if the term lists them."""
        return None

    def links_for(self, like: Tensor) -> tuple[np.ndarray, np.ndarray] | None:
        """The same, for a term that may have to try states `like` these."""
        return self.links()

    def sparsity(self) -> tuple[Hashable, list[Tensor]] | None:
        """Settings and tensors that determine the `links`, found without a wait for the device."""
        return None

    def merge_key(self) -> Hashable:
        """Terms with equal keys can be `joined`. None means that this one cannot."""
        return None

    def joined(self, terms: Sequence[Any], multiples: Sequence[int]) -> "Term":
        """This term, with the weights of `Σ multiples[k] · terms[k]` in place of its own."""
        raise NotImplementedError

    def integer_bound(self) -> float:
        """A bound on all sums in `product` for activities up to 1, if the weights are integers."""
        return math.inf

    def narrowed(self, max_activity: float) -> Self:
        """The term for integer activities up to `max_activity`, which is infinite for real ones."""
        if max_activity == math.inf:
            return self
        bound = self.integer_bound() if self.bound is None else self.bound
        return (
            self._with(narrow=True) if bound * max_activity <= SINGLE_PRECISION_INTEGERS else self
        )

    def prepared(self, like: Tensor, exact: bool) -> Self:
        """A copy with the conversions done once that every step would otherwise repeat."""
        dtype = self.sum_type(like, exact)
        divisor = None if self.divisor == 1 else like.new_full((), self.divisor, dtype=dtype)
        return self._with(_placed_divisor=divisor, **self._converted(dtype))

    def sum_type(self, state: Tensor, exact: bool) -> torch.dtype:
        """Exact sums take double precision, unless they are small integers."""
        return widest_float(state.device) if exact and not self.narrow else state.dtype

    def field(self, state: Tensor, exact: bool = False) -> Tensor:
        return self.finish(self.product(state.to(self.sum_type(state, exact))), state.dtype)

    def field_plus(self, drive: Tensor, state: Tensor) -> Tensor:
        return self.field(state) + drive

    def finish(self, product: Tensor, dtype: torch.dtype) -> Tensor:
        if self.divisor != 1:
            # CUDA would multiply by the inverse of a number from the host, which moves ties.
            placed = self._placed_divisor
            product = product / (product.new_full((), self.divisor) if placed is None else placed)
        field = product.to(dtype)
        return field if self.unscaled else field * self.scale

    @property
    def unscaled(self) -> bool:
        return isinstance(self.scale, float) and self.scale == 1

    def scaled(self, factor: float | Tensor) -> Self:
        return self._with(scale=self.scale * factor)

    def lagging(self, kind: str, amount: float) -> Self:
        return self._with(lags=(*self.lags, (kind, amount)))

    def entries_for(self, size: int) -> int:
        """The multiply-adds in the product with one state."""
        return size * size

    def _converted(self, dtype: torch.dtype) -> dict[str, Any]:
        return {}

    def _with(self, **changes: object) -> Self:
        term = object.__new__(type(self))
        if not torch.compiler.is_dynamo_compiling():
            term.__dict__ = {**self.__dict__, **changes}
            return term
        # Up to torch 2.11, the compiler can trace neither `copy` nor `__dict__`.
        assert all(name in self._attribute_names for name in changes)
        for name in self._attribute_names:
            if name in changes or hasattr(self, name):
                setattr(term, name, changes[name] if name in changes else getattr(self, name))
        return term


def total_field(terms: Sequence[Term], state: Tensor, drive: Tensor | None, exact: bool) -> Tensor:
    first = terms[0]
    if len(terms) == 1 and drive is not None and not exact:
        return first.field_plus(drive, state)
    field = first.field(state, exact)
    for term in terms[1:]:
        if isinstance(term.scale, float) and abs(term.scale) in _EXACT_FACTORS:
            field = field.add(term._with(scale=1.0).field(state, exact), alpha=term.scale)
        else:
            field = field + term.field(state, exact)
    return field if drive is None else field + drive


def _weighted(terms: Sequence[Term], multiples: Sequence[int], name: str) -> list[Tensor]:
    return [k * getattr(term, name) for k, term in zip(multiples, terms, strict=True)]


def _on_grid(weights: Tensor, largest_sums: Tensor) -> Tensor:
    spacing = (largest_sums.detach().clamp(min=1e-280).log2().ceil() - 52).exp2()
    return weights + ((weights / spacing).round() * spacing - weights).detach()


class DenseTerm(Term):
    """`weight`, `(..., N, N)`."""

    kind = "dense"

    def __init__(self, weight: Tensor) -> None:
        self.weight = weight

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.weight.shape[:-2])

    def mapped(self, function: Callable[[Tensor], Tensor]) -> Term:
        return self._with(weight=function(self.weight))

    def rows_of(self, neurons: Any) -> Tensor:
        return self.weight[..., neurons, :]

    def product(self, state: Tensor) -> Tensor:
        return matmul(state, self.weight.to(state.dtype).mT)

    def rescaled(self, post: Tensor, pre: Tensor) -> Term:
        return self._with(weight=post[:, None] * self.weight * pre)

    def field_plus(self, drive: Tensor, state: Tensor) -> Tensor:
        if self.unscaled and self.divisor == 1 and not torch.compiler.is_dynamo_compiling():
            return torch.addmm(drive, state, self.weight.to(state.dtype).T)
        return super().field_plus(drive, state)

    def links(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.ascontiguousarray(as_array(self.weight).nonzero())
        return rows, columns

    def sparsity(self) -> tuple[Hashable, list[Tensor]]:
        return self.kind, [self.weight != 0]

    def merge_key(self) -> Hashable:
        return self.kind, self.divisor, self.lags

    def joined(self, terms: Sequence[Any], multiples: Sequence[int]) -> Term:
        return self._with(weight=sum(_weighted(terms, multiples, "weight")))

    def summable(self, max_activity: float) -> Term:
        if self.weight.dtype != torch.float64:
            return self
        return self._with(
            weight=_on_grid(self.weight, max_activity * self.weight.abs().sum(-1, True))
        )

    def within_sites(self, sites: Sites, like: Tensor) -> Tensor:
        if sites.largest == 1:
            return self.finish(self.weight.diagonal(0, -2, -1), like.dtype)
        rows, columns = sites.pairs(like.device)
        return self.finish(self.weight[..., rows, columns], like.dtype)

    def integer_bound(self) -> float:
        return integer_bound_of(self.weight) * self.weight.shape[-1]

    def _converted(self, dtype: torch.dtype) -> dict[str, Tensor]:
        return {"weight": self.weight.to(dtype)}


class SparseTerm(Term):
    """`values` at `(rows, columns)`, sorted by row. Repeated positions add up."""

    kind = "sparse"

    def __init__(self, rows: Tensor, columns: Tensor, values: Tensor) -> None:
        self.rows, self.columns, self.values = rows, columns, values

    def product(self, state: Tensor) -> Tensor:
        by_neuron = state.T.contiguous()
        field = torch.zeros_like(by_neuron)
        for part in chunks(len(self.values), state.shape[0]):
            sent = self.values[part, None].to(state.dtype) * by_neuron[self.columns[part]]
            field = field.index_add(0, self.rows[part], sent)
        return field.T

    def rescaled(self, post: Tensor, pre: Tensor) -> Term:
        return self._with(values=post[self.rows] * self.values * pre[self.columns])

    def links(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns, kept = (
            as_array(self.rows),
            as_array(self.columns),
            as_array(self.values) != 0,
        )
        return (rows, columns) if kept.all() else (rows[kept], columns[kept])

    def sparsity(self) -> tuple[Hashable, list[Tensor]]:
        return self.kind, [self.rows, self.columns, self.values != 0]

    def merge_key(self) -> Hashable:
        return self.kind, self.divisor, self.lags

    def joined(self, terms: Sequence[Any], multiples: Sequence[int]) -> Term:
        rows, order = torch.cat([term.rows for term in terms]).sort(stable=True)
        columns = torch.cat([term.columns for term in terms])
        values = torch.cat(_weighted(terms, multiples, "values"))
        return self._with(rows=rows, columns=columns[order], values=values[order])

    def summable(self, max_activity: float) -> Term:
        if self.values.dtype != torch.float64:
            return self
        totals = torch.nn.functional.pad(self.values.detach().abs().cumsum(0), (1, 0))
        starts, stops = (torch.searchsorted(self.rows, self.rows, right=r) for r in (False, True))
        sums = torch.maximum(totals[stops] - totals[starts], self.values.abs())
        return self._with(values=_on_grid(self.values, max_activity * sums))

    def integer_bound(self) -> float:
        if integer_bound_of(self.values) == math.inf or len(self.values) == 0:
            return integer_bound_of(self.values)
        return integer_bound_of(self.values) * int(self.rows.bincount().max())

    def within_sites(self, sites: Sites, like: Tensor) -> Tensor:
        rows, columns = sites.pairs(like.device)
        wanted, keys = rows * sites.size + columns, self.rows * sites.size + self.columns
        places = torch.searchsorted(wanted, keys).clamp(max=len(wanted) - 1)
        own = self.finish(self.values * (wanted[places] == keys), like.dtype)
        return own.new_zeros(len(wanted)).index_add(0, places, own)

    def entries_for(self, size: int) -> int:
        return len(self.values)

    def only(self, kept: Tensor) -> Term:
        """The term of the links with these numbers."""
        return self._with(
            rows=self.rows[kept], columns=self.columns[kept], values=self.values[kept]
        )

    def _converted(self, dtype: torch.dtype) -> dict[str, Tensor]:
        return {"values": self.values.to(dtype)}


class LowRankTerm(Term):
    """`post.T @ pre / divisor` with factors `(..., p, N)`, and its diagonal removed on request.

    The diagonal is that of blocks, if a `site` has more than one neuron.
    """

    _diagonal: Tensor | None = None

    def __init__(
        self, post: Tensor, pre: Tensor, divisor: float, zero_diagonal: bool, site: int = 1
    ) -> None:
        self.post, self.pre, self.divisor, self.zero_diagonal = post, pre, divisor, zero_diagonal
        self.site = site if zero_diagonal else 1
        self.kind = "low_rank" if self.site == 1 else "site_low_rank"

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self.post.shape[:-2])

    def mapped(self, function: Callable[[Tensor], Tensor]) -> Term:
        pre = function(self.pre)
        return self._with(pre=pre, post=pre if self.post is self.pre else function(self.post))

    def rows_of(self, neurons: Any) -> Tensor:
        """The rows of the matrix for these `neurons`, before `divisor` and `scale`."""
        rows = matmul(self.post[..., neurons].mT, self.pre)
        places = torch.arange(rows.shape[-1], device=rows.device) // self.site
        return rows.masked_fill(places[neurons, None] == places, 0) if self.zero_diagonal else rows

    def product(self, state: Tensor) -> Tensor:
        parts = self._parts()
        shares = [
            matmul(state[..., part], self.pre[..., part].to(state.dtype).mT) for part in parts
        ]
        overlaps = sum(shares[1:], shares[0])
        pieces = [matmul(overlaps, self.post[..., part].to(state.dtype)) for part in parts]
        product = pieces[0] if len(pieces) == 1 else torch.cat(pieces, -1)
        if not self.zero_diagonal:
            return product
        blocks = self.diagonal_blocks(state.dtype) if self._diagonal is None else self._diagonal
        if self.site > 1:
            by_site = state.unflatten(-1, blocks.shape[-3:-1]).transpose(-3, -2)
            return product - matmul(by_site, blocks.mT).transpose(-3, -2).flatten(-2)
        diagonal = blocks[..., 0, 0]
        diagonal = diagonal[:, None] if diagonal.ndim > 1 else diagonal
        if torch.is_grad_enabled() or not has_values(state):
            return torch.addcmul(product, diagonal, state, value=-1)
        return product.addcmul_(diagonal, state, value=-1)

    def entries_for(self, size: int) -> int:
        return 2 * self.pre.shape[-2] * size

    def diagonal_blocks(self, dtype: torch.dtype) -> Tensor:
        """`(..., sites, site, site)`, before `divisor` and `scale`."""
        if self.site == 1:
            sums = [(self.post[..., k].to(dtype) * self.pre[..., k]).sum(-2) for k in self._parts()]
            return torch.cat(sums, -1)[..., None, None]
        shape = self.pre.shape[-1] // self.site, self.site
        post, pre = (
            x.to(dtype).unflatten(-1, shape).transpose(-3, -2) for x in (self.post, self.pre)
        )
        return matmul(post.mT, pre)

    def rescaled(self, post: Tensor, pre: Tensor) -> Term:
        return self._with(post=self.post * post, pre=self.pre * pre)

    def merge_key(self) -> Hashable:
        return self.kind, self.divisor, self.lags, self.zero_diagonal, self.site

    def joined(self, terms: Sequence[Any], multiples: Sequence[int]) -> Term:
        if any(term.batch_shape for term in terms):
            batch = torch.broadcast_shapes(*(term.batch_shape for term in terms))
            terms = [term.mapped(lambda factor: factor.expand(*batch, -1, -1)) for term in terms]
        pre = torch.cat([term.pre for term in terms], -2)
        if all(k == 1 for k in multiples) and all(term.post is term.pre for term in terms):
            return self._with(pre=pre, post=pre)
        return self._with(pre=pre, post=torch.cat(_weighted(terms, multiples, "post"), -2))

    def within_sites(self, sites: Sites, like: Tensor) -> Tensor | None:
        if self.zero_diagonal and (sites.largest == 1 or set(sites.sizes) == {self.site}):
            return None
        rows, columns = sites.pairs(like.device)
        parts = chunks(len(rows), math.prod(self.pre.shape[:-1]))
        sums = [(self.post[..., rows[k]] * self.pre[..., columns[k]]).sum(-2) for k in parts]
        removed = (rows // self.site == columns // self.site) & self.zero_diagonal
        return self.finish(torch.cat(sums, -1).masked_fill(removed, 0), like.dtype)

    def integer_bound(self) -> float:
        pre = integer_bound_of(self.pre)
        post = pre if self.post is self.pre else integer_bound_of(self.post)
        return pre * post * max(1, self.pre.shape[-2]) * (self.pre.shape[-1] + 1)

    def _parts(self) -> list[slice]:
        return list(chunks(self.pre.shape[-1], math.prod(self.pre.shape[:-1])))

    def _converted(self, dtype: torch.dtype) -> dict[str, Tensor]:
        changes = {"_diagonal": self.diagonal_blocks(dtype)} if self.zero_diagonal else {}
        # Large factors are converted piece by piece in each step, which saves a copy of them.
        if len(self._parts()) == 1:
            changes["pre"] = self.pre.to(dtype)
            changes["post"] = changes["pre"] if self.post is self.pre else self.post.to(dtype)
        return changes


class FunctionTerm(Term):
    """Any map from states to fields. `lower` builds a sparse form of `entries`, if there is one.

    A function with a matrix form takes any precision; any other sees the state's own. `measure`
    gives the `integer_bound`.
    """

    kind = "function"
    batch_shape: tuple[int, ...] = ()
    # Whether the function follows the same links as the sparse form, and so is no faster.
    gathers: bool = False
    # Gives the `sparsity` of a function whose lowering would wait for the device.
    find_sparsity: Callable[[], tuple[Hashable, list[Tensor]]] | None = None

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        lower: Callable[[], Term] | None = None,
        entries: int = 0,
        measure: Callable[[], float] | None = None,
    ) -> None:
        self.function, self.lower, self.entries, self.measure = function, lower, entries, measure

    @property
    def kernel_kind(self) -> str:
        return "" if self.lower is None else "sparse"

    def product(self, state: Tensor) -> Tensor:
        return self.function(state)

    def entries_for(self, size: int) -> int:
        return self.entries

    def sum_type(self, state: Tensor, exact: bool) -> torch.dtype:
        return super().sum_type(state, exact and self.lower is not None)

    def within_sites(self, sites: Sites, like: Tensor) -> Tensor | None:
        if self.lower is not None or self.batch_shape:
            return None if self.lower is None else self.lowered().within_sites(sites, like)
        rows, columns = sites.pairs(like.device)
        stride = math.ceil(sites.size / TRIED_NEURONS)
        neurons = torch.arange(sites.size, device=like.device)
        # The last trial state is silence.
        tried = torch.cat([neurons[::stride], neurons.new_full((1,), -1)])
        with trial(self.module):
            fields = self.field((tried[:, None] == neurons).to(like.dtype))
        return (fields[columns // stride, rows] - fields[-1, rows]) * (columns % stride == 0)

    def integer_bound(self) -> float:
        return math.inf if self.measure is None else self.measure()

    def sparsity(self) -> tuple[Hashable, list[Tensor]] | None:
        if self.find_sparsity is not None:
            return self.find_sparsity()
        return None if self.lower is None else self.lowered().sparsity()

    def lowered(self) -> Term:
        if self.lower is None:
            return self
        return self.lower()._with(scale=self.scale, bound=self.bound, narrow=self.narrow)

    def rescaled(self, post: Tensor, pre: Tensor) -> Term:
        function, lower = self.function, self.lower
        return self._with(
            function=lambda state: post * function(pre * state),
            lower=None if lower is None else lambda: lower().rescaled(post, pre),
            measure=None,
            find_sparsity=None,
        )

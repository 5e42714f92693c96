"""Linear terms with their transposes and their weights' gradients, for written-out backward passes.

States and fields are `(B, N)`. Every operation here can be differentiated in turn.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn import grad

from ..._support.chunks import chunks
from ..._support.precision import widest_float
from ..._support.tracing import is_batched
from ...run.convolution import ConvolutionTerm
from ...run.plan import Plan
from ...run.products import ProductTerm
from ...run.terms import SparseTerm, Term, total_field

# Costs are counted in the multiply-adds of a matrix product. These are those of calling an
# operation, of passing over one entry, and of following one sparse link for one sample.
CALL, ENTRY, LINK = 160_000, 10, 2
# A product with fewer samples takes as long, since loading the matrix is most of its time.
MEMORY_BOUND_SAMPLES = 14
# On an accelerator, a product with a matrix of this size takes no longer than one more launch.
MAX_LAUNCH_BOUND_SIZE = 512
CACHED_ENTRIES = 1 << 18


class LinearMap:
    """`weights` are the tensors that may need a gradient."""

    weights: tuple[Tensor, ...]

    def with_weights(self, *weights: Tensor) -> Self:
        return type(self)(*weights)

    def add(self, base: Tensor | None, state: Tensor) -> Tensor:
        """`base + W state`."""
        raise NotImplementedError

    def add_transposed(self, base: Tensor | None, field: Tensor) -> Tensor:
        """`base + Wᵀ field`."""
        raise NotImplementedError

    def gradients(self, fields: Tensor, states: Tensor) -> tuple[Tensor, ...]:
        """The gradient of `Σ fields · W states` for each of the `weights`."""
        raise NotImplementedError

    def matrix(self) -> Tensor:
        raise NotImplementedError


class Matrix(LinearMap):
    def __init__(self, weight: Tensor) -> None:
        self.weights, self._weight, self._transposed = (weight,), weight, weight.T

    def add(self, base: Tensor | None, state: Tensor) -> Tensor:
        weight = self._transposed
        return torch.mm(state, weight) if base is None else torch.addmm(base, state, weight)

    def add_transposed(self, base: Tensor | None, field: Tensor) -> Tensor:
        weight = self._weight
        return torch.mm(field, weight) if base is None else torch.addmm(base, field, weight)

    def gradients(self, fields: Tensor, states: Tensor) -> tuple[Tensor, ...]:
        return (fields.T @ states,)

    def matrix(self) -> Tensor:
        return self._weight


class Factors(LinearMap):
    """`W = postᵀ pre`, with both `(p, N)`."""

    def __init__(self, post: Tensor, pre: Tensor) -> None:
        self.weights, self._transposed = (post, pre), (post.T, pre.T)

    def add(self, base: Tensor | None, state: Tensor) -> Tensor:
        overlaps, post = torch.mm(state, self._transposed[1]), self.weights[0]
        return torch.mm(overlaps, post) if base is None else torch.addmm(base, overlaps, post)

    def add_transposed(self, base: Tensor | None, field: Tensor) -> Tensor:
        overlaps, pre = torch.mm(field, self._transposed[0]), self.weights[1]
        return torch.mm(overlaps, pre) if base is None else torch.addmm(base, overlaps, pre)

    def gradients(self, fields: Tensor, states: Tensor) -> tuple[Tensor, ...]:
        post, pre = self._transposed
        return (states @ pre).T @ fields, (fields @ post).T @ states

    def matrix(self) -> Tensor:
        return self._transposed[0] @ self.weights[1]


class IndexMap(LinearMap):
    """`(W s)_i = values[i] · s[columns[i]]`. Without `columns`, W is diagonal."""

    def __init__(self, values: Tensor, columns: Tensor | None = None) -> None:
        self.weights, self.columns = (values,), columns
        self._inverse: IndexMap | bool | None = None

    def with_weights(self, *weights: Tensor) -> Self:
        return type(self)(weights[0], self.columns)

    def add(self, base: Tensor | None, state: Tensor) -> Tensor:
        moved = state if self.columns is None else state.index_select(1, self.columns)
        return moved * self.weights[0] if base is None else base.addcmul(moved, self.weights[0])

    def add_transposed(self, base: Tensor | None, field: Tensor) -> Tensor:
        if self.columns is None:
            return self.add(base, field)
        if self._inverse is None:
            # Gathering is faster than scattering. To see a permutation, a GPU would have to wait.
            permutes = self.columns.is_cpu and int(self.columns.bincount().max()) == 1
            rows = self.columns.argsort() if permutes else None
            self._inverse = rows is not None and IndexMap(self.weights[0][rows], rows)
        if isinstance(self._inverse, IndexMap):
            return self._inverse.add(base, field)
        base = torch.zeros_like(field) if base is None else base
        return base.scatter_add(1, self.columns.expand_as(field), field * self.weights[0])

    def gradients(self, fields: Tensor, states: Tensor) -> tuple[Tensor, ...]:
        moved = states if self.columns is None else states.index_select(1, self.columns)
        return ((fields * moved).sum(0),)

    def matrix(self) -> Tensor:
        return self.weights[0].diag() if self.columns is None else self.links().matrix()

    def links(self) -> "Links":
        (values,) = self.weights
        rows = torch.arange(len(values), device=values.device)
        return Links(values, rows, rows if self.columns is None else self.columns, len(values))


class Links(LinearMap):
    """`values` at `(rows, columns)`, sorted by row."""

    def __init__(self, values: Tensor, rows: Tensor, columns: Tensor, size: int) -> None:
        self.weights, self.rows, self.columns, self.size = (values,), rows, columns, size
        self._starts: Tensor | None = None
        self._transposed: Links | None = None

    def with_weights(self, *weights: Tensor) -> Self:
        return type(self)(weights[0], self.rows, self.columns, self.size)

    def starts(self) -> Tensor:
        """Where each row starts, and where the last one ends."""
        if self._starts is None:
            neurons = torch.arange(self.size + 1, device=self.rows.device)
            self._starts = torch.searchsorted(self.rows.contiguous(), neurons)
        return self._starts

    def add(self, base: Tensor | None, state: Tensor) -> Tensor:
        if torch.is_grad_enabled() or is_batched(state):
            field = SparseTerm(self.rows, self.columns, self.weights[0]).product(state)
        else:
            field = self._fused_product(self.weights[0], state)
        return field.contiguous() if base is None else base + field

    def add_transposed(self, base: Tensor | None, field: Tensor) -> Tensor:
        if self._transposed is None:
            self._transposed = joined_links([(self.weights[0], self.columns, self.rows)], self.size)
        return self._transposed.add(base, field)

    def gradients(self, fields: Tensor, states: Tensor) -> tuple[Tensor, ...]:
        if torch.is_grad_enabled() or is_batched(fields):
            parts = chunks(len(self.rows), len(fields))
            sums = [(fields[:, self.rows[k]] * states[:, self.columns[k]]).sum(0) for k in parts]
            return (torch.cat(sums),)
        values = self.weights[0].detach().requires_grad_()
        with torch.enable_grad():
            by_neuron = [self._fused_product(values, part).T for part in _cached(states.detach())]
        return torch.autograd.grad(by_neuron, values, [x.T.contiguous() for x in _cached(fields)])

    def matrix(self) -> Tensor:
        zeros = self.weights[0].new_zeros(self.size**2)
        places = self.rows * self.size + self.columns
        return zeros.index_add(0, places, self.weights[0]).view(self.size, self.size)

    def _fused_product(self, values: Tensor, state: Tensor) -> Tensor:
        """`embedding_bag` is a fast sparse product on any device. It has no second derivative."""
        options: Any = {"mode": "sum", "per_sample_weights": values, "include_last_offset": True}
        return F.embedding_bag(self.columns, state.T.contiguous(), self.starts(), **options).T


class Convolution(LinearMap):
    def __init__(self, term: ConvolutionTerm) -> None:
        self.weights, self.term = (term.kernel,), term
        self._transposed: ConvolutionTerm | None = None

    def with_weights(self, *weights: Tensor) -> Self:
        return type(self)(self.term._with(kernel=weights[0]))

    def add(self, base: Tensor | None, state: Tensor) -> Tensor:
        return _plus(self.term.product(state), base)

    def add_transposed(self, base: Tensor | None, field: Tensor) -> Tensor:
        self._transposed = self._transposed or self.term.transposed()
        return _plus(self._transposed.product(field), base)

    def gradients(self, fields: Tensor, states: Tensor) -> tuple[Tensor, ...]:
        (kernel,), shape, found = self.weights, self.term.shape, []
        by_kernel = (grad.conv1d_weight, grad.conv2d_weight, grad.conv3d_weight)[len(shape) - 1]
        for field, state in zip(_cached(fields), _cached(states), strict=True):
            images, padding = self.term.padded(state)
            found.append(by_kernel(images, kernel.shape, self.term.images(field), padding=padding))
        return (sum(found[1:], found[0]),)

    def matrix(self) -> Tensor:
        links: Any = self.term.lowered()
        size = len(self.weights[0]) * math.prod(self.term.shape)
        return Links(links.values, links.rows, links.columns, size).matrix()


def _cached(rows: Tensor) -> Sequence[Tensor]:
    """On the CPU, the rows in pieces that fit its cache."""
    return rows.split(max(32, CACHED_ENTRIES // rows.shape[1])) if rows.is_cpu else [rows]


def _plus(field: Tensor, base: Tensor | None) -> Tensor:
    if base is None:
        return field
    return field + base if torch.is_grad_enabled() or is_batched(base) else field.add_(base)


class Chain(LinearMap):
    """`W = outer · inner`."""

    def __init__(self, outer: "MapSum", inner: "MapSum") -> None:
        self.outer, self.inner, self.weights = outer, inner, (*outer.weights, *inner.weights)

    def with_weights(self, *weights: Tensor) -> Self:
        count = len(self.outer.weights)
        outer, inner = weights[:count], weights[count:]
        return type(self)(self.outer.with_weights(outer), self.inner.with_weights(inner))

    def add(self, base: Tensor | None, state: Tensor) -> Tensor:
        return self.outer.add(base, self.inner.add(None, state))

    def add_transposed(self, base: Tensor | None, field: Tensor) -> Tensor:
        return self.inner.add_transposed(base, self.outer.add_transposed(None, field))

    def gradients(self, fields: Tensor, states: Tensor) -> tuple[Tensor, ...]:
        outer, inner, wanted = self.outer, self.inner, [True] * len(self.weights)
        by_outer = outer.gradients(fields, inner.add(None, states), wanted)
        return *by_outer, *inner.gradients(outer.add_transposed(None, fields), states, wanted)

    def matrix(self) -> Tensor:
        return self.outer.matrix() @ self.inner.matrix()


def joined_links(parts: Sequence[tuple[Tensor, Tensor, Tensor]], size: int) -> Links:
    """One map from several triples of values, rows and columns, in any order."""
    values, rows, columns = map(torch.cat, zip(*parts, strict=True))
    rows, order = rows.sort(stable=True)
    return Links(values[order], rows, columns[order], size)


class MapSum:
    """The sum of several maps. Its `weights` are theirs, one after the other."""

    def __init__(self, maps: Sequence[LinearMap]) -> None:
        self.maps, self.weights = maps, [weight for each in maps for weight in each.weights]

    def with_weights(self, weights: Sequence[Tensor]) -> "MapSum":
        given = iter(weights)
        return MapSum([m.with_weights(*[next(given) for _ in m.weights]) for m in self.maps])

    def add(self, base: Any, state: Tensor) -> Tensor:
        for each in self.maps:
            base = each.add(base, state)
        return base

    def add_transposed(self, base: Any, field: Tensor) -> Tensor:
        for each in self.maps:
            base = each.add_transposed(base, field)
        return base

    def matrix(self) -> Tensor:
        first, *others = (each.matrix() for each in self.maps)
        return sum(others, first)

    def gradients(self, fields: Tensor, states: Tensor, wanted: Sequence[bool]) -> list[Any]:
        found: list[Any] = []
        for each in self.maps:
            needed = any(wanted[len(found) : len(found) + len(each.weights)])
            found += each.gradients(fields, states) if needed else [None] * len(each.weights)
        return found


def maps_of(terms: Sequence[Term], size: int, scale: float | Tensor = 1.0) -> list[LinearMap]:
    """`scale` times the terms, for each of which `is_linear` holds."""
    maps: list[LinearMap] = []
    for given in terms:
        term: Any = given if given.kind == "convolution" else given.lowered()
        factor = term.scale * scale if term.divisor == 1 else term.scale * scale / term.divisor
        if term.kind == "dense":
            maps.append(Matrix(times(term.weight, factor)))
        elif term.kind == "low_rank":
            maps.append(Factors(post := times(term.post, factor), term.pre))
            if term.zero_diagonal:
                maps.append(IndexMap(-(post * term.pre).sum(0)))
        elif term.kind == "convolution":
            form = term.shape, term.boundary, term.channels_last
            maps.append(Convolution(ConvolutionTerm(times(term.kernel, factor), *form)))
        elif term.kind == "product":
            maps.append(
                Chain(MapSum(maps_of(term.outer, size, factor)), MapSum(maps_of(term.inner, size)))
            )
        elif has_one_link_a_row(given, size):
            maps.append(IndexMap(times(term.values, factor), term.columns))
        else:
            maps.append(Links(times(term.values, factor), term.rows, term.columns, size))
    return maps


class TieKeepingSum(NamedTuple):
    """`Σ scales[k] · (parts[k] s / divisors[k])`, in the order of `run/terms.py`, which keeps ties.

    `factors` holds each divisor and scale, `(K, 2)`, or is None if all are 1. Its type,
    like that of the parts' sums, is `dtype`.
    """

    parts: list[MapSum]
    factors: Tensor | None
    dtype: torch.dtype


@torch.no_grad()
def tie_keeping_sum(plan: Plan, cue: Tensor) -> TieKeepingSum:
    terms, exact = plan.narrowed_terms(cue), plan.sums_exactly(cue)
    wide = exact and not all(term.narrow for term in terms)
    dtype = widest_float(cue.device) if wide else cue.dtype
    bare = [term._with(scale=1.0, divisor=1.0, **term._converted(dtype)) for term in terms]
    plain = all(term.divisor == 1 and term.unscaled for term in terms)
    factors = None if plain else placed_factors(terms, cue, dtype)
    return TieKeepingSum([MapSum(maps_of([term], cue.shape[1])) for term in bare], factors, dtype)


def placed_factors(terms: Sequence[Term], like: Tensor, dtype: torch.dtype) -> Tensor:
    """Each term's divisor and scale, `(K, 2)`. Assigning a number would be a blocking copy."""
    factors = like.new_ones(len(terms), 2, dtype=dtype)
    for row, term in zip(factors, terms, strict=True):
        for entry, number in zip(row, (term.divisor, term.scale), strict=True):
            if isinstance(number, Tensor) or number != 1:
                entry.fill_(number.reshape(()) if isinstance(number, Tensor) else number)
    return factors


def fastest_sum(terms: Sequence[Term], like: Tensor, steps: int, scale: float | Tensor) -> MapSum:
    """`scale` times the terms, as they are or as one matrix, for `steps` of states `like` these."""
    size = like.shape[1]
    if (len(terms) == 1 and terms[0].kind == "dense") or not prefers_matrix(terms, like, steps):
        return MapSum(maps_of(terms, size, scale))
    if like.is_cpu:
        return MapSum([Matrix(MapSum(maps_of(terms, size, scale)).matrix())])
    # Listing the links of a kernel would wait for the device.
    identity = torch.eye(size, dtype=like.dtype, device=like.device)
    return MapSum([Matrix(times(total_field(terms, identity, None, exact=False).T, scale))])


def prefers_matrix(terms: Sequence[Term], like: Tensor, steps: int) -> bool:
    """Whether a run and its backward pass are faster on a dense copy of the terms.

    Near the size at which the answer changes, both ways take about as long.
    """
    samples, size = like.shape
    if not like.is_cpu:
        return size <= MAX_LAUNCH_BOUND_SIZE and steps > 1
    loaded, entries = max(samples, MEMORY_BOUND_SAMPLES), samples * size * ENTRY
    step, building = 0, 3 * size**3 * sum(term.kind == "product" for term in terms)
    for term in factors_of(terms):
        work = term.entries_for(size)
        building += 3 * CALL + 2 * ENTRY * size**2
        if term.kind == "dense":
            step += 2 * CALL + (2 * loaded + samples) * work
        elif term.kind == "low_rank":
            step += 4 * CALL + 4 * loaded * work + 2 * entries
            step += (2 * CALL + 4 * entries) * getattr(term, "zero_diagonal", False)
            building += 3 * work * size // 2
        elif term.kind == "convolution":
            step += 20 * CALL + 8 * entries + 3 * samples * work
        elif has_one_link_a_row(term, size):
            step += 5 * CALL + 16 * entries
        else:
            step += 18 * CALL + 64 * entries + 4 * LINK * loaded * work
    return building + steps * (2 * CALL + (2 * loaded + samples) * size**2) < steps * step


def factors_of(terms: Sequence[Term]) -> list[Term]:
    """The terms, with the parts of each product in its place."""
    nested = (factors_of(t.parts) if isinstance(t, ProductTerm) else [t] for t in terms)
    return [term for each in nested for term in each]


def times(values: Tensor, factor: float | Tensor) -> Tensor:
    return values if not isinstance(factor, Tensor) and factor == 1 else values * factor


def has_one_link_a_row(term: Term, size: int) -> bool:
    return term.kind == "function" and term.entries_for(size) == size

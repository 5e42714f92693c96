"""Finds out by trial whether a user's field is linear, and if so its matrix.

One neuron's field then costs a row of that matrix, and the compiled kernels can take the run.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from .._support.tracing import has_values
from .._support.trials import trial
from .terms import DenseTerm, Term

MAX_PROBED_SIZE = 8192
# Each row mixes the four probes. Large and small multiples show thresholds and saturation.
_MIXTURES = ((1, 1, 0, 0), (0.5, 0, -1, 1), (0, -64, 64, 0), (64, 0, 0, 64), (0, 0, 2**-6, 0))
_ROUNDING = 64

Field = Callable[[Tensor], Tensor]


class ProbedTerm(DenseTerm):
    """The matrix that trial states have found for `original`, which is a user's field."""

    def __init__(self, weight: Tensor, original: Any) -> None:
        super().__init__(weight)
        self.original = original


class _Found(NamedTuple):
    """`factor · weight / divisor` is the matrix, while the field of the probes stays `fields`."""

    fields: Tensor
    versions: list[Any]
    weight: Tensor | None
    divisor: float = 1.0
    factor: float = 1.0


_found: WeakKeyDictionary[Any, _Found] = WeakKeyDictionary()


def is_linear(field: Field, like: Tensor) -> bool:
    """Whether `field` obeys superposition on trial states with the size and type of `like`."""
    return _superposes(_probe(field, like))


def with_matrices(terms: Sequence[Term], cue: Tensor, differentiable: bool) -> Sequence[Term]:
    """The terms, with a matrix in place of each user's field that proves to be linear."""
    if not any(term.may_be_linear for term in terms):
        return terms
    if not has_values(cue) or len(cue) == 0 or cue.shape[1] > MAX_PROBED_SIZE:
        return terms
    return [_as_matrix(t, cue, differentiable) if t.may_be_linear else t for t in terms]


def confirm(terms: Sequence[Term], state: Tensor) -> bool:
    """Whether each matrix that was found gives its field for `state`. If not, it is given up."""
    wrong = [t for t in terms if isinstance(t, ProbedTerm) and not _agrees(t, state)]
    for term in wrong:
        _found[term.original.module] = _found[term.original.module]._replace(weight=None)
    return not wrong


def _as_matrix(term: Term, cue: Tensor, differentiable: bool) -> Term:
    def product(states: Tensor) -> Tensor:
        with trial(term.module):
            return term.product(states)

    try:
        fields = _probe(product, cue)
    except (RuntimeError, ValueError, IndexError):  # such as a field for one size of batch
        return term
    # A change of a weight that hides in the rounding of `fields` still shows in its version.
    tensors = (*term.module.parameters(), *term.module.buffers())
    versions = [(id(own), own.is_inference() or own._version) for own in tensors]
    found = _found.get(term.module)
    if found is None or found.versions != versions or not _same(found.fields, fields):
        found = _Found(fields, versions, None)
        if fields.dtype.itemsize >= 4 and _superposes(fields):
            with torch.no_grad():
                found = _Found(fields, versions, *_as_integers(_matrix(product, cue)))
        _found[term.module] = found
    if found.weight is None:
        return term
    if differentiable:
        matrix = ProbedTerm(_matrix(product, cue), term)
    else:
        matrix = ProbedTerm(found.weight, term).scaled(found.factor)
        matrix.divisor = found.divisor
    matrix = matrix.scaled(term.scale)
    return matrix if _agrees(matrix, cue) else term


@torch.no_grad()
def _probe(field: Field, like: Tensor) -> Tensor:
    return field(_probes(like.shape[-1]).to(like.dtype).to(like.device, copy=True))


@lru_cache(8)
def _probes(size: int) -> Tensor:
    """Four states, and their `_MIXTURES`, which single precision holds exactly."""
    with torch.device("cpu"), torch.inference_mode(False):
        drawn = torch.randn(3, size, generator=torch.Generator().manual_seed(0), dtype=torch.float)
        probes = torch.cat([(drawn[:2] * 256).round() / 256, drawn[2:].sign(), torch.ones(1, size)])
        return torch.cat([probes, torch.tensor(_MIXTURES, dtype=probes.dtype) @ probes])


def _superposes(fields: Tensor) -> bool:
    if fields.shape[:-1] != (4 + len(_MIXTURES),) or not fields.is_floating_point():
        return False
    tolerance = min(0.02, _ROUNDING * torch.finfo(fields.dtype).eps)
    fields = fields.cpu().double()
    mixtures = torch.tensor(_MIXTURES, dtype=fields.dtype, device="cpu")
    error = (fields[4:] - mixtures @ fields[:4]).abs().amax(1)
    return bool((error <= tolerance * fields[:4].abs().max() * mixtures.abs().sum(1)).all())


def _same(first: Tensor, second: Tensor) -> bool:
    alike = (first.device, first.dtype) == (second.device, second.dtype)
    return alike and torch.equal(first, second)


def _matrix(field: Field, like: Tensor) -> Tensor:
    size = like.shape[-1]
    identity = torch.eye(size, device=like.device, dtype=like.dtype)
    # A field may hold N² numbers for each state, so pass few more states than the run does.
    parts = identity.split(max(len(like), (1 << 26) // size**2, 4))
    return torch.cat([field(part).to(like.dtype).T for part in parts], 1)


def _as_integers(weight: Tensor) -> tuple[Tensor, float, float]:
    """Integers, a divisor and a factor that give `weight`, if there are any. They keep its ties."""
    sizes, eps = weight.abs(), torch.finfo(weight.dtype).eps
    largest = float(sizes.max())
    smallest = float(sizes.where(sizes > 8 * eps * largest, math.inf).min())
    if 0 < largest < math.inf:
        for divisor, factor in ((1.0, 1.0), (float(len(weight)), 1.0), (1.0, smallest)):
            scaled, top = weight * (divisor / factor), largest * divisor / factor
            if 0.5 < top < 1 << 14 and (scaled - scaled.round()).abs().max() <= 4 * eps * top:
                return scaled.round_(), divisor, factor
    return weight, 1.0, 1.0


@torch.no_grad()
def _agrees(term: ProbedTerm, state: Tensor) -> bool:
    """Freivalds' check: both fields, times one random vector. Samples with NaN are left out."""
    vector = _probes(state.shape[1])[2].to(state.dtype).to(state.device)
    with trial(term.original.module):
        field = term.original.field(state)
    expected = term.finish(state @ (vector.to(term.weight.dtype) @ term.weight), state.dtype)
    typical = _found[term.original.module].fields[:4].abs().max() * abs(term.original.scale)
    scale = field.abs().amax(1) + typical * state.abs().amax(1)
    tolerance = _ROUNDING * torch.finfo(state.dtype).eps * math.sqrt(len(vector)) * scale
    return not ((field @ vector - expected).abs() > tolerance).any()

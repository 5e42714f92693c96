"""The sweeps as one opaque operator, so that compiled and exported graphs can hold them.

The seed is a tensor argument: `torch.compile` would merge two calls that differ in nothing else.
"""

from typing import Any

import torch
from torch import Tensor

from .._support.tensors import is_finite
from ..plan.job import Job, Rules
from ..plan.responses import Response
from ..plan.terms import DenseTerm, LowRankTerm, SparseTerm, Term
from .driver import run_sweeps

_DENSE, _SPARSE, _LOW_RANK, _LOW_RANK_HOLLOW = range(4)

_library = torch.library.Library("torch_hopfield", "DEF")
_library.define(
    "sweeps(Tensor state, Tensor seed, Tensor? drive, Tensor? clamp, Tensor? groups, "
    "Tensor[] tensors, int[] forms, float[] numbers, str order, int[] indices, "
    "float[] temperatures, float tol, str backend) -> (Tensor, Tensor, Tensor)"
)


def traced_sweeps(
    job: Job, state: Tensor, seed: Tensor, backend: str
) -> tuple[Tensor, Tensor, Tensor]:
    """`run_sweeps` for a compilable job, through the operator."""
    tensors, forms, numbers = [], [], []
    for term in job.terms:
        if isinstance(term, DenseTerm):
            form, parts = _DENSE, [term.weight]
        elif isinstance(term, SparseTerm):
            form, parts = _SPARSE, [term.rows, term.columns, term.values]
        elif isinstance(term, LowRankTerm):
            form = _LOW_RANK_HOLLOW if term.zero_diagonal else _LOW_RANK
            parts = [term.post, term.pre]
        scale = term.scale if isinstance(term.scale, Tensor) else state.new_full((), term.scale)
        tensors += [part.detach() for part in (scale, *parts)]
        forms.append(form)
        numbers.append(float(term.divisor))
    for response in job.rules.responses or ():
        numbers += [float(response.kind), float(response.tie), response.gain]
        numbers += [float(len(response.levels)), *response.levels, *response.thresholds]
    order, indices = (job.order, []) if isinstance(job.order, str) else ("", list(job.order))
    drive = None if job.drive is None else job.drive.detach()
    return torch.ops.torch_hopfield.sweeps(
        state.detach(), seed, drive, job.clamp, job.rules.groups, tensors, forms, numbers,
        order, indices, list(job.temperatures), job.tol, backend,
    )  # fmt: skip


def _sweeps(
    state: Tensor,
    seed: Tensor,
    drive: Tensor | None,
    clamp: Tensor | None,
    groups: Tensor | None,
    tensors: list[Tensor],
    forms: list[int],
    numbers: list[float],
    order: str,
    indices: list[int],
    temperatures: list[float],
    tol: float,
    backend: str,
) -> tuple[Tensor, Tensor, Tensor]:
    if not is_finite(state):
        raise ValueError("state holds NaN or infinity; replace them, e.g. with torch.nan_to_num")
    terms = _unpack_terms(forms, numbers[: len(forms)], tensors)
    responses = _unpack_responses(numbers[len(forms) :])
    rules = Rules(
        tuple(response.update for response in responses),
        responses,
        groups,
        all(response.levels for response in responses),
        any(response.tosses_coins for response in responses),
    )
    job = Job(terms, rules, drive, clamp, order or indices, temperatures, tol)
    final, converged, steps = run_sweeps(job, state, int(seed), backend)
    return final.clone(memory_format=torch.contiguous_format), converged, steps


def _unpack_terms(forms: list[int], divisors: list[float], tensors: list[Tensor]) -> list[Term]:
    terms: list[Term] = []
    parts = iter(tensors)
    for form, divisor in zip(forms, divisors, strict=True):
        scale = next(parts)
        if form == _DENSE:
            terms.append(DenseTerm(next(parts)).scaled(scale))
        elif form == _SPARSE:
            terms.append(SparseTerm(next(parts), next(parts), next(parts)).scaled(scale))
        else:
            hollow = form == _LOW_RANK_HOLLOW
            terms.append(LowRankTerm(next(parts), next(parts), divisor, hollow).scaled(scale))
    return terms


def _unpack_responses(numbers: list[float]) -> tuple[Response, ...]:
    responses = []
    stream = iter(numbers)
    for kind in stream:
        tie, gain, count = int(next(stream)), next(stream), int(next(stream))
        levels = tuple(next(stream) for _ in range(count))
        thresholds = tuple(next(stream) for _ in range(count - 1))
        responses.append(Response(int(kind), levels, thresholds, tie, gain))
    return tuple(responses)


def _shapes(state: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor]:
    batch = state.shape[:1]
    return (
        state.new_empty(state.shape),
        state.new_empty(batch, dtype=torch.bool),
        state.new_empty(batch, dtype=torch.long),
    )


def _batched(info: Any, dims: tuple[Any, ...], *arguments: Any) -> tuple[Any, Any]:
    def pick(argument: Any, dim: Any, index: int) -> Any:
        if isinstance(dim, list):
            return [pick(*pair, index) for pair in zip(argument, dim, strict=True)]
        return argument if dim is None else argument.select(dim, index)

    results = [
        torch.ops.torch_hopfield.sweeps(
            *(pick(*pair, index) for pair in zip(arguments, dims, strict=True))
        )
        for index in range(info.batch_size)
    ]
    return tuple(torch.stack(parts) for parts in zip(*results, strict=True)), (0, 0, 0)


_library.impl("sweeps", _sweeps, "CompositeExplicitAutograd")
_library.impl("sweeps", _shapes, "Meta")
torch.library.register_vmap("torch_hopfield::sweeps", _batched, lib=_library)

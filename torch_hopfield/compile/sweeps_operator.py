"""The sweeps as one opaque operator, so that compiled and exported graphs can hold them.

The seed is a tensor argument: `torch.compile` would merge two calls that differ in nothing else.
"""

from collections.abc import Iterator
from typing import Any, cast

import torch
from torch import Tensor

from .._support.tensors import is_finite
from ..engines import run_plan
from ..engines.table import needs_python
from ..run.activations import SITE_KINDS, Kind
from ..run.batched import BatchedTerm
from ..run.hidden import Form, HiddenTerm
from ..run.loop import FlatResult
from ..run.neuron_updates import Described
from ..run.plan import Plan, plan_for
from ..run.responses import Response
from ..run.temperatures import TemperatureSchedule
from ..run.terms import DenseTerm, LowRankTerm, SparseTerm, Term
from ..run.update_orders import Sweep

_DENSE, _SPARSE, _LOW_RANK, _LOW_RANK_ZERO_DIAGONAL, _HIDDEN = range(5)
_SITE_LOW_RANK = -1

_library = torch.library.Library("torch_hopfield", "DEF")
_library.define(
    "sweeps(Tensor state, Tensor seed, Tensor? drive, Tensor? clamp, Tensor? groups, "
    "Tensor[] tensors, int[] forms, float[] numbers, str order, int[] indices, "
    "float[] temperatures, float tol, str backend, int steps=0, bool shared=True, "
    "bool lenient=False) -> (Tensor, Tensor, Tensor)",
    # It reads values back from the device, which no CUDA graph can hold.
    tags=[torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else [],
)


def accepts(plan: Plan) -> bool:
    """Whether the operator's arguments can describe this asynchronous run."""
    trained_gain = any(isinstance(each.gain, Tensor) for each in plan.rules.responses or ())
    extras = plan.carry, plan.callback, plan.temperatures.samples, plan.temperatures.trained
    plain = not (plan.driven or plan.differentiable or trained_gain)
    return plain and all(each is None for each in extras) and not needs_python(plan)


def run(plan: Plan, state: Tensor, seed: Tensor | None) -> FlatResult:
    """A run of built-in parts, through the operator."""
    tensors, forms, numbers = [], [], []
    for term in plan.terms:
        form, parts, number = _pack_term(term)
        scale = term.scale if isinstance(term.scale, Tensor) else state.new_full((), term.scale)
        tensors += [part.detach() for part in (scale, *parts)]
        forms.append(form)
        numbers.append(float(number))
    for response in plan.rules.responses or ():
        if response.kind in SITE_KINDS:
            numbers += [float(response.kind), float(response.site), response.gain]
            continue
        numbers += [float(response.kind), float(response.tie), response.gain]
        numbers += [float(len(response.levels)), *response.levels, *response.thresholds]
    given, shared = cast(Sweep, plan.update_order)
    order, indices = (given, []) if isinstance(given, str) else ("", list(given))
    seed = torch.zeros((), dtype=torch.long, device="cpu") if seed is None else seed
    drive = None if plan.drive is None else plan.drive.detach()
    final, converged, steps = torch.ops.torch_hopfield.sweeps(
        state.detach(), seed, drive, plan.clamp, plan.rules.groups, tensors, forms, numbers,
        order, indices, list(plan.temperatures.values), plan.tol, plan.backend,
        plan.temperatures.steps,
        shared, plan.lenient,
    )  # fmt: skip
    return FlatResult(final, converged.long(), steps, final)


def _pack_term(term: Any) -> tuple[int, list[Tensor], float]:
    if isinstance(term, BatchedTerm):
        # The second dimension of its matrices says how many neighbouring states share each.
        return _pack_term(term.stack.mapped(lambda x: x[:, None].expand(-1, term.repeats, -1, -1)))
    if isinstance(term, DenseTerm):
        return _DENSE, [term.weight], 1
    if isinstance(term, SparseTerm):
        return _SPARSE, [term.rows, term.columns, term.values], 1
    if isinstance(term, LowRankTerm):
        form = _LOW_RANK_ZERO_DIAGONAL if term.zero_diagonal else _LOW_RANK
        form = form if term.site == 1 else _SITE_LOW_RANK
        return form, [term.post, term.pre], term.divisor
    absent = term.weight.new_empty(0)
    optional = [absent if part is None else part for part in (term.form.threshold, term.gain)]
    return _HIDDEN + term.form.kind, [term.weight, *optional], term.form.number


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
    steps: int = 0,
    shared: bool = True,
    lenient: bool = False,
) -> tuple[Tensor, Tensor, Tensor]:
    if not lenient and not is_finite(state):
        raise ValueError("state holds NaN or infinity; replace them, e.g. with torch.nan_to_num")
    parts, responses = iter(tensors), _unpack_responses(numbers[len(forms) :])
    terms = [_unpack_term(*pair, parts) for pair in zip(forms, numbers, strict=False)]
    terms = [
        BatchedTerm(t.mapped(lambda x: x[:, 0]), t.batch_shape[1]) if t.batch_shape else t
        for t in terms
    ]
    neurons: Any = Described(responses, None if groups is None else groups.cpu())
    plan = plan_for(
        terms,
        neurons,
        tol,
        drive=drive,
        clamp=clamp,
        update_order=Sweep(order or tuple(indices), shared),
        seed=int(seed),
        temperatures=TemperatureSchedule(tuple(temperatures), steps or len(temperatures)),
        backend=backend,
        lenient=lenient,
    )
    final, period, taken = run_plan(plan, state)[:3]
    return final.clone(memory_format=torch.contiguous_format), period == 1, taken


def _unpack_term(form: int, number: float, parts: Iterator[Tensor]) -> Term:
    scale = next(parts)
    if form == _DENSE:
        return DenseTerm(next(parts)).scaled(scale)
    if form == _SPARSE:
        return SparseTerm(next(parts), next(parts), next(parts)).scaled(scale)
    if form < _HIDDEN:
        post, pre = next(parts), next(parts)
        # The divisor is the number of sites.
        site = round(pre.shape[-1] / number) if form == _SITE_LOW_RANK else 1
        return LowRankTerm(post, pre, number, form != _LOW_RANK, site).scaled(scale)
    weight, threshold, gain = next(parts), next(parts), next(parts)
    potential = Form(form - _HIDDEN, number, threshold if threshold.numel() else None)
    term = HiddenTerm(weight, potential.total, potential.slope, potential)
    term.gain = gain if gain.numel() else None
    return term.scaled(scale)


def _unpack_responses(numbers: list[float]) -> tuple[Response, ...]:
    responses = []
    stream = iter(numbers)
    for kind in stream:
        if kind in SITE_KINDS:
            site, gain, states = int(next(stream)), next(stream), (0.0, 1.0) * (kind == Kind.POTTS)
            responses.append(Response(int(kind), states, gain=gain, site=site))
            continue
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

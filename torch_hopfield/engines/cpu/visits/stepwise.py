"""Asynchronous sweeps with a stepwise gradient, compiled in both directions.

The sweep kernel writes each visit to a tape. Autograd sees each sweep as one node.
"""

from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ...._support.precision import full_precision
from ...._support.tensors import as_array
from ...._support.tracing import is_batched
from ....run.loop import Span
from ....run.plan import Plan
from ...portable.linear_maps import Factors, IndexMap, Links, MapSum, Matrix, joined_links, maps_of
from . import backward
from .engine import VisitEngine

HOST = torch.device("cpu")


class Tape(NamedTuple):
    """One sweep. `order` is `(B or 1, visits)`, and the others `(B, visits)`.

    A visit that did not take place, as for a clamped neuron, has a field of NaN.
    """

    plan: Plan
    couplings: MapSum
    order: Tensor
    fields: Tensor
    old: Tensor
    new: Tensor

    def relaxed(self, fields: Tensor, neurons: Tensor, temperature: Any) -> Tensor:
        """The smooth stand-in for the updates of these neurons."""
        plan, groups = self.plan, cast(Tensor, self.plan.rules.groups)
        found = plan.relaxed(fields, temperature, 0)
        for group in range(1, len(plan.rules.updates)):
            found = plan.relaxed(fields, temperature, group).where(groups[neurons] == group, found)
        return found


class StepwiseEngine(VisitEngine):
    def __init__(self, plan: Plan, cue: Tensor) -> None:
        with torch.no_grad():
            super().__init__(plan.with_plain_numbers(), cue)
        self._given_plan, self._attached = plan, cue.cpu()
        self._couplings = _on_host(plan, cue)

    @property
    def state(self) -> Tensor:  # type: ignore[override]
        return self._attached if self._device is None else self._attached.to(self._device)

    def snapshot(self) -> Tensor:
        return self.state

    def stride(self, unchecked: int) -> int:
        return 1

    def advance(self, span: Span) -> None:
        if not span.temperatures:
            return super().advance(span)
        plan, step = self._given_plan, span.first - self.plan.first_step
        drive, order = plan.drive if span.drives is None else span.drives[0], self.orders(span)[0]
        tape = np.full((3, len(self.cue), order.shape[1]), np.nan, self.cue.dtype)
        self.batch = self.batch._replace(tape=tape)
        drives = None if span.drives is None else span.drives[0][None]
        super().advance(Span(span.first, self.plan.temperatures.span(step, 1), drives, *span[3:]))
        self._attached = _ThroughSweep.apply(
            Tape(
                plan,
                self._couplings,
                torch.from_numpy(order.astype(np.int64)),
                *torch.from_numpy(tape),
            ),
            torch.from_numpy(self.values),
            self._temperature(step),
            self._attached,
            None if drive is None else drive.cpu(),
            *self._couplings.weights,
        )
        return None

    def _temperature(self, step: int) -> float | Tensor:
        given = self._given_plan.temperatures
        if given.trained is not None:
            return given.trained[min(step, len(given.trained) - 1)].cpu()
        return given.at(step) if given.samples is None else torch.from_numpy(given.samples[:, None])


def _on_host(plan: Plan, cue: Tensor) -> MapSum:
    """The terms as the backward kernel takes them: one `Matrix`, one `Factors` and one `Links`."""
    size = cue.shape[1]
    maps = [m.links() if isinstance(m, IndexMap) else m for m in maps_of(plan.terms, size)]
    none, nowhere = (
        cue.new_zeros(0, size, device=HOST),
        torch.zeros(0, dtype=torch.long, device=HOST),
    )
    matrices = [each.matrix().cpu() for each in maps if isinstance(each, Matrix)] or [none]
    factors = [[x.cpu() for x in each.weights] for each in maps if isinstance(each, Factors)]
    links = [
        (each.weights[0].cpu(), each.rows.cpu(), each.columns.cpu())
        for each in maps
        if isinstance(each, Links)
    ]
    return MapSum(
        [
            Matrix(sum(matrices[1:], matrices[0])),
            Factors(*map(torch.cat, zip((none, none), *factors, strict=True))),
            joined_links([(none[:, 0], nowhere, nowhere), *links], size),
        ]
    )


class _ThroughSweep(torch.autograd.Function):
    """Gives the `end` of a sweep that has been taken already its gradient."""

    @staticmethod
    def forward(context: Any, tape: Tape, end: Tensor, temperature: Any, *sources: Any) -> Tensor:
        trained = temperature if isinstance(temperature, Tensor) else None
        context.tape, context.end = tape, end.clone()
        context.temperature = temperature if trained is None else None
        context.save_for_backward(trained, *sources)
        return end.clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (temperature, *sources), wanted = context.saved_tensors, context.needs_input_grad[2:]
        sources = [context.temperature if temperature is None else temperature, *sources]
        with full_precision(HOST), HOST:
            if torch.is_grad_enabled() or is_batched(gradient):
                found = _by_autograd(context.tape, sources, wanted, gradient)
            else:
                found = _by_kernel(context.tape, context.end, sources, wanted, gradient)
        return None, None, *(x if own else None for x, own in zip(found, wanted, strict=True))


def _by_kernel(
    tape: Tape, end: Tensor, sources: list[Any], wanted: tuple[bool, ...], gradient: Tensor
) -> list[Any]:
    temperature, _, drive, matrix, post, pre, values = sources
    fields, skipped = tape.fields.nan_to_num().requires_grad_(), tape.fields.isnan()
    temperature = temperature.detach().requires_grad_() if wanted[0] else temperature
    with torch.enable_grad():
        relaxed = tape.relaxed(fields, tape.order, temperature)
    ones = torch.ones_like(relaxed)
    (slopes,) = torch.autograd.grad(relaxed, fields, ones, retain_graph=wanted[0])
    by_fields, by_new = (
        slopes.nan_to_num().masked_fill_(skipped, torch.nan),
        torch.zeros_like(slopes),
    )

    weights = matrix, post.T, pre.T, values
    by_weights = [x.new_zeros(x.shape) for x in (matrix if wanted[3] else matrix[:0], *weights[1:])]
    state, by_state = end.clone(), gradient.clone(memory_format=torch.contiguous_format)
    overlaps, by_overlaps = state @ pre.T, state.new_zeros(len(state), len(pre))
    links: Any = tape.couplings.maps[2]
    backward.undo_sweep(
        backward.Sweep(*map(as_array, (tape.order, tape.old, by_fields, by_new))),
        backward.Weights(*map(as_array, weights)),
        backward.Weights(*map(as_array, by_weights)),
        *map(as_array, (links.starts(), links.columns, state, by_state, overlaps, by_overlaps)),
    )
    by_matrix, by_post, by_pre, by_values = by_weights
    by_temperature = by_drive = None
    if wanted[0]:
        (by_temperature,) = torch.autograd.grad(relaxed, temperature, by_new)
    if wanted[2]:
        by_drive = torch.zeros_like(state).scatter_add_(1, tape.order.expand_as(fields), by_fields)
        by_drive = by_drive.sum_to_size(drive.shape)
    by_state, by_pre = by_state.addmm_(by_overlaps, pre), by_pre.T.addmm(by_overlaps.T, state)
    return [by_temperature, by_state, by_drive, by_matrix, by_post.T, by_pre, by_values]


def _by_autograd(
    tape: Tape, sources: list[Any], wanted: tuple[bool, ...], gradient: Tensor
) -> list[Any]:
    """Replay the sweep in torch. That is slow, but has higher and batched derivatives."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views, so that autograd does not follow one source back into another.
        sources = [x.view_as(x) if own else x for x, own in zip(sources, wanted, strict=True)]
        temperature, state, drive, *weights = sources
        maps = [each for each in tape.couplings.with_weights(weights).maps if len(each.weights[0])]
        for visit, neuron in enumerate(tape.order.expand_as(tape.old).split(1, 1)):
            whole = MapSum(maps).add(state * 0 if drive is None else drive, state)
            relaxed = tape.relaxed(whole.expand_as(state).gather(1, neuron), neuron, temperature)
            new = tape.new[:, visit, None] + (relaxed - relaxed.detach())
            skipped = tape.fields[:, visit, None].isnan()
            state = state.scatter(1, neuron, state.gather(1, neuron).where(skipped, new))
    leaves = [x for x, own in zip(sources, wanted, strict=True) if own]
    found = iter(
        torch.autograd.grad(state, leaves, gradient, create_graph=again, allow_unused=True)
    )
    return [next(found) if own else None for own in wanted]

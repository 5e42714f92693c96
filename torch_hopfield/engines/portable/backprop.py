"""Backpropagation through time for graded neurons on one matrix."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._support.precision import full_precision
from ..._support.tracing import is_batched
from ...run.activations import UNBOUNDED
from ...run.responses import slope_at


class Recurrence(NamedTuple):
    """One step, with `h = scale · (W s + drive)` and the activation g of this `kind`.

    "synchronous": `s ← g(h)`
    "rate": `s ← s + rate · (g(h) − s)`
    "potential": `x ← x + rate · (h − x)`, and `s ← g(x)`
    """

    form: str
    kind: int
    scale: float
    rate: float
    clamp: Tensor | None

    @property
    def is_unbounded(self) -> bool:
        return self.kind in UNBOUNDED

    def hold(self, new: Tensor, old: Tensor) -> Tensor:
        return new if self.clamp is None else torch.where(self.clamp, old, new)


class ThroughTime(torch.autograd.Function):
    """Gives steps that have been taken already their gradient.

    It returns all states; the potentials, or in rate form all `g(h)`; and, unless the samples end
    in different steps, the last state and potential. The
    backward pass reads only those outputs, so it can be differentiated in turn.
    """

    @staticmethod
    def forward(
        context: Any,
        recurrence: Recurrence,
        steps: tuple[Tensor, Tensor | None],
        ragged: bool,
        weight: Tensor,
        drive: Tensor | None,
        state: Tensor,
        potential: Tensor | None,
    ) -> tuple[Tensor, ...]:
        states = steps[0].detach()
        others = states.new_empty(0) if steps[1] is None else steps[1].detach()
        if ragged and recurrence.is_unbounded:
            # A sample may overflow after it has stopped, and zero times that would be NaN.
            states.nan_to_num_(0, 0, 0)
        context.set_materialize_grads(False)
        context.save_for_backward(weight, states, others)
        context.recurrence, context.drive_shape = recurrence, None if drive is None else drive.shape
        if ragged:
            return states, others, states.new_empty(0), states.new_empty(0)
        last = states.new_empty(0) if potential is None else others[-1].clone()
        return states, others, states[-1].clone(), last

    @staticmethod
    def backward(context: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        weight, states, others = context.saved_tensors
        wanted = context.needs_input_grad[3:]
        with full_precision(states.device):
            fields, state, potential = _backwards(
                context.recurrence, weight, states, others, gradients, wanted[2]
            )
            by_weight = None
            if wanted[0]:
                size = len(weight)
                by_weight = fields.reshape(-1, size).T @ states[:-1].reshape(-1, size)
        by_drive = fields.sum_to_size(context.drive_shape) if wanted[1] else None
        return None, None, None, by_weight, by_drive, state, potential if wanted[3] else None


def _backwards(
    recurrence: Recurrence,
    weight: Tensor,
    states: Tensor,
    others: Tensor,
    gradients: Any,
    to_first_state: bool,
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The gradients of each step's `W s + drive`, of the first state and of the first potential."""
    (form, kind, scale, rate, clamp), count = recurrence, len(states) - 1
    by_states, by_others, by_state, by_potential = gradients
    direct = [None] * (count + 1) if by_states is None else by_states.unbind()
    factor, free = scale * rate, None if clamp is None else ~clamp
    slopes: Any = slope_at(kind, others if form == "rate" else states[1:], factor)
    buffer = slopes if free is None else slopes * free
    slopes = buffer.unbind()
    # Each step's gradient overwrites its slope, unless autograd or vmap is watching.
    in_place = not torch.is_grad_enabled() and not any(map(is_batched, gradients))
    # The share of a state, or of a potential, that lasts through a step.
    lasting: Any = (
        1 - rate if clamp is None else torch.where(clamp, 1, states.new_full((), 1 - rate))
    )
    by_state = _sum(by_state, direct[count])
    by_state = torch.zeros_like(states[0]) if by_state is None else by_state
    by_potential = None if by_potential is None else factor * by_potential
    fields = []
    for step in reversed(range(count)):
        if form == "potential":
            # This is the potential's gradient, times `factor`.
            if by_others is not None:
                by_potential = _sum(by_potential, factor * by_others[step + 1])
            out = slopes[step] if in_place and free is None else None
            if by_potential is None:
                by_potential = torch.mul(slopes[step], by_state, out=out)
            else:
                by_potential = torch.addcmul(by_potential, slopes[step], by_state, out=out)
            field = by_potential
            if free is not None:
                field = torch.mul(field, free, out=slopes[step] if in_place else None)
            by_potential, kept = by_potential * lasting, None if clamp is None else by_state * clamp
        else:
            by_target = by_state if by_others is None else by_state + by_others[step] / rate
            field = slopes[step].mul_(by_target) if in_place else slopes[step] * by_target
            kept = None if form == "synchronous" and clamp is None else by_state
        fields.append(field)
        if step == 0 and not to_first_state:
            by_state = None
        elif form == "rate" and clamp is None and direct[step] is None:
            by_state = torch.addmm(by_state, field, weight, beta=lasting)
        else:
            kept = _sum(
                kept if kept is None or form == "potential" else kept * lasting, direct[step]
            )
            by_state = field @ weight if kept is None else torch.addmm(kept, field, weight)
    if form == "potential":
        by_potential = _sum(by_potential / factor, None if by_others is None else by_others[0])
    return buffer if in_place else torch.stack(fields[::-1]), by_state, by_potential


def _sum(first: Tensor | None, second: Tensor | None) -> Any:
    return second if first is None else first if second is None else first + second

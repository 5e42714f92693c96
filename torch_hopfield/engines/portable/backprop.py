"""Backpropagation through time for graded neurons on linear couplings."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._support.precision import full_precision
from ..._support.tracing import is_batched
from ...run.activations import Activation
from .linear_maps import MapSum


class Recurrence(NamedTuple):
    """One step, with `h = W s + drive` and the activation g.

    "synchronous": `s ← g(h)`
    "rate": `s ← s + rate · (g(h) − s)`
    "potential": `x ← x + rate · (h − x)`, and `s ← g(x)`
    """

    form: str
    activation: Activation
    rate: float
    clamp: Tensor | None
    couplings: MapSum


class ThroughTime(torch.autograd.Function):
    """Gives steps that have been taken already their gradient.

    It returns all states; the potentials, or in rate form all `g(h)`; and, unless the samples end
    in different steps, the last state and potential. The backward pass reads only those outputs,
    so it can be differentiated in turn.
    """

    @staticmethod
    def forward(
        context: Any,
        recurrence: Recurrence,
        steps: tuple[Tensor, Tensor | None],
        ragged: bool,
        drive: Tensor | None,
        state: Tensor,
        potential: Tensor | None,
        *weights: Tensor,
    ) -> tuple[Tensor | None, ...]:
        states, others = steps[0].detach(), None if steps[1] is None else steps[1].detach()
        context.set_materialize_grads(False)
        context.save_for_backward(states, others, *weights)
        context.recurrence, context.drive_shape = recurrence, None if drive is None else drive.shape
        if ragged:
            return states, others, None, None
        last = None if potential is None or others is None else others[-1].clone()
        return states, others, states[-1].clone(), last

    @staticmethod
    def backward(context: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        states, others, *weights = context.saved_tensors
        wanted, recurrence = context.needs_input_grad[3:], context.recurrence
        couplings, size = recurrence.couplings.with_weights(weights), states.shape[-1]
        with full_precision(states.device):
            fields, state, potential = _backwards(
                recurrence, couplings, states, others, gradients, wanted[1]
            )
            rows = fields.reshape(-1, size), states[:-1].reshape(-1, size)
            by_weights = couplings.gradients(*rows, wanted[3:])
        by_drive = fields.sum_to_size(context.drive_shape) if wanted[0] else None
        return None, None, None, by_drive, state, potential if wanted[2] else None, *by_weights


def _backwards(
    recurrence: Recurrence,
    couplings: MapSum,
    states: Tensor,
    others: Tensor,
    gradients: Any,
    to_first_state: bool,
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The gradients of each step's `W s + drive`, of the first state and of the first potential."""
    (form, activation, rate, clamp, _), count = recurrence, len(states) - 1
    by_states, by_others, by_state, by_potential = gradients
    direct = [None] * (count + 1) if by_states is None else by_states.unbind()
    free = None if clamp is None else ~clamp
    slopes: Any = activation.slope(others if form == "rate" else states[1:], rate)
    buffer = slopes if free is None else slopes * free
    slopes = buffer.unbind()
    # Each step's gradient overwrites its slope, unless autograd or vmap records these operations.
    in_place = not torch.is_grad_enabled() and not any(map(is_batched, gradients))
    # The share of a state, or of a potential, that lasts through a step.
    lasting: Any = (
        1 - rate if clamp is None else torch.where(clamp, 1, states.new_full((), 1 - rate))
    )
    by_state = _sum(by_state, direct[count])
    by_state = torch.zeros_like(states[0]) if by_state is None else by_state
    by_potential = None if by_potential is None else rate * by_potential
    fields = []
    for step in reversed(range(count)):
        if form == "potential":
            # This is the potential's gradient, times the rate.
            if by_others is not None:
                by_potential = _sum(by_potential, rate * by_others[step + 1])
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
            kept = None if form == "synchronous" and clamp is None else by_state * lasting
        fields.append(field)
        if step or to_first_state:
            by_state = couplings.add_transposed(_sum(kept, direct[step]), field)
    if form == "potential":
        by_potential = _sum(by_potential / rate, None if by_others is None else by_others[0])
    all_fields = buffer if in_place else torch.stack(fields[::-1])
    return all_fields, by_state if to_first_state else None, by_potential


def _sum(first: Tensor | None, second: Tensor | None) -> Any:
    return second if first is None else first if second is None else first + second

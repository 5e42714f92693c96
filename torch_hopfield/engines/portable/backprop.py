"""Backpropagation through time, for whole-state steps on linear couplings."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._support.precision import full_precision
from ..._support.tracing import is_batched
from ...run.activations import ACTIVATIONS
from ...run.responses import MAX_BETA, Response
from .linear_maps import MapSum, times


class Recurrence(NamedTuple):
    """One step, with `h = W s + drive` and the neurons' response g.

    "synchronous": `s ← g(h)`
    "rate": `s ← s + rate · (g(h) − s)`
    "potential": `x ← x + rate · (h − x)`, and `s ← g(x)`

    Attributes:
        cold: For two-level neurons, whether a temperature may be zero.
        unconfined: For noise in rate form, where it has left each new state within g's range.
        kernel: A compiled form of `_backwards`. It gives None if it cannot run.
    """

    form: str
    response: Response
    rate: float
    clamp: Tensor | None
    couplings: MapSum
    cold: bool = True
    unconfined: Tensor | None = None
    kernel: Callable[..., Any] | None = None


class ThroughTime(torch.autograd.Function):
    """Gives steps that have been taken already their gradient.

    It returns all states; the potentials, or in rate form all `g(h)`; and, unless the samples end
    in different steps, the last state and potential. The backward pass reads only those outputs
    and the inputs, so it can be differentiated in turn.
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
        temperatures: Tensor | None,
        *weights: Tensor,
    ) -> tuple[Tensor | None, ...]:
        states, others = steps[0].detach(), None if steps[1] is None else steps[1].detach()
        context.set_materialize_grads(False)
        needed = drive if recurrence.response.levels else None
        context.save_for_backward(states, others, needed, temperatures, *weights)
        context.recurrence, context.drive_shape = recurrence, None if drive is None else drive.shape
        if ragged:
            return states, others, None, None
        last = None if potential is None or others is None else others[-1].clone()
        return states, others, states[-1].clone(), last

    @staticmethod
    def backward(context: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        states, others, drive, temperatures, *weights = context.saved_tensors
        wanted, recurrence = context.needs_input_grad[3:], context.recurrence
        couplings, size = recurrence.couplings.with_weights(weights), states.shape[-1]
        rows, response, by_temperatures = states[:-1].reshape(-1, size), recurrence.response, None
        # Unless autograd or vmap records the operations, they may overwrite the slopes.
        plain = not torch.is_grad_enabled() and not any(map(is_batched, gradients))
        with full_precision(states.device):
            if response.levels:
                excess = couplings.add(None, rows).view_as(states[1:])
                excess = excess if drive is None else excess + drive
                excess = excess - response.thresholds[0] if response.thresholds[0] else excess
                slopes = _stepwise_slopes(recurrence, excess, temperatures)
            else:
                activities = others if recurrence.form == "rate" else states[1:]
                slopes = ACTIVATIONS[response.kind].slope(activities, recurrence.rate)
            given = recurrence._replace(couplings=couplings), slopes, gradients
            found = recurrence.kernel(*given) if plain and recurrence.kernel else None
            fields, state, potential = found or _backwards(*given, wanted[1], plain)
            by_weights = couplings.gradients(fields.reshape(-1, size), rows, wanted[4:])
        if wanted[3]:
            # The smooth stand-in depends on `excess / temperature` alone.
            by_temperatures = -(fields * excess).sum_to_size(temperatures.shape) / temperatures
        by_drive = fields.sum_to_size(context.drive_shape) if wanted[0] else None
        firsts = state if wanted[1] else None, potential if wanted[2] else None
        return None, None, None, by_drive, *firsts, by_temperatures, *by_weights


def _stepwise_slopes(recurrence: Recurrence, excess: Tensor, temperatures: Tensor | None) -> Tensor:
    """The slope of `Quantized.relaxed`, where the field is `excess` above the threshold."""
    low, high = recurrence.response.levels
    gap = high - low
    if temperatures is None or recurrence.cold:
        softsign = times((1 + excess.abs()).pow(-2), gap / 2)
        if temperatures is None:
            return softsign
        cold = temperatures == 0
        temperatures = temperatures + cold
    steepness = gap / temperatures.clamp(min=1 / MAX_BETA)
    share = (excess * steepness).sigmoid()
    thermal = share.addcmul(share, share, value=-1) * (gap * steepness)
    return softsign.where(cold, thermal) if recurrence.cold else thermal


def _backwards(
    recurrence: Recurrence, buffer: Tensor, gradients: Any, to_first_state: bool, in_place: bool
) -> tuple[Tensor, Tensor | None, Tensor | None]:
    """The gradients of each step's `W s + drive`, of the first state and of the first potential.

    `buffer` has each step's slope times the rate.
    """
    (form, _, rate, clamp, couplings, _, unconfined, _), count = recurrence, len(buffer)
    by_states, by_others, by_state, by_potential = gradients
    direct = [None] * (count + 1) if by_states is None else by_states.unbind()
    free = None if clamp is None else ~clamp
    buffer = buffer if free is None else buffer * free
    slopes = buffer.unbind()
    # The share of a state, or of a potential, that lasts through a step.
    lasting: Any = (
        1 - rate if clamp is None else torch.where(clamp, 1, buffer.new_full((), 1 - rate))
    )
    by_state = _sum(by_state, direct[count])
    by_state = buffer.new_zeros(buffer.shape[1:]) if by_state is None else by_state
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
            by_state = by_state if unconfined is None else by_state * unconfined[step]
            by_target = by_state if by_others is None else by_state + by_others[step] / rate
            field = slopes[step].mul_(by_target) if in_place else slopes[step] * by_target
            kept = None if form == "synchronous" and clamp is None else by_state * lasting
        fields.append(field)
        if step or to_first_state:
            by_state = couplings.add_transposed(_sum(kept, direct[step]), field)
    if form == "potential":
        by_potential = _sum(by_potential / rate, None if by_others is None else by_others[0])
    all_fields = buffer if in_place else torch.stack(fields[::-1])
    return all_fields, by_state, by_potential


def _sum(first: Tensor | None, second: Tensor | None) -> Any:
    return second if first is None else first if second is None else first + second

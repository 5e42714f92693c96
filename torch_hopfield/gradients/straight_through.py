"""Gradients for discrete neurons, whose true derivative is zero almost everywhere."""

import torch
from torch import Tensor

from ..dynamics import System


def attach(system: System, cue: Tensor, cause: Tensor, effect: Tensor, step: int) -> Tensor:
    """`effect`, unchanged in value, with the mean gradient of smooth first and last updates.

    The last update is that of `step` and starts from `cause`. The steps before it count as the
    identity: chaining a surrogate through each would make the gradient vanish or explode with their
    number. The first is there because the last alone cannot lead a run out of a wrong attractor.
    """
    first, last = (
        _relaxed(system, cue, 0),
        _relaxed(system, cause.detach() + (cue - cue.detach()), step),
    )
    surrogate = system.hold((first + last) / 2, cue)
    return effect.detach() + (surrogate - surrogate.detach())


def _relaxed(system: System, state: Tensor, step: int) -> Tensor:
    field, inputs, given = system.field(state), system._plan.inputs, system._plan.temperatures
    field = field if inputs is None else field + inputs[step]
    if given.samples is None:
        # An annealed run ends so cold that the slope of its thermal mean is nearly zero.
        return system.neurons.relaxed(field, given.at(0) if len(given.values) == 1 else 0.0)
    relaxed = field
    for each in set(given.samples.tolist()):
        chosen = torch.from_numpy(given.samples[:, None] == each).to(field.device)
        relaxed = torch.where(chosen, system.neurons.relaxed(field, each), relaxed)
    return relaxed

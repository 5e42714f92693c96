"""Gradients for discrete neurons, whose true derivative is zero almost everywhere."""

import torch
from torch import Tensor

from ..dynamics import System


def attach(
    system: System, cue: Tensor, cause: Tensor, effect: Tensor, temperature: float
) -> Tensor:
    """`effect`, unchanged in value, with the mean gradient of smooth first and last updates.

    The last update starts from `cause`, and the steps before it count as the identity: chaining a
    surrogate through each would make the gradient vanish or explode with their number. The first
    update is there because the last alone cannot lead a run out of a wrong attractor.
    """
    first, last = (
        system.neurons.relaxed(system.field(source), temperature)
        for source in (cue, cause.detach() + (cue - cue.detach()))
    )
    surrogate = system.hold((first + last) / 2, cue)
    return effect.detach() + (surrogate - surrogate.detach())


def attach_trajectory(
    system: System, cue: Tensor, states: list[Tensor], simultaneous: bool, temperature: float
) -> Tensor:
    causes = states[:-1] if simultaneous else states[1:]
    pairs = zip(causes, states[1:], strict=True)
    return torch.stack([cue, *(attach(system, cue, *pair, temperature) for pair in pairs)])

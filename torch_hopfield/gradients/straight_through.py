"""Gradients for discrete neurons, whose true derivative is zero almost everywhere."""

import torch
from torch import Tensor

from ..dynamics import System


def attach(
    system: System, cue: Tensor, cause: Tensor, effect: Tensor, temperature: float
) -> Tensor:
    """`effect`, unchanged in value, with the gradient of a smooth update from `cause`.

    The steps from the cue to `cause` count as the identity. Chaining a surrogate through each of
    them would make the gradient vanish or explode with their number.
    """
    source = cause.detach() + (cue - cue.detach())
    smooth = system.neurons.relaxed(system.field(source), temperature)
    surrogate = system.hold(smooth, cue)
    return effect.detach() + (surrogate - surrogate.detach())


def attach_trajectory(
    system: System, cue: Tensor, states: list[Tensor], simultaneous: bool, temperature: float
) -> Tensor:
    causes = states[:-1] if simultaneous else states[1:]
    pairs = zip(causes, states[1:], strict=True)
    return torch.stack([cue, *(attach(system, cue, *pair, temperature) for pair in pairs)])

"""A gradient for discrete neurons that settle, from their first and their last update.

The straight-through estimator is that of Bengio, Léonard and Courville (arXiv:1308.3432).
"""

import torch
from torch import Tensor

from .._support.precision import widest_float
from .._support.tensors import to_device
from ..dynamics import Dynamics, System
from ..run.loop import Callback, Outcome


def run(
    dynamics: Dynamics, system: System, cue: Tensor, record: bool, callbacks: list[Callback]
) -> tuple[Outcome, Tensor | None]:
    """Run exactly, on any engine, and attach the gradient to the result and to any trajectory."""
    states, every = [cue], system._plan.every
    if record:
        # The gradient of each recorded state needs the state just before it.
        system._plan = system._plan.replace(every=1)

    def watch(state: Tensor) -> None:
        if record:
            states.append(state)
        for callback in () if record and (len(states) - 1) % every else callbacks:
            callback(state)

    with torch.no_grad():
        final, period, steps, cause = dynamics.run(
            system, cue.detach(), watch if record or callbacks else None
        )
    outcome = Outcome(attach(system, cue, cause, final, -1), period, steps, cause)
    if not record:
        return outcome, None
    before = int(dynamics.simultaneous)
    attached = [
        attach(system, cue, states[step - before], states[step], step - 1)
        for step in range(every, len(states), every)
    ]
    return outcome, torch.stack([cue, *attached])


def attach(system: System, cue: Tensor, cause: Tensor, effect: Tensor, step: int) -> Tensor:
    """`effect`, unchanged in value, with the mean gradient of smooth first and last updates.

    The last update is that of `step` and starts from `cause`. The steps before it count as the
    identity, so the gradient neither vanishes nor explodes with their number. The first is there
    because the last alone cannot lead a run out of a wrong attractor.
    """
    first = _relaxed(system, cue, 0)
    last = _relaxed(system, cause.detach() + (cue - cue.detach()), step)
    surrogate, lengths = system.hold((first + last) / 2, cue), system._plan.lengths
    if lengths is not None:
        surrogate = surrogate.where(lengths[:, None] > 0, cue)
    return effect.detach() + (surrogate - surrogate.detach())


def _relaxed(system: System, state: Tensor, step: int) -> Tensor:
    plan, field = system._plan, system.field(state)
    field, given = field if plan.inputs is None else field + plan.inputs[step], plan.temperatures
    if given.trained is not None:
        return plan.relaxed(field, given.trained[min(step, len(given.trained) - 1)])
    if given.samples is not None:
        own = torch.from_numpy(given.samples[:, None]).to(widest_float(field.device))
        return plan.relaxed(field, to_device(own, field.device))
    # An annealed run ends so near zero that the slope of its thermal mean all but vanishes.
    return plan.relaxed(field, given.at(0) if len(given.values) == 1 else 0.0)

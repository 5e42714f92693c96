"""A gradient for discrete neurons that settle, from their first and their last update.

The straight-through estimator is that of Bengio, Léonard and Courville (arXiv:1308.3432).
"""

import torch
from torch import Tensor

from .._support.trials import trial
from ..dynamics import Dynamics
from ..run.loop import FlatResult, Recorder
from ..run.plan import Plan


def run(dynamics: Dynamics, plan: Plan, cue: Tensor, record: bool) -> FlatResult:
    """Run exactly, on any engine, and attach the gradient to the result and to any trajectory."""
    recorder, every, callback = Recorder(cue.detach()), plan.every, plan.callback

    def keep(state: Tensor) -> None:
        recorder(state)
        if callback is not None and (len(recorder.parts) - 1) % every == 0:
            callback(state)

    # The gradient of each recorded state needs the state just before it.
    recording = {"callback": keep if callback else recorder, "every": 1} if record else {}
    with torch.no_grad():
        result = dynamics._hop_run_plan(
            plan.replace(keeps_previous=True, **recording), cue.detach()
        )
    plan = plan if result.system is None else result.system._current_plan()
    final, before = attach(plan, cue, result.previous, result.state, -1), int(dynamics.simultaneous)
    states = [state for part in recorder.parts for state in part.unbind()]
    attached = [
        attach(plan, cue, states[step - before], states[step], step - 1)
        for step in range(every, len(states), every)
    ]
    trajectory = torch.stack([cue, *attached]) if record else None
    return FlatResult(final, *result[1:6], trajectory)


def attach(plan: Plan, cue: Tensor, previous: Tensor, state: Tensor, step: int) -> Tensor:
    """`state`, unchanged in value, with the mean gradient of smooth first and last updates.

    The last update is that of `step` and starts from `previous`. The steps before it count as the
    identity, so the gradient neither vanishes nor explodes with their number. The first is there
    because the last alone cannot lead a run out of a wrong attractor.
    """
    with trial(*plan.user_modules()):
        first = _relaxed(plan, cue, 0)
        last = _relaxed(plan, previous.detach() + (cue - cue.detach()), step)
    surrogate, lengths = plan.hold((first + last) / 2, cue), plan.lengths
    if lengths is not None:
        surrogate = surrogate.where(lengths[:, None] > 0, cue)
    return state.detach() + (surrogate - surrogate.detach())


def _relaxed(plan: Plan, state: Tensor, step: int) -> Tensor:
    field = plan.field(state)
    field, given = field if plan.inputs is None else field + plan.inputs[step], plan.temperatures
    if given.trained is not None or given.samples is not None:
        own = given.as_tensor(field)
        return plan.relaxed(field, own[min(step, len(own) - 1)])
    # An annealed run ends so near zero that the slope of its thermal mean all but vanishes.
    return plan.relaxed(field, given.at(0) if len(given.values) == 1 else 0.0)

"""How a run is differentiated."""

import torch
from torch import Tensor

from .._support.tracing import is_exporting, is_transformed
from ..dynamics import Dynamics, System
from ..neurons import Neurons
from ..run.loop import Callback, Outcome
from . import implicit, straight_through

GRADIENTS = ("auto", "unrolled", "implicit", "straight-through")


def check_gradient(gradient: str, neurons: Neurons, dynamics: Dynamics) -> None:
    if gradient in ("unrolled", "implicit") and not neurons.smooth:
        raise ValueError(
            f"gradient={gradient!r} is zero for discrete neurons; use "
            "gradient='straight-through', or hop.Graded() neurons"
        )
    if gradient == "straight-through" and neurons.smooth:
        raise ValueError(
            "gradient='straight-through' is for discrete neurons; graded ones take 'unrolled' or "
            "'implicit'"
        )
    if gradient == "implicit" and dynamics._temperature_schedule().values[-1] > 0:
        raise ValueError(
            "gradient='implicit' needs a fixed point, but the dynamics end at a positive "
            "temperature; use gradient='unrolled'"
        )


def choose(gradient: str, neurons: Neurons, wanted: bool, record: bool) -> str | None:
    """The way to differentiate a call, or None. `wanted` says whether a source requires grad."""
    transformed = not torch.compiler.is_compiling() and is_transformed()
    # A trace may be differentiated later, whatever the mode is now.
    if not (transformed or (wanted and (torch.is_grad_enabled() or torch.jit.is_tracing()))):
        return None
    if gradient == "auto":
        return "unrolled" if neurons.smooth else "straight-through"
    if gradient == "implicit" and (record or transformed):
        raise ValueError(
            "gradient='implicit' supports neither record=True nor torch.func transforms nor "
            "forward mode; use gradient='unrolled', or torch.no_grad()"
        )
    return "unrolled" if gradient == "implicit" and is_exporting() else gradient


def run_with(
    method: str | None,
    dynamics: Dynamics,
    system: System,
    cue: Tensor,
    record: bool,
    callbacks: list[Callback],
) -> tuple[Outcome, Tensor | None]:
    """Run, and give the outcome and any trajectory with the gradient of `method` attached."""
    if method == "implicit" and system._plan.inputs is not None:
        raise ValueError(
            "gradient='implicit' needs a fixed point, which a run with inputs= does not seek; use "
            "gradient='unrolled', or torch.no_grad()"
        )
    states, every, seen = [cue], system._plan.every, [0]
    if method == "straight-through" and record:
        # The gradient of each recorded state needs the state just before it.
        system._plan = system._plan.replace(every=1)

    def watch(state: Tensor) -> None:
        seen[0] += system._plan.every
        if record:
            states.append(state)
        for callback in () if seen[0] % every else callbacks:
            callback(state)

    system.differentiable, shown = method == "unrolled", watch if record or callbacks else None
    if method in (None, "unrolled"):
        return dynamics.run(system, cue, shown), torch.stack(states) if record else None
    with torch.no_grad():
        final, period, steps, cause = dynamics.run(system, cue.detach(), shown)
    if method == "implicit":
        return Outcome(implicit.attach(system, cue, final, period == 1), period, steps, cause), None
    final, trajectory = straight_through.attach(system, cue, cause, final, -1), None
    if record:
        before = int(dynamics.simultaneous)
        attached = (
            straight_through.attach(system, cue, states[step - before], states[step], step - 1)
            for step in range(every, len(states), every)
        )
        trajectory = torch.stack([cue, *attached])
    return Outcome(final, period, steps, cause), trajectory

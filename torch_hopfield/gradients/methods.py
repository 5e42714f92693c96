"""How a run is differentiated."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support.tracing import is_exporting, is_transformed
from ..dynamics import Dynamics, System
from ..neurons import Neurons
from ..run.loop import Callback, Outcome, Recorder
from . import implicit, straight_through

GRADIENTS = ("auto", "unrolled", "implicit", "straight-through", "stepwise")


def check_gradient(gradient: str, neurons: Neurons, dynamics: Dynamics) -> None:
    if gradient in ("unrolled", "implicit") and not neurons.smooth:
        raise ValueError(
            f"gradient={gradient!r} is zero for discrete neurons; use gradient='stepwise' or "
            "'straight-through', or hop.Graded() neurons"
        )
    if gradient in ("straight-through", "stepwise") and neurons.smooth and not neurons.thermal:
        raise ValueError(
            f"gradient={gradient!r} is for discrete neurons; graded ones take 'unrolled' or "
            "'implicit'"
        )
    if gradient == "implicit" and dynamics._temperature_schedule().values[-1] > 0:
        raise ValueError(
            "gradient='implicit' needs a fixed point, but the dynamics end at a positive "
            "temperature; use gradient='unrolled'"
        )


def choose(
    gradient: str, neurons: Neurons, wanted: bool, record: bool, path_matters: Callable[[], bool]
) -> str | None:
    """The way to differentiate a call, or None. `wanted` says whether a source requires grad."""
    transformed = not torch.compiler.is_compiling() and is_transformed()
    # A trace may be differentiated later, whatever the mode is now.
    if not (transformed or (wanted and (torch.is_grad_enabled() or torch.jit.is_tracing()))):
        return None
    if gradient == "auto" and neurons.smooth:
        return "unrolled"
    if gradient == "auto":
        # An exported graph holds an asynchronous run as one operator, with no steps to see.
        return "stepwise" if not is_exporting() and path_matters() else "straight-through"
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
    if method == "straight-through":
        return straight_through.run(dynamics, system, cue, record, callbacks)
    recorder = Recorder(cue) if record else None
    watch = _all_of(callbacks if recorder is None else [recorder, *callbacks])
    if method == "implicit":
        return implicit.run(dynamics, system, cue, watch), None
    system.differentiable = method is not None
    if method == "stepwise":
        system._plan = system._plan.replace(stepwise=True)
    outcome = dynamics.run(system, cue, watch)
    if method == "stepwise" and system._report.engine is None and not system._responded:
        # The dynamics have a loop and an update of their own, so no step has got a slope.
        final = straight_through.attach(system, cue, outcome[3], outcome[0], -1)
        outcome = Outcome(final, *outcome[1:])
    return outcome, None if recorder is None else recorder.trajectory()


def _all_of(callbacks: list[Callback]) -> Callback | None:
    def watch(state: Tensor) -> None:
        for callback in callbacks:
            callback(state)

    return watch if len(callbacks) > 1 else callbacks[0] if callbacks else None

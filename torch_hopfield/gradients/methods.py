"""How a run is differentiated."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support.tracing import is_exporting, is_transformed
from ..dynamics import Dynamics
from ..neurons import Neurons
from ..run.loop import FlatResult, Recorder, chained
from ..run.plan import Plan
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
    if gradient == "implicit" and dynamics._hop_temperature_schedule().values[-1] > 0:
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


def run_differentiated(dynamics: Dynamics, plan: Plan, cue: Tensor, record: bool) -> FlatResult:
    """Run, and attach the gradient of `plan.gradient` to the result and to any trajectory."""
    if plan.gradient == "straight-through":
        return straight_through.run(dynamics, plan, cue, record)
    if plan.gradient == "implicit":
        return implicit.run(dynamics, plan, cue)
    recorder = Recorder(cue) if record else None
    if recorder is not None:
        plan = plan.replace(callback=chained(recorder, plan.callback))
    result = dynamics._hop_run_plan(plan, cue)
    if result.system and plan.stepwise and not (result.engine or result.system._responded):
        # The dynamics have a loop and an update of their own, so no step has got a slope.
        plan = result.system._current_plan()
        result = result._replace(
            state=straight_through.attach(plan, cue, result.previous, result.state, -1)
        )
    return result if recorder is None else result._replace(trajectory=recorder.trajectory())

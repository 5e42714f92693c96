"""Checks the arguments of a run that concern time, and writes them into its system."""

import math
import warnings
from copy import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support import checks as check
from .._support.tracing import is_tracing
from ..errors import HopfieldWarning
from ..run.carry import Carry
from ..run.schedules import TemperatureSchedule
from ..run.system import System
from .base import PER_SAMPLE, Dynamics


def per_sample(name: str, value: Tensor, state: Tensor, leading: int = 0) -> Tensor:
    """`value` as `(1, N)` if all samples share it, else as `(B, N)`, after `leading` dimensions."""
    steps, own, size = value.shape[:leading], value.shape[leading:], state.shape[-1]
    check.broadcasts(name, own, state.shape)
    # A trace with a batch of one must not conclude that all samples share the value.
    if len(own) < 2 or (not is_tracing() and math.prod(own[:-1]) == 1):
        return value.reshape(*steps, 1, -1).expand(*steps, 1, size)
    spread = value.reshape(*steps, *[1] * (state.ndim - len(own)), *own).expand(
        *steps, *state.shape
    )
    return spread.reshape(*steps, math.prod(state.shape[:-1]), size)


def flat_inputs(inputs: Tensor, state: Tensor, dynamics: Dynamics) -> Tensor:
    """`(steps, ..., N)` as `(steps, B, N)` or `(steps, 1, N)`."""
    if inputs.ndim < 2 or len(inputs) == 0:
        raise ValueError(
            f"inputs must have shape (steps, ..., {state.shape[-1]}) with at least one step, got "
            f"{tuple(inputs.shape)}; pass an input that never changes as external="
        )
    if dynamics.length_given and len(inputs) != dynamics.heat().steps:
        raise ValueError(
            f"inputs has {len(inputs)} steps, but the dynamics were given {dynamics.heat().steps} "
            "through max_steps or their temperatures; put time first in inputs, or leave out "
            "max_steps"
        )
    return per_sample("each step of inputs", inputs, state, leading=1)


def timed(
    dynamics: Dynamics, state: Tensor, inputs: Tensor | None, temperature: Any
) -> tuple[Dynamics, TemperatureSchedule]:
    """The dynamics with this call's length and its highest temperature, and the call's heat."""
    samples, settings = None, dynamics
    if inputs is not None or temperature is not None:
        settings = copy(dynamics)
    if inputs is not None:
        settings.max_steps, settings.stop_early = len(inputs), False
    if temperature is not None:
        samples = _temperatures(temperature, state)
        settings.temperature = hottest = float(samples.max(initial=0))
        alike = (samples == hottest).all()
        return settings, TemperatureSchedule(
            (hottest if alike else 1.0,), settings.max_steps, None if alike else samples
        )
    heat = settings.heat()
    if inputs is not None and heat.steps != len(inputs):
        raise ValueError(f"inputs has {len(inputs)} steps, but temperatures() gives {heat.steps}")
    if dynamics.scheduled_by_array and not is_tracing() and state.shape[:-1] == (heat.steps,):
        warnings.warn(
            f"the dynamics read their {heat.steps} temperatures as one for each step, but there "
            f"are as many samples. {PER_SAMPLE}. For a schedule, pass a list to silence this",
            HopfieldWarning,
            stacklevel=4,
        )
    return settings, heat


def _temperatures(given: Any, state: Tensor) -> np.ndarray:
    if isinstance(given, Tensor) and given.requires_grad:
        raise TypeError("temperature cannot be trained; pass plain numbers")
    host, batch = torch.device("cpu"), state.shape[:-1]
    values = check.exact(
        "temperature", given.cpu() if isinstance(given, Tensor) else given, host, torch.float64
    )
    try:
        spread = np.broadcast_to(values.numpy(), batch).flatten()
    except ValueError:
        raise ValueError(
            f"temperature has shape {tuple(values.shape)}, which does not broadcast to the batch "
            f"{tuple(batch)}; give one for each sample. One for each step goes to the dynamics"
        ) from None
    if (values < 0).any():
        raise ValueError(f"temperature must be at least 0, got {float(values.min()):g}")
    return spread


def source_of(system: System, dynamics: Dynamics, state: Tensor) -> tuple[Any, ...]:
    """What a run must share with another to take over its carry."""
    lags = tuple(term.lags for term in system.terms if term.lags)
    kinds = type(system.neurons).__name__, type(dynamics).__name__, getattr(dynamics, "form", None)
    return tuple(state.shape), *kinds, lags


def resume(
    system: System, carry: Any, source: tuple[Any, ...], state: Tensor, cue: Tensor
) -> Tensor:
    """Go on from `carry`. It gives the cue back the precision that a narrow `state` has lost."""
    check.instance("carry", carry, Carry, "the .carry of an earlier result")
    if carry.source[0] != source[0]:
        raise ValueError(
            f"carry comes from a state of shape {carry.source[0]}, but this one has {source[0]}; "
            "go on with the same batch of the same network, or leave out carry"
        )
    if carry.source != source:
        theirs, ours = (
            ", ".join(str(part) for part in s[1:] if part) for s in (carry.source, source)
        )
        raise ValueError(
            f"carry comes from another network ({theirs}) than this ({ours}); pass the carry of "
            "this network's last run, or none"
        )
    if (carry.state.device, carry.state.dtype) != (cue.device, cue.dtype):
        raise ValueError(
            f"carry holds {carry.state.dtype} on {carry.state.device}, but this run takes "
            f"{cue.dtype} on {cue.device}; move it with carry.to(device), and keep the precision"
        )
    system.carry, system.step_number, system.seed = carry, carry.steps, carry.seed
    if state.dtype == cue.dtype:
        return cue
    return torch.where(cue == carry.state.to(state.dtype), carry.state, cue)

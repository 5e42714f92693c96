"""One call of `run` on flat states: its plan, its gradient, and who watches it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support import checks as check
from .._support.progress import progress_bar
from .._support.tensors import as_array
from .._support.tracing import has_values
from ..dynamics import Dynamics, timing
from ..dynamics.temperature import for_samples
from ..gradients import methods
from ..neurons import Neurons
from ..run.carry import Carry, Choice
from ..run.neuron_updates import UpdateRules
from ..run.plan import Plan, plan_for
from ..run.system import system_for
from ..run.terms import Term


class Call(NamedTuple):
    """The data of a call, as it was given or with one row for each sample.

    `scans_inputs` says whether to refuse NaN and infinity in the inputs that count.
    """

    state: Any
    external: Any = None
    clamp: Any = None
    inputs: Any = None
    lengths: Any = None
    carry: Any = None
    temperature: Any = None
    scans_inputs: bool = False


class Options(NamedTuple):
    record: bool = False
    every: int = 1
    progress: bool = False
    callback: Callable[[Tensor], Any] | None = None
    generator: torch.Generator | None = None
    seed: int | None = None


class Parts(NamedTuple):
    """A network as one call sees it. `method` is how it is differentiated, if it is."""

    terms: Sequence[Term]
    neurons: Neurons
    dynamics: Dynamics
    temperature_unit: float
    method: str | None
    lenient: bool


class FlatResult(NamedTuple):
    state: Tensor
    period: Tensor
    steps: Tensor
    trajectory: Tensor | None
    carry: Carry | None
    engine: Choice | None


def check_parts(neurons: Neurons, dynamics: Dynamics, size: int, gradient: str) -> None:
    neurons.check_size(size)
    dynamics.check_size(size)
    dynamics.check_neurons(neurons)
    methods.check_gradient(gradient, neurons, dynamics)


def check_clamp(clamp: Tensor | None, rules: UpdateRules) -> None:
    if clamp is None or not rules.has_sites or not has_values(clamp):
        return
    if (neuron := rules.sites(clamp.shape[-1]).first_split(as_array(clamp))) is not None:
        raise ValueError(
            f"clamp holds a part of the site of neuron {neuron}, but a site moves as one; hold all "
            "of its neurons or none, e.g. with mask.repeat_interleave(site_size, -1)"
        )


def plan_under(dynamics: Dynamics, terms: Sequence[Term], neurons: Neurons, **fields: Any) -> Plan:
    singly = not dynamics.simultaneous
    plan = plan_for(terms, neurons, dynamics.tol, singly, tau=dynamics.tau, **fields)
    check_clamp(plan.clamp, plan.rules)
    return plan


def run_flat(
    parts: Parts, call: Call, options: Options, gradient: str, shaped: Tensor | None = None
) -> FlatResult:
    """`gradient` is the network's setting, and `shaped` the state as the user gave it."""
    (terms, neurons, dynamics, unit, method, lenient), carry = parts, call.carry
    cue, drive, clamp, inputs, lengths = call[:5]
    if lengths is not None:
        inputs, lengths = timing.without_padding(inputs, lengths)
    if inputs is not None and call.scans_inputs and has_values(inputs):
        check.finite("inputs", inputs)
    temperature = None if call.temperature is None else for_samples(call.temperature, cue)
    settings, temperatures, stop_early = dynamics._for_call(inputs, temperature)
    if temperature is None and shaped is not None:
        timing.warn_if_meant_per_sample(dynamics, temperatures.steps, shaped)
    check_parts(neurons, settings, cue.shape[1], gradient)
    if unit != 1 and settings.heated:
        terms = [term.scaled(1 / unit) for term in terms]
        drive, inputs = (None if each is None else each / unit for each in (drive, inputs))
    if options.callback is not None:
        # Whatever the callback changes in place, the run goes on as it began.
        cue, drive, clamp = (None if each is None else each.clone() for each in (cue, drive, clamp))
    seed = options.seed if carry is None or carry.seed is None else int(carry.seed)
    system = system_for(
        plan_under(
            dynamics,
            terms,
            neurons,
            drive=drive,
            clamp=clamp,
            generator=options.generator,
            inputs=inputs,
            lengths=lengths,
            temperatures=temperatures,
            stop_early=stop_early,
            seed=seed,
            carry=carry,
            first_step=0 if carry is None else int(carry.steps),
            every=options.every,
            lenient=lenient,
        )
    )
    system._call_temperature = temperature
    callbacks: list[Any] = [] if options.callback is None else [options.callback]
    if options.progress:
        with progress_bar(True, temperatures.steps, "step") as advance:
            callbacks.append(lambda state: advance(options.every))
            ran = methods.run_with(method, dynamics, system, cue, options.record, callbacks)
    else:
        ran = methods.run_with(method, dynamics, system, cue, options.record, callbacks)
    (outcome, trajectory), report = ran, system._report
    if report.engine is None and (carry or settings is not dynamics or any(t.lags for t in terms)):
        raise ValueError(
            f"{type(dynamics).__name__} has its own run(), which knows nothing of inputs=, "
            "carry=, temperature=, delays or filters; implement step() instead"
        )
    return FlatResult(outcome[0], outcome[1], outcome[2], trajectory, report.carry, report.engine)

"""Builds the plan of a flat call, and runs it."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._support import checks as check
from .._support.progress import progress_bar
from .._support.registration import Indices
from .._support.tensors import as_array
from .._support.tracing import has_values, is_exporting, is_tracing
from .._support.trials import trial
from ..dynamics import Continuous, Dynamics, Synchronous
from ..dynamics.temperature import PER_SAMPLE, for_samples
from ..errors import HopfieldWarning
from ..gradients import methods
from ..neurons import Neurons
from ..run.loop import FlatResult, chained
from ..run.neuron_updates import UpdateRules
from ..run.plan import Plan, plan_for
from ..run.terms import Term, total_field
from .arguments import Call
from .sequences import without_padding

if TYPE_CHECKING:
    from ..network import HopfieldNetwork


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


def gradient_for(
    network: "HopfieldNetwork", terms: list[Term], call: Call, in_operator: bool = False
) -> str | None:
    """How to differentiate a flat call, or None. "auto" leaves the choice to the operator."""
    driven = call.inputs is not None or any(term.lags for term in terms)

    def path_matters() -> bool:
        return driven or network.couplings._hop_is_directed()

    if in_operator and is_exporting():
        return "unrolled" if network.neurons.smooth else "stepwise"
    wanted = _wants_gradient(network, terms, call)
    if wanted and driven:
        network.couplings._hop_warn_of_blank_start("with inputs or delays")
    chosen = methods.choose(network.gradient, network.neurons, wanted, call.record, path_matters)
    undecided = in_operator and (chosen, network.gradient) == ("straight-through", "auto")
    return "auto" if undecided and network.couplings._hop_hides_direction() else chosen


def settings_for(
    neurons: Neurons,
    dynamics: Dynamics,
    call: Call,
    gradient: str | None,
    lenient: bool,
    asked: str,
) -> dict[str, Any]:
    """The arguments of `plan_for` that follow from a flat call's structure and temperatures.

    `asked` is the network's setting, from which `gradient` was chosen.
    """
    temperature = None
    if call.temperature is not None:
        temperature = for_samples(call.temperature, call.state, _takes_tensors(neurons, dynamics))
    in_call, temperatures, stop_early = dynamics._hop_for_call(call.inputs, temperature)
    check_parts(neurons, in_call, call.state.shape[1], asked)
    return {
        "rules": neurons.rules(),
        "tau": dynamics.tau,
        "tol": dynamics.tol,
        "one_at_a_time": not dynamics.simultaneous,
        "temperatures": temperatures,
        "call_temperature": temperature,
        "stop_early": stop_early,
        "every": call.every,
        "gradient": gradient,
        "differentiable": gradient in ("unrolled", "stepwise"),
        "lenient": lenient,
        # The other two gradients read the statuses and the state before the last.
        "states_only": call.states_only and gradient not in ("implicit", "straight-through"),
        "unchecked": call.unchecked,
    }


def _takes_tensors(neurons: Neurons, dynamics: Dynamics) -> bool:
    """Whether a run can do without reading its temperatures, be they zero or not."""
    heats = type(dynamics) is Continuous or (type(dynamics) is Synchronous and neurons.thermal)
    return heats and neurons._hop_is_plain() and not {"step", "run"} & vars(dynamics).keys()


def warn_if_meant_per_sample(dynamics: Dynamics, batch: Sequence[int]) -> None:
    if dynamics.scheduled_by_array and not is_tracing() and batch == (dynamics.max_steps,):
        warnings.warn(
            f"the dynamics read their {batch[0]} temperatures as one for each step, but there are "
            f"as many samples. {PER_SAMPLE}. For a schedule, pass a list to silence this",
            HopfieldWarning,
            stacklevel=4,
        )


def plan_at_rest(terms: Sequence[Term], neurons: Neurons, dynamics: Dynamics, call: Call) -> Plan:
    """A plan that takes no steps, for the field and the fixed points of a flat call."""
    fields: Any = {"tau": dynamics.tau, "drive": call.external, "clamp": call.clamp}
    plan = plan_for(terms, neurons, dynamics.tol, not dynamics.simultaneous, **fields)
    check_clamp(plan.clamp, plan.rules)
    return plan


def run_flat(
    terms: Sequence[Term],
    neurons: Neurons,
    dynamics: Dynamics,
    call: Call,
    settings: dict[str, Any],
    temperature_unit: float,
    scans_inputs: bool,
) -> FlatResult:
    """Put the values of a flat call into a plan with these `settings`, and run it."""
    cue, drive, clamp, inputs, lengths, carry = call[:6]
    if lengths is not None:
        inputs, lengths = without_padding(inputs, lengths)
    if inputs is not None and scans_inputs and has_values(inputs):
        check.finite("inputs", inputs)
    if temperature_unit != 1 and settings["temperatures"].first_zero > 0:
        terms = [term.scaled(1 / temperature_unit) for term in terms]
        drive, inputs = (None if x is None else x / temperature_unit for x in (drive, inputs))
    if (unchecked := settings["temperatures"].trained) is not None and not unchecked.is_cpu:
        # A temperature that is negative or NaN must turn its sample into NaN.
        lowest = unchecked.detach().amin(0) if len(unchecked) > 1 else unchecked.detach()[0]
        roots = lowest.to(cue.dtype).sqrt()
        if inputs is not None:
            inputs = inputs.add(roots, alpha=0)
        else:
            drive = (torch.zeros_like(cue[:1]) if drive is None else drive).add(roots, alpha=0)
    if call.callback is not None:
        # The callback may change the caller's tensors in place.
        cue, drive, clamp = (None if x is None else x.clone() for x in (cue, drive, clamp))
    elif clamp is not None and settings["gradient"] is not None:
        # So may the caller, before the backward pass.
        clamp = clamp.clone()
    if carry is not None:
        seed = {} if carry.seed is None else {"seed": int(carry.seed)}
        settings = {**settings, "carry": carry, "first_step": int(carry.steps), **seed}
    plan = plan_for(
        terms,
        neurons,
        drive=drive,
        clamp=clamp,
        inputs=inputs,
        lengths=lengths,
        generator=call.generator,
        callback=call.callback,
        **settings,
    )
    if clamp is not None:
        check_clamp(clamp, plan.rules)
    if call.progress:
        with progress_bar(True, plan.temperatures.steps, "step") as advance:
            plan = plan.replace(callback=chained(lambda _: advance(call.every), plan.callback))
            result = methods.run_differentiated(dynamics, plan, cue, call.record)
    else:
        result = methods.run_differentiated(dynamics, plan, cue, call.record)
    if result.engine is None and _needs_the_loop(call, terms):
        raise ValueError(
            f"{type(dynamics).__name__} has its own run(), which knows nothing of inputs=, "
            "carry=, temperature=, delays or filters; implement step() instead"
        )
    return result


def _needs_the_loop(call: Call, terms: Sequence[Term]) -> bool:
    given = call.inputs, call.carry, call.temperature
    return any(each is not None for each in given) or any(term.lags for term in terms)


def _wants_gradient(network: "HopfieldNetwork", terms: list[Term], call: Call) -> bool:
    if not (torch.is_grad_enabled() or torch.jit.is_tracing()):
        return False
    carried = () if call.carry is None else call.carry.tensors.values()
    for source in (call.state, call.external, call.inputs, call.temperature, *carried):
        if source is not None and source.requires_grad:
            return True
    if any(type(own) is not Indices and own.requires_grad for own in check.tensors_of(network)):
        return True
    # A user's own part may close over tensors that no module lists.
    if network.neurons.rules().responses is None:
        return True
    if not network.couplings.opaque:
        return False
    if not has_values(call.state):
        return True
    with trial(network.couplings):
        return total_field(terms, call.state, None, False).requires_grad

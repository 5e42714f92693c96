"""Completes a plan with what the dynamics add to it, and hands it to the engines."""

from collections.abc import Mapping
from operator import is_
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._support.subclassing import hook
from .._support.tracing import has_values, is_fake, outside_graph
from .._support.trials import trial
from ..compile import sweeps_operator
from ..engines import run_plan
from ..run import probing
from ..run.loop import FlatResult
from ..run.plan import Plan
from ..run.stopping import RESTING, is_near
from ..run.system import system_for
from ..run.temperatures import TemperatureSchedule
from ..run.update_orders import Custom, Grouped, Integrator, Simultaneous, Sweep, UpdateOrder

if TYPE_CHECKING:
    from .base import Dynamics


HOST = torch.device("cpu")


def run_steps(dynamics: "Dynamics", plan: Plan, cue: Tensor) -> FlatResult:
    """Take the steps of `dynamics`, which may be a user's, in the library's loop."""
    if plan.cache is not None and "update_order" in plan.cache:
        return run_seeded(plan, cue, plan.cache["update_order"], dynamics.backend)
    while True:
        completed = completed_plan(dynamics, plan, cue)
        if plan.cache is not None and _follows_from_structure(plan, completed):
            plan.cache["update_order"] = completed.update_order
        result = run_seeded(completed, cue, completed.update_order, completed.backend)
        if probing.confirm(completed.terms, result.state):
            return result
        if plan.callback is not None:
            raise ValueError(
                "the couplings seemed linear, but are not in the states that this run reached; "
                "give their class the attribute linear = False"
            )


def run_seeded(plan: Plan, cue: Tensor, order: UpdateOrder, backend: str) -> FlatResult:
    """Draw a seed if the run needs one, and run: directly, or as an operator in a trace."""
    readable = plan.cache is not None or has_values(cue)
    if type(order) is Sweep:
        seeded = order.drawn or plan.noisy
    else:
        inner = order.inner if type(order) is Custom else order
        # To read a seed from a generator on an accelerator, the host would have to wait.
        on_host = plan.generator is None or plan.generator.device.type == "cpu"
        hashes = cue.is_cpu or (on_host and type(order) is Simultaneous and plan.rules.levels == 2)
        hashed = plan.noisy and hashes and isinstance(inner, Simultaneous | Grouped)
        seeded = readable and (hashed or type(inner) is Sweep or plan.swaps is not None)
    seed = _seed(plan) if seeded else None
    if readable:
        number = plan.seed if seed is None else int(seed)
        return run_plan(plan.replace(update_order=order, backend=backend, seed=number), cue)
    plan = plan.replace(update_order=order, backend=backend)
    if type(order) is not Sweep:
        # With the seed of a carry, each replay of a CUDA graph would have the same noise.
        return run_plan(plan if cue.is_cpu else plan.replace(seed=None), cue)
    if sweeps_operator.accepts(plan):
        return sweeps_operator.run(plan, cue, seed)
    if torch.jit.is_tracing() and seed is not None:
        raise ValueError(
            "this asynchronous run cannot be traced: the trace would repeat the example's random "
            "order and noise for ever. Use built-in parts and gradient='implicit' or discrete "
            "neurons, or other dynamics, or torch.compile"
        )
    return outside_graph(_run)(plan, cue, seed)


def is_at_rest(dynamics: "Dynamics", plan: Plan, state: Tensor) -> Tensor:
    """Whether no free neuron would move at zero temperature: `(B,)`."""
    # Only a whole run can show what such a step keeps or reads beside the state.
    keeps_more = dynamics._hop_overrides_hook("start") or any(term.lags for term in plan.terms)
    if (
        keeps_more
        or dynamics._hop_has_own_run()
        or not (has_own_step(dynamics) and has_values(state))
    ):
        return plan.is_fixed_point(state, plan.field(state))
    one_step = plan.replace(temperatures=TemperatureSchedule((0.0,), 1), lenient=True)
    with trial(dynamics):
        result = run_steps(dynamics, one_step, state.clone())
    return (result.period == RESTING) & is_near(result.state, state, plan.tol).all(-1)


def _run(plan: Plan, cue: Tensor, seed: Tensor | None) -> FlatResult:
    return run_plan(plan if seed is None or is_fake(seed) else plan.replace(seed=int(seed)), cue)


def _seed(plan: Plan) -> Tensor:
    if plan.seed is not None:
        return torch.tensor(plan.seed, device="cpu")
    if plan.generator is None:
        return torch.randint(1 << 62, (), device=HOST)
    return torch.randint(1 << 62, (), generator=plan.generator, device=plan.generator.device)


def _follows_from_structure(plan: Plan, completed: Plan) -> bool:
    """Whether completing the plan has left its terms alone, and has read no values."""
    same = len(plan.terms) == len(completed.terms) and all(map(is_, plan.terms, completed.terms))
    return same and not (plan.rules.has_sites or type(completed.update_order) is Grouped)


def has_own_step(dynamics: "Dynamics") -> bool:
    return dynamics._hop_overrides("step") or "step" in vars(dynamics)


def completed_plan(dynamics: "Dynamics", plan: Plan, cue: Tensor) -> Plan:
    """The plan with its update order, and with the tensors that a user's `step` carries."""
    own_step = has_own_step(dynamics)
    # A subclass with its own step may use the name `backend` for something else.
    unrelated = own_step and dynamics.backend not in dynamics._hop_backends
    plan = plan.replace(backend="auto" if unrelated else dynamics.backend)
    carried, plan = _first_carried(dynamics, plan, cue), plan.with_past_split_off(cue)
    if not (own_step or carried):
        terms, order = dynamics._hop_lower(plan, cue)
        return plan.replace(terms=terms, update_order=order)
    inner = dynamics._hop_inner_order(plan, cue)
    if isinstance(inner, Integrator) and inner.form == "potential":
        carried |= {"potential": plan.first_potential(cue), "activity": cue}
    return plan.replace(update_order=Custom(dynamics.step, inner), carried=carried)


def _first_carried(dynamics: "Dynamics", plan: Plan, cue: Tensor) -> dict[str, Tensor]:
    if not dynamics._hop_overrides_hook("start"):
        return {}
    carried = hook(dynamics, "start", system_for(plan), cue)
    if not isinstance(carried, Mapping):  # an unrelated method of the same name
        return {}
    for name, value in carried.items():
        if not isinstance(value, Tensor) or value.shape[:1] != cue.shape[:1]:
            raise ValueError(
                f"start() must give tensors with a row for each of the {len(cue)} samples, "
                f"but {name!r} is {getattr(value, 'shape', value)}; use torch.zeros_like(state)"
            )
    # Copy them, since a step may change them in place.
    carry = plan.carry
    return {k: x.clone() if carry is None else carry.resumed(k, x) for k, x in carried.items()}

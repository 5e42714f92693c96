"""The way into the engines: directly, or through an operator while a graph is being recorded."""

import torch
from torch import Tensor

from .._support.tracing import has_values, is_fake, outside_graph
from ..run.loop import Callback, Finished
from ..run.plan import Plan
from ..run.update_orders import Grouped, Simultaneous, Sweep
from .dispatch import choose_and_run
from .op import traced_sweeps
from .table import needs_python


def run_plan(plan: Plan, cue: Tensor, callback: Callback | None) -> Finished:
    """Run on the fastest engine that can. `callback` sees the state after each step."""
    update_order = plan.update_order
    if not isinstance(update_order, Sweep):
        inner = getattr(update_order, "inner", update_order)
        hashed = plan.noisy and cue.is_cpu and isinstance(inner, Simultaneous | Grouped)
        seeded = (hashed or isinstance(inner, Sweep) or plan.swaps) and has_values(cue)
        return _run_seeded(plan, cue, _seed(plan) if seeded else None, callback)
    seed = _seed(plan) if plan.noisy or update_order.drawn else None
    if has_values(cue):
        return _run_seeded(plan, cue, seed, callback)
    gains = [response.gain for response in plan.rules.responses or ()]
    own = (plan.carry, plan.temperatures.samples, plan.temperatures.trained)
    plain = not plan.driven and all(each is None for each in own)
    plain = plain and not any(isinstance(gain, Tensor) for gain in gains)
    if plain and not callback and not needs_python(plan):
        return Finished(traced_sweeps(plan, cue, seed), None, None)
    if torch.jit.is_tracing() and seed is not None:
        raise ValueError(
            "this asynchronous run cannot be traced: the trace would repeat the example's random "
            "order and noise for ever. Use built-in parts and gradient='implicit' or discrete "
            "neurons, or other dynamics, or torch.compile"
        )
    return outside_graph(_run_seeded)(plan, cue, seed, callback)


def _seed(plan: Plan) -> Tensor:
    if plan.seed is not None:
        return torch.tensor(plan.seed, device="cpu")
    if plan.generator is None:
        return torch.randint(1 << 62, (), device="cpu")
    return torch.randint(1 << 62, (), generator=plan.generator, device=plan.generator.device)


def _run_seeded(
    plan: Plan, cue: Tensor, seed: Tensor | None, callback: Callback | None
) -> Finished:
    if seed is not None and not is_fake(seed):
        plan = plan.replace(seed=int(seed))
    return choose_and_run(plan, cue, callback)

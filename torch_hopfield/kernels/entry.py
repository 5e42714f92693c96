"""The way into the engines: directly, or through an operator while a graph is being recorded."""

import torch
from torch import Tensor

from .._support.tracing import has_values, outside_graph
from ..plan.run import Callback, Outcome, Plan
from ..plan.schedules import Sweep
from .driver import draw_seed, is_compilable, run_steps, run_sweeps
from .op import traced_sweeps


def run_plan(plan: Plan, state: Tensor, callback: Callback | None) -> Outcome:
    """Run on the fastest engine that can. `callback` sees the state after each step."""
    if plan.differentiable and plan.backend not in ("auto", "torch"):
        raise ValueError(
            f"backend={plan.backend!r} cannot be unrolled; use gradient='implicit' or "
            "backend='auto'"
        )
    if not isinstance(plan.schedule, Sweep):
        return run_steps(plan, state, callback)
    seed = draw_seed(plan) if plan.noisy or plan.schedule.drawn else None
    if not (has_values(state) or plan.differentiable or callback) and is_compilable(plan):
        return traced_sweeps(plan, state, seed)
    if torch.jit.is_tracing() and seed is not None:
        raise ValueError(
            "this asynchronous run cannot be traced: the trace would repeat the example's random "
            "order and noise for ever. Use built-in parts and gradient='implicit' or discrete "
            "neurons, or other dynamics, or torch.compile"
        )
    return outside_graph(run_sweeps)(plan, state, seed, callback)

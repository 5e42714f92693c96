"""The way into the engines: directly, or through an operator while a graph is being recorded."""

import torch
from torch import Tensor

from .._support.tracing import has_values, is_fake, outside_graph
from ..run.loop import Callback, Outcome
from ..run.schedules import Grouped, Simultaneous, Sweep
from ..run.system import System
from .choice import choose_and_run
from .op import traced_sweeps
from .table import needs_python


def run_system(system: System, cue: Tensor, callback: Callback | None) -> Outcome:
    """Run on the fastest engine that can. `callback` sees the state after each step."""
    schedule = system.schedule
    if not isinstance(schedule, Sweep):
        own = getattr(schedule, "inner", schedule)
        hashed = system.noisy and cue.is_cpu and isinstance(own, Simultaneous | Grouped)
        seeded = (hashed or isinstance(own, Sweep) or system.swaps) and has_values(cue)
        return _seeded(system, cue, _seed(system) if seeded else None, callback)
    seed = _seed(system) if system.noisy or schedule.drawn else None
    timeless = not system.driven and system.carry is None and system.heat.samples is None
    if has_values(cue):
        return _seeded(system, cue, seed, callback)
    if timeless and not callback and not needs_python(system):
        return traced_sweeps(system, cue, seed)
    if torch.jit.is_tracing() and seed is not None:
        raise ValueError(
            "this asynchronous run cannot be traced: the trace would repeat the example's random "
            "order and noise for ever. Use built-in parts and gradient='implicit' or discrete "
            "neurons, or other dynamics, or torch.compile"
        )
    return outside_graph(_seeded)(system, cue, seed, callback)


def _seed(system: System) -> Tensor:
    if system.seed is not None:
        return torch.tensor(system.seed, device="cpu")
    if system.generator is None:
        return torch.randint(1 << 62, (), device="cpu")
    return torch.randint(1 << 62, (), generator=system.generator, device=system.generator.device)


def _seeded(system: System, cue: Tensor, seed: Tensor | None, callback: Callback | None) -> Outcome:
    if seed is not None and not is_fake(seed):
        system.seed = int(seed)
    return choose_and_run(system, cue, callback)

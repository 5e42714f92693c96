"""Runs a plan on the first engine in the table that accepts it."""

import math
import warnings
from collections.abc import Callable, Hashable
from functools import cache, partial
from importlib import import_module

from torch import Tensor

from .._support.tracing import has_values
from ..errors import HopfieldWarning
from ..run.carry import Carry, Choice
from ..run.loop import Callback, Engine, Finished, Outcome, run_engine
from ..run.past import HistoryEngine
from ..run.plan import Plan
from ..run.schedules import Sweep
from ..run.swaps import TemperingEngine
from ..run.terms import SparseTerm
from . import table
from .compiling import Declined, NotCompiled, if_it_repays
from .portable import engine as portable

_triton_failures: list[str] = []


def choose_and_run(plan: Plan, cue: Tensor, callback: Callback | None) -> Finished:
    *compiled, last = table.ENGINES
    backend = plan.backend
    declined: dict[str, str] = {}
    unfit = table.needs_python(plan)
    absent = None if has_values(cue) and cue.shape[0] > 0 else "there are no values to work on"
    for entry in compiled:
        if backend not in ("auto", entry.backend):
            reason: str | None = f"backend={backend!r}"
        elif not (reason := unfit or absent or entry.declines(plan, cue)):
            try:
                return Finished(*_attempt(entry, plan, cue, callback), Choice(entry.name, declined))
            except NotCompiled as error:
                # Were a slower kernel to stand in, the better one would never be compiled.
                reason = absent = str(error)
            except Declined as error:
                reason = str(error)
        declined[entry.name] = str(reason)
    # A subclass's own step hands the back end on to the step that it overrides.
    handed_on = getattr(plan.schedule, "inner", None) is not None
    if backend not in ("auto", last.backend) and (unfit or not absent) and not handed_on:
        reasons = (f"{e.name}: {declined[e.name]}" for e in compiled if e.backend == backend)
        raise ValueError(
            f"backend={backend!r} cannot take this run ({unfit or '; '.join(reasons)}); use "
            "backend='auto'"
        )
    outcome, carry = _run(portable.start(plan, cue), plan, cue, callback)
    return Finished(outcome, carry, Choice(last.name, declined))


def _run(
    engine: Engine, plan: Plan, cue: Tensor, callback: Callback | None
) -> tuple[Outcome, Carry]:
    if plan.swaps and not engine.swaps_itself:
        engine = TemperingEngine(engine, plan, cue)
    if plan.past or plan.carried:
        engine = HistoryEngine(engine, plan, cue)
    return run_engine(engine, plan, cue, callback)


def _attempt(
    entry: table.Entry, plan: Plan, cue: Tensor, callback: Callback | None
) -> tuple[Outcome, Carry]:
    """An engine that declines does so before its first step ends, so no callback has run."""
    if entry.backend == "triton":
        return _run(_on_gpu(entry, plan, cue), plan, cue, callback)
    with if_it_repays(partial(_rent, entry, plan, cue)):
        return _run(_load(entry.path)(plan, cue), plan, cue, callback)


@cache
def _load(path: str) -> Callable[[Plan, Tensor], Engine]:
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"{__package__}.{module}"), name)


def _rent(entry: table.Entry, plan: Plan, cue: Tensor) -> tuple[Hashable, float]:
    kind = entry.name, bool(plan.swaps), cue.dtype, plan.rules.levels, *map(type, plan.terms)
    return kind, _portable_seconds(plan, cue) if plan.backend == "auto" else math.inf


def _portable_seconds(plan: Plan, cue: Tensor) -> float:
    """Roughly how much longer the run takes without a kernel."""
    (samples, size), total = cue.shape, plan.temperatures.steps
    certain = min(total, plan.first_stop + 1)
    # Most runs settle within a few steps. One that was given very many probably needs them.
    steps = max(min(total, certain + 4), total - 100)
    work = plan.work(cue.shape[1]) * (50 if isinstance(plan.terms[0], SparseTerm) else 1)
    whole = (5e-4 if plan.swaps else 1e-4) + samples * (1e-8 * size + 2e-11 * work)
    if not isinstance(plan.schedule, Sweep):
        return steps * whole
    return steps * (whole + 5e-5 * size if plan.schedule.shared else whole * size)


def _on_gpu(entry: table.Entry, plan: Plan, cue: Tensor) -> Engine:
    """The Triton engine if it builds. Otherwise it declines, with a warning the first time."""
    if plan.backend == "triton":
        return _load(entry.path)(plan, cue)
    if not _triton_failures:
        try:
            return _load(entry.path)(plan, cue)
        except Exception as error:  # a missing package, compiler or driver each raise their own
            if "out of memory" in str(error):
                raise
            _triton_failures.append(f"the Triton kernel is unavailable ({error!r})")
            warnings.warn(
                f"{_triton_failures[0]}, so asynchronous runs take the CPU or the portable path. "
                "Install the 'cuda' extra and a C compiler, or pass backend='numba' or 'torch' to "
                "Asynchronous to choose one without this warning",
                HopfieldWarning,
                stacklevel=2,
            )
    raise Declined(_triton_failures[0])

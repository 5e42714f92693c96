"""Runs a system on the first engine in the table that accepts it."""

import math
import warnings
from collections.abc import Callable, Hashable
from functools import cache, partial
from importlib import import_module

from torch import Tensor

from .._support.tracing import has_values
from ..errors import HopfieldWarning
from ..run.carry import Choice
from ..run.loop import Callback, Engine, Outcome, run_engine
from ..run.past import HistoryEngine
from ..run.schedules import Sweep
from ..run.swaps import TemperingEngine
from ..run.system import System
from ..run.terms import SparseTerm
from . import table
from .compiling import Declined, NotCompiled, if_it_repays
from .portable import engine as portable

_triton_failures: list[str] = []


def choose_and_run(system: System, cue: Tensor, callback: Callback | None) -> Outcome:
    *compiled, last = table.ENGINES
    backend = system.backend
    declined: dict[str, str] = {}
    unfit = table.needs_python(system)
    absent = None if has_values(cue) and cue.shape[0] > 0 else "there are no values to work on"
    for entry in compiled:
        if backend not in ("auto", entry.backend):
            reason: str | None = f"backend={backend!r}"
        elif not (reason := unfit or absent or entry.declines(system, cue)):
            try:
                outcome = _attempt(entry, system, cue, callback)
                system.report.engine = Choice(entry.name, declined)
                return outcome
            except NotCompiled as error:
                # Were a slower kernel to stand in, the better one would never be compiled.
                reason = absent = str(error)
            except Declined as error:
                reason = str(error)
        declined[entry.name] = str(reason)
    # A subclass's own step hands the back end on to the step that it overrides.
    handed_on = getattr(system.schedule, "inner", None) is not None
    if backend not in ("auto", last.backend) and (unfit or not absent) and not handed_on:
        reasons = (f"{e.name}: {declined[e.name]}" for e in compiled if e.backend == backend)
        raise ValueError(
            f"backend={backend!r} cannot take this run ({unfit or '; '.join(reasons)}); use "
            "backend='auto'"
        )
    system.report.engine = Choice(last.name, declined)
    return _run(portable.start(system, cue), system, cue, callback)


def _run(engine: Engine, system: System, cue: Tensor, callback: Callback | None) -> Outcome:
    if system.swaps and not engine.swaps_itself:
        engine = TemperingEngine(engine, system, cue)
    if system.past or system.carried:
        engine = HistoryEngine(engine, system, cue)
    return run_engine(engine, system, cue, callback)


def _attempt(entry: table.Entry, system: System, cue: Tensor, callback: Callback | None) -> Outcome:
    """An engine that declines does so before its first step ends, so no callback has run."""
    if entry.backend == "triton":
        return _run(_on_gpu(entry, system, cue), system, cue, callback)
    with if_it_repays(partial(_rent, entry, system, cue)):
        return _run(_load(entry.path)(system, cue), system, cue, callback)


@cache
def _load(path: str) -> Callable[[System, Tensor], Engine]:
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"{__package__}.{module}"), name)


def _rent(entry: table.Entry, system: System, cue: Tensor) -> tuple[Hashable, float]:
    kind = entry.name, bool(system.swaps), cue.dtype, system.rules.levels, *map(type, system.terms)
    return kind, _portable_seconds(system, cue) if system.backend == "auto" else math.inf


def _portable_seconds(system: System, cue: Tensor) -> float:
    """Roughly how much longer the run takes without a kernel."""
    (samples, size), total = cue.shape, system.heat.steps
    certain = min(total, system.first_stop + 1)
    # Most runs settle within a few steps. One that was given very many probably needs them.
    steps = max(min(total, certain + 4), total - 100)
    work = table.work_of(system, cue) * (50 if isinstance(system.terms[0], SparseTerm) else 1)
    whole = (5e-4 if system.swaps else 1e-4) + samples * (1e-8 * size + 2e-11 * work)
    if not isinstance(system.schedule, Sweep):
        return steps * whole
    return steps * (whole + 5e-5 * size if system.schedule.shared else whole * size)


def _on_gpu(entry: table.Entry, system: System, cue: Tensor) -> Engine:
    """The Triton engine if it builds. Otherwise it declines, with a warning the first time."""
    if system.backend == "triton":
        return _load(entry.path)(system, cue)
    if not _triton_failures:
        try:
            return _load(entry.path)(system, cue)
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

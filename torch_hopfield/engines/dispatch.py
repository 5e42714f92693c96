"""Chooses the first engine in the table that accepts a plan, and runs it."""

import math
import warnings

from torch import Tensor

from .._support.tracing import has_values
from ..errors import HopfieldWarning
from ..run.carry import Choice
from ..run.loop import Callback, Engine, Finished, Recorder, run_engine
from ..run.past import HistoryEngine
from ..run.plan import Plan
from ..run.swaps import TemperingEngine
from ..run.update_orders import Sweep
from . import compiling, table
from .portable import engine as portable

_triton_failures: list[str] = []


def choose_and_run(plan: Plan, cue: Tensor, callback: Callback | None) -> Finished:
    engine, choice = _choose(plan, cue, callback is not None and not isinstance(callback, Recorder))
    if choice.name != "portable":
        plan = plan.with_plain_numbers()
    if plan.swaps and not engine.swaps_itself:
        engine = TemperingEngine(engine, plan, cue)
    if plan.past or plan.carried:
        engine = HistoryEngine(engine, plan, cue)
    outcome, carry = run_engine(engine, plan, cue, callback)
    return Finished(outcome, carry, choice)


def _choose(plan: Plan, cue: Tensor, watched: bool) -> tuple[Engine, Choice]:
    *compiled, last = table.ENGINES
    backend, unfit = plan.backend, table.needs_python(plan)
    declined: dict[str, str] = {}
    absent = None if has_values(cue) and cue.shape[0] > 0 else "there are no values to work on"
    for entry in compiled:
        if backend not in ("auto", entry.backend):
            declined[entry.name] = f"backend={backend!r}"
        elif reason := unfit or absent or entry.declines(plan, cue):
            declined[entry.name] = reason
        elif entry.backend == "numba" and (reason := _why_not_compiled(entry, plan, cue)):
            # Were a slower kernel to stand in, the better one would never be compiled.
            declined[entry.name] = absent = reason
        elif isinstance(engine := _start(entry, plan, cue), str):
            declined[entry.name] = engine
        else:
            return engine, Choice(entry.name, declined)
    # A subclass's own step passes the back end on to the step that it overrides.
    passed_on = getattr(plan.update_order, "inner", None) is not None
    if backend not in ("auto", last.backend) and (unfit or not absent) and not passed_on:
        reasons = (f"{e.name}: {declined[e.name]}" for e in compiled if e.backend == backend)
        raise ValueError(
            f"backend={backend!r} cannot take this run ({unfit or '; '.join(reasons)}); use "
            "backend='auto'"
        )
    return portable.start(plan, cue, watched), Choice(last.name, declined)


def _why_not_compiled(entry: table.Entry, plan: Plan, cue: Tensor) -> str | None:
    kinds = [term.kernel_kind for term in plan.terms]
    kinds += ["sites"] * plan.rules.has_sites
    kind = entry.name, bool(plan.swaps), cue.dtype, plan.rules.levels, *kinds
    if compiling.is_in_use(kind):
        return None
    seconds = _portable_seconds(plan, cue) if plan.backend == "auto" else math.inf
    return compiling.why_not_compiled(kind, seconds)


def _portable_seconds(plan: Plan, cue: Tensor) -> float:
    """Roughly how much longer the run takes without a kernel."""
    (samples, size), total = cue.shape, plan.temperatures.steps
    certain = min(total, plan.first_stop + 1)
    # Recall takes a few steps, and more in a large network. A run that was given very many
    # probably needs them.
    steps = max(min(total, certain + 3 + size // 128), total - 100)
    work = plan.work(size) * (50 if plan.terms[0].kind == "sparse" else 1)
    step = (5e-4 if plan.swaps else 1e-4) + samples * (1e-8 * size + 2e-11 * work)
    if not isinstance(plan.update_order, Sweep):
        return steps * step
    return steps * (step + 5e-5 * size if plan.update_order.shared else step * size)


def _start(entry: table.Entry, plan: Plan, cue: Tensor) -> Engine | str:
    """The engine, or why it cannot run. A Triton kernel that fails to build warns once."""
    plan = plan.with_plain_numbers()
    if entry.backend != "triton" or plan.backend == "triton":
        return table.load(entry.path)(plan, cue)
    if not _triton_failures:
        try:
            return table.load(entry.path)(plan, cue)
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
    return _triton_failures[0]

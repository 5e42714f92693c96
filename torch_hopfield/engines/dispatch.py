"""Chooses the first engine in the table that accepts a plan, and runs it."""

import math
import warnings
from collections.abc import Hashable
from typing import Any

from torch import Tensor

from .._support.tracing import has_values
from ..errors import HopfieldWarning
from ..run.batched import BatchedTerm
from ..run.carry import Choice
from ..run.loop import Engine, FlatResult, run_engine
from ..run.past import HistoryEngine
from ..run.plan import Plan
from ..run.swaps import TemperingEngine
from ..run.update_orders import Sweep
from . import compiling, first_use, table

_NO_VALUES = "there are no values to work on"
_NO_GRADIENT = "it cannot be unrolled; use gradient='implicit' or 'straight-through'"

warned: set[str] = set()


def run_plan(plan: Plan, cue: Tensor) -> FlatResult:
    """Run on the fastest engine that can."""
    engine, plan, choice = _choose(plan, cue)
    if plan.swaps and not engine.swaps_itself:
        engine = TemperingEngine(engine, plan, cue)
    if plan.past or plan.carried:
        engine = HistoryEngine(engine, plan, cue)
    return run_engine(engine, plan, cue, choice)


def _choose(plan: Plan, cue: Tensor) -> tuple[Engine, Plan, Choice]:
    """The first engine that starts, and the plan in the form in which it takes it."""
    declined: dict[str, str] = {}
    waiting, broken = None, False
    for entry, reason, job in _verdicts(plan, cue):
        if reason is None and entry.backend == "numba":
            # Were a slower kernel to stand in, the better one would never be compiled.
            reason = waiting = waiting or compiling.why_not_compiled(*job)
        if reason is None and entry.backend == "torch":
            if plan.backend not in ("auto", "torch") and not (waiting or broken):
                _refuse_backend(plan, declined)
            return entry.start(plan, cue), plan, _choice("portable", entry, declined)
        if reason is None:
            plain = plan if entry.differentiates else plan.with_plain_numbers()
            if entry.backend == "triton":
                name, started = "triton", first_use.start_checked(entry, plain, cue)
                broken = entry.name in first_use.faults
            else:
                name, started = entry.name, entry.start(plain, cue)
            if not isinstance(started, str):
                if entry.backend == "numba" and plan.backend == "auto" and not cue.is_cpu:
                    _warn_of_copy(plan)
                return started, plain, _choice(name, entry, declined)
            reason = started
        declined[entry.name] = reason
    raise RuntimeError(f"no engine in the table accepts this run: {declined}")


def _choice(name: str, entry: table.Entry, declined: dict[str, str]) -> Choice:
    choice = Choice(name, declined)
    choice._variant = entry.name
    return choice


def _verdicts(plan: Plan, cue: Tensor) -> list[tuple[table.Entry, str | None, Any]]:
    """Each engine down to the first portable one that accepts, with its reason and its `_job`."""
    if plan.cache and plan.cache.get("engines") is table.ENGINES:
        return plan.cache["verdicts"]
    verdicts = []
    unfit, readable = table.needs_python(plan), has_values(cue) and cue.shape[0] > 0
    for entry in table.ENGINES:
        compiled = entry.backend != "torch"
        if compiled and plan.backend not in ("auto", entry.backend):
            reason: str | None = f"backend={plan.backend!r}"
        elif plan.differentiable and not entry.differentiates:
            reason = _NO_GRADIENT
        elif compiled and (
            unfit or not (readable or (entry.capturable and table.is_captured(cue)))
        ):
            reason = unfit or _NO_VALUES
        else:
            reason = entry.declines(plan, cue)
        verdicts.append((entry, reason, _job(entry, plan, cue) if compiled and not reason else ()))
        if not (compiled or reason):
            break
    if plan.cache is not None:
        plan.cache.update(verdicts=verdicts, engines=table.ENGINES)
    return verdicts


def _refuse_backend(plan: Plan, declined: dict[str, str]) -> None:
    """Raise because no kernel of the chosen back end runs, unless there was nothing to run."""
    reasons = {e.name: declined[e.name] for e in table.ENGINES if e.backend == plan.backend}
    # A subclass's own step passes the back end on to the step that it overrides.
    passed_on = getattr(plan.update_order, "inner", None) is not None
    if not passed_on and _NO_VALUES not in reasons.values():
        listed = "; ".join(f"{name}: {reason}" for name, reason in reasons.items())
        raise ValueError(
            f"backend={plan.backend!r} cannot take this run ({listed}); use backend='auto'"
        )


def _job(entry: table.Entry, plan: Plan, cue: Tensor) -> tuple[Hashable, float]:
    """The kind of kernel that the run needs, and the seconds that it would take without."""
    kinds = [term.kernel_kind for term in plan.terms] + ["sites"] * plan.rules.has_sites
    kind = entry.name, bool(plan.swaps), cue.dtype, plan.rules.levels, *kinds
    return kind, _portable_seconds(plan, cue) if plan.backend == "auto" else math.inf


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
    if not plan.update_order.shared:
        return steps * step * size
    # Each visit updates the fields of a block of neurons, from the weights of the sample's network.
    networks = any(isinstance(term, BatchedTerm) for term in plan.terms)
    visit = 5e-5 + samples * (5e-7 if networks else 2e-8)
    return steps * (step + size * visit * (4 if plan.differentiable else 1))


def _warn_of_copy(plan: Plan) -> None:
    """Say once why a run leaves its accelerator, if the GPU kernel would not have taken it."""
    reason = _NO_GRADIENT if plan.differentiable else table.why_no_gpu_sweeps(plan)
    if reason and reason not in warned:
        warned.add(reason)
        warnings.warn(
            f"this Asynchronous run takes the CPU, on a copy, since the GPU kernel declines it: "
            f"{reason}. Synchronous and Blocks stay on the device. Pass backend='numba' or 'torch' "
            "to Asynchronous to choose without this warning",
            HopfieldWarning,
            stacklevel=2,
        )

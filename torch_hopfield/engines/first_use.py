"""The check of a GPU kernel at its first use: a small run must equal the portable engine's.

A kernel that differs, or that does not compile, warns once and is not used again.
"""

import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from .._support.tracing import is_capturing
from ..errors import HopfieldWarning
from ..run.activations import Kind
from ..run.carry import Choice
from ..run.loop import Engine, run_engine
from ..run.neuron_updates import Described
from ..run.plan import Plan, plan_for
from ..run.responses import Response, Tie
from ..run.temperatures import TemperatureSchedule
from ..run.terms import DenseTerm, FunctionTerm, LowRankTerm, SparseTerm, Term
from ..run.update_orders import Integrator, Sweep, UpdateOrder
from .portable.steps import StepEngine
from .portable.sweeps import SweepEngine
from .table import Entry

SAMPLES, SIZE, TOLERANCE = 2, 12, 1e-4
HOST = torch.device("cpu")
SPINS = Response(int(Kind.LEVELS), (-1.0, 1.0), (0.0,), int(Tie.KEEP))

# The kinds of run that have passed, and for each kernel that has failed, the reason.
passed: set[Any] = set()
faults: dict[str, str] = {}


def start_checked(entry: Entry, plan: Plan, cue: Tensor) -> Engine | str:
    """The engine, or why it cannot run."""
    order, insisted = plan.update_order, plan.backend == "triton"
    if entry.name in faults:
        return faults[entry.name]
    if not (insisted or isinstance(order, Sweep) or find_spec("triton")):
        return "Triton is not installed"
    # Whether the neurons are discrete, and whether to differentiate. The backward kernel is the
    # same for all neurons, and is checked with graded ones.
    cases = [(True, False)] if plan.rules.discrete else []
    if plan.differentiable or not cases:
        cases.append((False, plan.differentiable))
    for case in cases:
        if (kind := (entry.name, cue.device, getattr(order, "form", None), case)) in passed:
            continue
        if is_capturing(cue.device):
            return "its kernel must be checked by an ordinary call, before the capture"
        # In a thread of its own, the check meets no mode, hook or autocast of the caller's.
        with ThreadPoolExecutor(1) as pool:
            fault = _fault_of(pool.submit(_difference, entry, order, *case, cue.device).result)
        if fault:
            return _give_up(entry, fault)
        passed.add(kind)
    if insisted:
        return entry.start(plan, cue)
    started: list[Any] = []
    fault = _fault_of(lambda: started.append(entry.start(plan, cue)))
    return _give_up(entry, fault) if fault else started[0]


def _fault_of(work: Callable[[], str | None]) -> str | None:
    try:
        return work()
    except Exception as error:  # a missing package, compiler or driver each raise their own
        if "out of memory" in str(error):
            raise
        return f"is unavailable ({error!r}). It needs the 'cuda' extra and a C compiler"


def _give_up(entry: Entry, fault: str) -> str:
    faults[entry.name] = f"its kernel {fault}"
    warnings.warn(
        f"the GPU kernel {entry.name!r} {fault}. From now on its runs take the portable engine, or "
        "a CPU kernel. Pass backend='torch' to the dynamics to choose the first without this "
        "warning, and see `python -m benchmarks.gpu` for more",
        HopfieldWarning,
        stacklevel=3,
    )
    return faults[entry.name]


def _difference(
    entry: Entry, like: UpdateOrder, discrete: bool, backward: bool, device: torch.device
) -> str | None:
    order: UpdateOrder = Sweep("random") if isinstance(like, Sweep) else like
    order = Integrator(0.5, like.form, "euler") if isinstance(like, Integrator) else order
    portable = SweepEngine if isinstance(order, Sweep) else StepEngine
    # The autograd thread of a GPU may be the caller, which waits for this check.
    with torch.autograd.set_multithreading_enabled(False):
        found, expected = (
            _small_run(start, order, discrete, backward, place)
            for start, place in ((entry.start, device), (portable, HOST))
        )
    # An engine that declines so small a run declines the caller's too.
    for own, right in zip(found, expected, strict=False):
        if not torch.allclose(own.cpu(), right, rtol=TOLERANCE, atol=TOLERANCE):
            return "gave another result than the portable engine in a small test run"
    return None


def _small_run(
    start: Callable[[Plan, Tensor], Any],
    order: UpdateOrder,
    discrete: bool,
    backward: bool,
    device: torch.device,
) -> list[Tensor]:
    """The results of a run with each kind of term, with ties, a clamp and perhaps noise."""
    generator = torch.Generator().manual_seed(0)

    def integers(*shape: int) -> Tensor:
        drawn = torch.randint(-1, 2, shape, generator=generator, device=HOST)
        return drawn.to(device, torch.float32)

    cue, drive = (integers(SAMPLES, SIZE).div(2).requires_grad_(backward) for _ in range(2))
    terms = [term.scaled(0.25) for term in _terms(integers, isinstance(order, Sweep))]
    temperatures = (0.5, 0.0, 0.0) if discrete else (0.0,)
    plan = plan_for(
        terms,
        Described((SPINS if discrete else Response(int(Kind.TANH)),), None),  # type: ignore[arg-type]
        drive=drive,
        clamp=integers(1, SIZE) > 0,
        update_order=order,
        temperatures=TemperatureSchedule(temperatures, 3),
        stop_early=False,
        seed=1,
        differentiable=backward,
    )
    if isinstance(engine := start(plan, cue), str):
        return []
    result = run_engine(engine, plan, cue, Choice("", {}))
    loss = (result.state * integers(SAMPLES, SIZE)).sum()
    gradients = torch.autograd.grad(loss, [cue, drive]) if backward else ()
    return [result.state.detach(), result.period, result.steps, *gradients]


def _terms(integers: Callable[..., Tensor], lowered: bool) -> list[Term]:
    weight, post, pre = integers(SIZE, SIZE), integers(3, SIZE), integers(3, SIZE)
    rows = torch.arange(SIZE, device=weight.device)
    links = SparseTerm(rows, rows.roll(1), torch.ones_like(weight[0]))
    shift = links if lowered else FunctionTerm(links.product, lambda: links, SIZE)
    return [DenseTerm(weight), LowRankTerm(post, pre, 4.0, True), shift]

"""The engines, best first, and what each accepts. Reading this table imports none of them."""

import os
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..run.hidden import HiddenTerm
from ..run.plan import Plan
from ..run.schedules import Grouped, Integrator, Simultaneous, Sweep
from ..run.terms import DenseTerm, FunctionTerm, LowRankTerm, SparseTerm, Term

# A kernel for 32 samples at once takes as long for one. From these sizes on, it wins.
LEAST_FOR_LANES = 6
LEAST_FOR_TILES = 16
# Beyond these sizes the data outgrow the processor's caches, and torch's products are faster.
MOST_TILED_NEURONS = 1 << 16
MOST_TILED_WEIGHTS = 1 << 22
# A visit on an accelerator takes as long in launches as the CPU takes for so many multiply-adds.
LAUNCHES = 1 << 20


class Entry(NamedTuple):
    """`declines` gives the reason, or None if it accepts. `path` leads to the engine's class."""

    name: str
    backend: str
    declines: Callable[[Plan, Tensor], str | None]
    path: str


def needs_python(plan: Plan) -> str | None:
    """Why no kernel can take this run, on any device."""
    if plan.differentiable:
        return "a kernel cannot be unrolled; use gradient='implicit'"
    if plan.rules.responses is None or plan.descent is not None:
        return "it runs built-in neurons only, and FastNeurons only on two-level ones"
    return None if all(map(_is_known, plan.terms)) else "it runs built-in couplings only"


def _is_known(term: Term) -> bool:
    if isinstance(term, HiddenTerm):
        return term.form is not None
    if isinstance(term, FunctionTerm):
        return term.lower is not None
    return isinstance(term, DenseTerm | SparseTerm | LowRankTerm)


def _has_fast_neurons(plan: Plan) -> bool:
    return any(isinstance(term, HiddenTerm) for term in plan.terms)


def _partly_cold(plan: Plan) -> bool:
    return plan.temperatures.samples is not None and not plan.temperatures.samples.all()


def _triton(plan: Plan, cue: Tensor) -> str | None:
    interpreted = plan.backend == "triton" and os.environ.get("TRITON_INTERPRET") == "1"
    if not (cue.is_cuda or interpreted):
        return "it needs CUDA tensors"
    if not isinstance(plan.schedule, Sweep):
        return "it runs Asynchronous only"
    return "it does not run FastNeurons" if _has_fast_neurons(plan) else None


def _visits(plan: Plan, cue: Tensor) -> str | None:
    if not isinstance(plan.schedule, Sweep | Grouped):
        return "it runs Asynchronous and Blocks only"
    if cue.is_cpu:
        return None
    if isinstance(plan.schedule, Grouped):
        return "the device moves a whole group at once"
    if cue.shape[0] * plan.work(cue.shape[1]) > LAUNCHES * cue.shape[1]:
        return "the device is faster for this batch than the CPU is on a copy"
    return None


def _lanes(plan: Plan, cue: Tensor) -> str | None:
    if cue.shape[0] < LEAST_FOR_LANES:
        return f"it needs {LEAST_FOR_LANES} samples or more"
    if reason := _visits(plan, cue):
        return reason
    if plan.swaps:
        return "it does not swap temperatures"
    # Dense couplings gain more from cached fields, which only a flip has to update.
    if len(plan.terms) > 1 or not isinstance(plan.terms[0], LowRankTerm | SparseTerm):
        return "it needs a single Hebbian or sparse term"
    if plan.rules.levels != 2 or _partly_cold(plan):
        return "it needs two-level neurons, and all samples hot or all cold"
    shared = not isinstance(plan.schedule, Sweep) or plan.schedule.shared
    return None if shared else "it needs one order for all samples"


def _steps(plan: Plan, cue: Tensor) -> str | None:
    schedule = plan.schedule
    euler = isinstance(schedule, Integrator) and schedule.method == "euler"
    if not (euler or isinstance(schedule, Simultaneous | Grouped)):
        return "it runs Synchronous, Blocks and Euler steps only"
    if not cue.is_cpu:
        return "it needs CPU tensors"
    if plan.swaps:
        return "it does not swap temperatures"
    if (levels := plan.rules.levels) is None or plan.rules.random or _has_fast_neurons(plan):
        return "it runs neither Mixed neurons, random ties nor FastNeurons"
    if levels != 2 and (plan.temperatures.first_zero > 0 or cue.dtype != torch.float32):
        return "heat and double precision need two-level neurons"
    return None


def suits_a_batch(plan: Plan, cue: Tensor) -> bool:
    """Whether an engine with a sample in each lane accepts the run."""
    return any(e.name in ("tiles", "lanes") and not e.declines(plan, cue) for e in ENGINES)


def _strips(plan: Plan, cue: Tensor) -> str | None:
    """With a batch, it goes on to decline all but lattices and low-rank terms of integers."""
    if reason := _steps(plan, cue):
        return reason
    matrices = [term for term in plan.terms if isinstance(term, DenseTerm | LowRankTerm)]
    if matrices and isinstance(plan.schedule, Grouped):
        return "for Blocks it needs sparse terms"
    real = not plan.rules.discrete or any(isinstance(term, DenseTerm) for term in matrices)
    return "the batch fills the lanes" if real and suits_a_batch(plan, cue) else None


def _tiles(plan: Plan, cue: Tensor) -> str | None:
    if reason := _steps(plan, cue):
        return reason
    if isinstance(plan.schedule, Grouped) or _partly_cold(plan):
        return "it runs neither Blocks nor hot samples beside cold ones"
    matrices = any(isinstance(term, DenseTerm | LowRankTerm) for term in plan.terms)
    if cue.shape[0] < (least := LEAST_FOR_TILES if matrices else LEAST_FOR_LANES):
        return f"it needs {least} samples or more"
    if cue.shape[1] > MOST_TILED_NEURONS or plan.work(cue.shape[1]) > MOST_TILED_WEIGHTS:
        return "torch's products are faster at this size"
    return None


ENGINES = (
    Entry("triton", "triton", _triton, "cuda.engine.TritonEngine"),
    Entry("strips", "numba", _strips, "cpu.steps.engine.StripEngine"),
    Entry("tiles", "numba", _tiles, "cpu.steps.engine.TileEngine"),
    Entry("lanes", "numba", _lanes, "cpu.lanes.engine.LaneEngine"),
    Entry("visits", "numba", _visits, "cpu.visits.engine.VisitEngine"),
    Entry("portable", "torch", lambda plan, cue: None, "portable.engine.start"),
)
BACKENDS = ("auto", "torch", "numba", "triton")

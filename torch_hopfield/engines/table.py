"""The engines, best first, and what each accepts. Reading this table imports none of them."""

import os
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..run.hidden import HiddenTerm
from ..run.schedules import Grouped, Integrator, Simultaneous, Sweep
from ..run.system import System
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
    declines: Callable[[System, Tensor], str | None]
    path: str


def needs_python(system: System) -> str | None:
    """Why no kernel can take this run, on any device."""
    if system.differentiable:
        return "a kernel cannot be unrolled; use gradient='implicit'"
    if system.rules.responses is None or system.decider is not None:
        return "it runs built-in neurons only, and FastNeurons only on two-level ones"
    return None if all(map(_is_known, system.terms)) else "it runs built-in couplings only"


def _is_known(term: Term) -> bool:
    if isinstance(term, HiddenTerm):
        return term.form is not None
    if isinstance(term, FunctionTerm):
        return term.lower is not None
    return isinstance(term, DenseTerm | SparseTerm | LowRankTerm)


def _has_fast_neurons(system: System) -> bool:
    return any(isinstance(term, HiddenTerm) for term in system.terms)


def _partly_cold(system: System) -> bool:
    return system.heat.samples is not None and not system.heat.samples.all()


def work_of(system: System, cue: Tensor) -> int:
    """The multiply-adds in one sample's field."""
    return sum(term.entries_for(cue.shape[1]) for term in system.terms)


def _triton(system: System, cue: Tensor) -> str | None:
    interpreted = system.backend == "triton" and os.environ.get("TRITON_INTERPRET") == "1"
    if not (cue.is_cuda or interpreted):
        return "it needs CUDA tensors"
    if not isinstance(system.schedule, Sweep):
        return "it runs Asynchronous only"
    return "it does not run FastNeurons" if _has_fast_neurons(system) else None


def _visits(system: System, cue: Tensor) -> str | None:
    if not isinstance(system.schedule, Sweep | Grouped):
        return "it runs Asynchronous and Blocks only"
    if cue.is_cpu:
        return None
    if isinstance(system.schedule, Grouped):
        return "the device moves a whole group at once"
    if cue.shape[0] * work_of(system, cue) > LAUNCHES * cue.shape[1]:
        return "the device is faster for this batch than the CPU is on a copy"
    return None


def _lanes(system: System, cue: Tensor) -> str | None:
    if cue.shape[0] < LEAST_FOR_LANES:
        return f"it needs {LEAST_FOR_LANES} samples or more"
    if reason := _visits(system, cue):
        return reason
    if system.swaps:
        return "it does not swap temperatures"
    # Dense couplings gain more from cached fields, which only a flip has to update.
    if len(system.terms) > 1 or not isinstance(system.terms[0], LowRankTerm | SparseTerm):
        return "it needs a single Hebbian or sparse term"
    if system.rules.levels != 2 or _partly_cold(system):
        return "it needs two-level neurons, and all samples hot or all cold"
    shared = not isinstance(system.schedule, Sweep) or system.schedule.shared
    return None if shared else "it needs one order for all samples"


def _steps(system: System, cue: Tensor) -> str | None:
    schedule = system.schedule
    euler = isinstance(schedule, Integrator) and schedule.method == "euler"
    if not (euler or isinstance(schedule, Simultaneous | Grouped)):
        return "it runs Synchronous, Blocks and Euler steps only"
    if not cue.is_cpu:
        return "it needs CPU tensors"
    if system.swaps:
        return "it does not swap temperatures"
    if (levels := system.rules.levels) is None or system.rules.random or _has_fast_neurons(system):
        return "it runs neither Mixed neurons, random ties nor FastNeurons"
    if levels != 2 and (system.heat.first_zero > 0 or cue.dtype != torch.float32):
        return "heat and double precision need two-level neurons"
    return None


def suits_a_batch(system: System, cue: Tensor) -> bool:
    """Whether an engine with a sample in each lane accepts the run."""
    return any(e.name in ("tiles", "lanes") and not e.declines(system, cue) for e in ENGINES)


def _strips(system: System, cue: Tensor) -> str | None:
    """With a batch, it goes on to decline all but lattices and low-rank terms of integers."""
    if reason := _steps(system, cue):
        return reason
    matrices = [term for term in system.terms if isinstance(term, DenseTerm | LowRankTerm)]
    if matrices and isinstance(system.schedule, Grouped):
        return "for Blocks it needs sparse terms"
    real = not system.rules.discrete or any(isinstance(term, DenseTerm) for term in matrices)
    return "the batch fills the lanes" if real and suits_a_batch(system, cue) else None


def _tiles(system: System, cue: Tensor) -> str | None:
    if reason := _steps(system, cue):
        return reason
    if isinstance(system.schedule, Grouped) or _partly_cold(system):
        return "it runs neither Blocks nor hot samples beside cold ones"
    matrices = any(isinstance(term, DenseTerm | LowRankTerm) for term in system.terms)
    if cue.shape[0] < (least := LEAST_FOR_TILES if matrices else LEAST_FOR_LANES):
        return f"it needs {least} samples or more"
    if cue.shape[1] > MOST_TILED_NEURONS or work_of(system, cue) > MOST_TILED_WEIGHTS:
        return "torch's products are faster at this size"
    return None


ENGINES = (
    Entry("triton", "triton", _triton, "cuda.engine.TritonEngine"),
    Entry("strips", "numba", _strips, "cpu.steps.engine.StripEngine"),
    Entry("tiles", "numba", _tiles, "cpu.steps.engine.TileEngine"),
    Entry("lanes", "numba", _lanes, "cpu.lanes.engine.LaneEngine"),
    Entry("visits", "numba", _visits, "cpu.visits.engine.VisitEngine"),
    Entry("portable", "torch", lambda system, cue: None, "portable.engine.start"),
)
BACKENDS = ("auto", "torch", "numba", "triton")

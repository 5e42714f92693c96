"""The engines, best first: what each accepts, and how it takes each kind of term.

Reading these tables imports no engine.
"""

import os
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..run.plan import Plan
from ..run.terms import Term
from ..run.update_orders import Grouped, Integrator, Simultaneous, Sweep

# A kernel for 32 samples at once takes as long for one. From these sizes on, it wins.
LEAST_FOR_LANES = 6
LEAST_FOR_TILES = 16
# Beyond these sizes the data outgrow the processor's caches, and torch's products are faster.
MOST_TILED_NEURONS = 1 << 16
MOST_TILED_WEIGHTS = 1 << 22
# The CPU does this many multiply-adds in the time that an accelerator takes to launch one visit.
WORK_PER_LAUNCHED_VISIT = 1 << 20

# For each kind of term, the function that packs it for each kernel that takes it.
PACKERS = {
    "dense": {
        "triton": "cuda.packing.dense",
        "strips": "cpu.steps.packing.dense_for_strips",
        "tiles": "cpu.steps.packing.dense_for_tiles",
        "visits": "cpu.visits.packing.dense",
    },
    "low_rank": {
        "triton": "cuda.packing.low_rank",
        "strips": "cpu.steps.packing.low_rank_for_strips",
        "tiles": "cpu.steps.packing.low_rank_for_tiles",
        "lanes": "cpu.lanes.packing.low_rank",
        "visits": "cpu.visits.packing.low_rank",
    },
    "site_low_rank": {"visits": "cpu.visits.packing.site_low_rank"},
    "batched_site_low_rank": {},
    "sparse": {
        "triton": "cuda.packing.sparse",
        "strips": "cpu.steps.packing.sparse_for_strips",
        "tiles": "cpu.lanes.packing.sparse",
        "lanes": "cpu.lanes.packing.sparse",
        "visits": "cpu.visits.packing.sparse",
    },
    "batched_dense": {
        "strips": "cpu.steps.packing.batched_for_strips",
        "visits": "cpu.visits.packing.batched_dense",
    },
    "batched_low_rank": {
        "strips": "cpu.steps.packing.batched_for_strips",
        "visits": "cpu.visits.packing.batched_low_rank",
    },
    "hidden": {"visits": "cpu.visits.packing.hidden"},
}


class Entry(NamedTuple):
    """`declines` gives the reason, or None if it accepts.

    `path` leads to what starts the engine. That may still give a reason, once it sees the weights.
    """

    name: str
    backend: str
    declines: Callable[[Plan, Tensor], str | None]
    path: str


@cache
def load(path: str) -> Callable[..., Any]:
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"{__package__}.{module}"), name)


def packer(engine: str, term: Term) -> Callable[..., Any]:
    return load(PACKERS[term.kind][engine])


def needs_python(plan: Plan) -> str | None:
    """Why no kernel can take this run, on any device."""
    if plan.differentiable:
        return "a kernel cannot be unrolled; use gradient='implicit'"
    if plan.rules.responses is None or plan.descent is not None:
        return "it runs built-in neurons only, and FastNeurons only on two-level ones"
    known = all(term.kernel_kind for term in plan.terms)
    return None if known else "it runs built-in couplings only"


def _packs(engine: str, plan: Plan) -> bool:
    return all(engine in PACKERS[term.kernel_kind] for term in plan.terms)


def _has_matrices(plan: Plan) -> bool:
    return any(term.kind.endswith(("dense", "low_rank")) for term in plan.terms)


def _some_at_zero_temperature(plan: Plan) -> bool:
    return plan.temperatures.samples is not None and not plan.temperatures.samples.all()


def _triton(plan: Plan, cue: Tensor) -> str | None:
    interpreted = plan.backend == "triton" and os.environ.get("TRITON_INTERPRET") == "1"
    if not (cue.is_cuda or interpreted):
        return "it needs CUDA tensors"
    if not isinstance(plan.update_order, Sweep):
        return "it runs Asynchronous only"
    takes = _packs("triton", plan) and not plan.rules.has_sites
    return None if takes else "it runs neither FastNeurons, sites nor a batch of networks"


def _visits(plan: Plan, cue: Tensor) -> str | None:
    if not isinstance(plan.update_order, Sweep | Grouped):
        return "it runs Asynchronous and Blocks only"
    if not _packs("visits", plan):
        return "it runs no batch of Hebbian couplings between sites"
    if cue.is_cpu:
        return None
    if isinstance(plan.update_order, Grouped):
        return "the device moves a whole group at once"
    if cue.shape[0] * plan.work(cue.shape[1]) > WORK_PER_LAUNCHED_VISIT * cue.shape[1]:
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
    if len(plan.terms) > 1 or not _packs("lanes", plan):
        return "it needs a single Hebbian or sparse term"
    if plan.rules.levels != 2 or _some_at_zero_temperature(plan):
        return "it needs two-level neurons, and all samples above zero temperature or none"
    shared = not isinstance(plan.update_order, Sweep) or plan.update_order.shared
    return None if shared else "it needs one order for all samples"


def _steps(plan: Plan, cue: Tensor) -> str | None:
    update_order = plan.update_order
    euler = isinstance(update_order, Integrator) and update_order.method == "euler"
    if not (euler or isinstance(update_order, Simultaneous | Grouped)):
        return "it runs Synchronous, Blocks and Euler steps only"
    if not cue.is_cpu:
        return "it needs CPU tensors"
    if plan.swaps:
        return "it does not swap temperatures"
    if (levels := plan.rules.levels) is None or plan.rules.random or not _packs("strips", plan):
        return "it runs neither Mixed neurons, sites, random ties nor FastNeurons"
    if levels != 2 and (plan.temperatures.first_zero > 0 or cue.dtype != torch.float32):
        return "a positive temperature and double precision need two-level neurons"
    return None


def suits_a_batch(plan: Plan, cue: Tensor) -> bool:
    """Whether an engine with a sample in each lane accepts the run."""
    return any(e.name in ("tiles", "lanes") and not e.declines(plan, cue) for e in ENGINES)


def _strips(plan: Plan, cue: Tensor) -> str | None:
    """For a batch it takes only lattices and low-rank terms of integers, which its packers find."""
    if reason := _steps(plan, cue):
        return reason
    if isinstance(plan.update_order, Grouped) and _has_matrices(plan):
        return "for Blocks it needs sparse terms"
    real = not plan.rules.discrete or any(term.kind == "dense" for term in plan.terms)
    return "the batch fills the lanes" if real and suits_a_batch(plan, cue) else None


def _tiles(plan: Plan, cue: Tensor) -> str | None:
    if reason := _steps(plan, cue):
        return reason
    if isinstance(plan.update_order, Grouped) or _some_at_zero_temperature(plan):
        return "it runs neither Blocks nor a batch that is only partly at zero temperature"
    if not _packs("tiles", plan):
        return "its lanes share one network"
    matrices = _has_matrices(plan)
    if cue.shape[0] < (least := LEAST_FOR_TILES if matrices else LEAST_FOR_LANES):
        return f"it needs {least} samples or more"
    if cue.shape[1] > MOST_TILED_NEURONS or plan.work(cue.shape[1]) > MOST_TILED_WEIGHTS:
        return "torch's products are faster at this size"
    return None


ENGINES = (
    Entry("triton", "triton", _triton, "cuda.engine.TritonEngine"),
    Entry("strips", "numba", _strips, "cpu.steps.engine.start_strips"),
    Entry("tiles", "numba", _tiles, "cpu.steps.engine.TileEngine"),
    Entry("lanes", "numba", _lanes, "cpu.lanes.engine.LaneEngine"),
    Entry("visits", "numba", _visits, "cpu.visits.engine.VisitEngine"),
    Entry("portable", "torch", lambda plan, cue: None, "portable.engine.start"),
)
BACKENDS = ("auto", "torch", "numba", "triton")

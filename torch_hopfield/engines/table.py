"""The engines, best first: what each accepts, and how it takes each kind of term.

Reading these tables imports neither Numba nor Triton.
"""

import math
import os
from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._support.tracing import has_values, is_capturing, is_eager, is_fake, is_transformed
from ..run.batched import BatchedTerm
from ..run.loop import Engine, Recorder
from ..run.plan import Plan
from ..run.products import is_linear
from ..run.terms import FunctionTerm, Term
from ..run.update_orders import Grouped, Integrator, Simultaneous, Sweep
from .portable.gibbs import GibbsEngine
from .portable.linear_maps import factors_of, has_one_link_a_row, prefers_matrix
from .portable.recall import RecallEngine
from .portable.recurrence import RecurrenceEngine
from .portable.steps import StepEngine
from .portable.sweeps import SweepEngine
from .portable.two_level import TwoLevelEngine

# A kernel for 32 samples at once takes as long for one. From these sizes on, it wins.
LEAST_FOR_LANES = 6
LEAST_FOR_TILES = 16
# Beyond these sizes the data outgrow the processor's caches, and torch's products are faster.
MOST_TILED_NEURONS = 1 << 16
MOST_TILED_WEIGHTS = 1 << 22
# The CPU does this many multiply-adds in the time that an accelerator takes to launch one visit.
WORK_PER_LAUNCHED_VISIT = 1 << 20
# A multiprocessor of a GPU is estimated to do this many in the time of three launches, which a step
# of cuBLAS products takes. A neuron's update counts as several. `benchmarks.gpu` measures both.
MOST_MULTIPROCESSOR_WORK, MOST_INSISTED_WORK, WORK_PER_NEURON = 1 << 18, 1 << 20, 16
MOST_GPU_TERMS = 6
# An engine may hold all steps of a run up to this size, or up to that of its inputs.
MOST_KEPT_ENTRIES = 1 << 24

MOST_BRIEF_STEPS, MOST_BRIEF_WORK = 3, 1 << 22
# Up to this many, the CPU follows the links of a convolution faster than it convolves.
MOST_LISTED_LINKS = 1 << 19

_NOT_LINEAR = "it needs dense, Hebbian, sparse or local couplings of one network"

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
    """One engine.

    Attributes:
        backend: The `backend=` that selects it. Those of "torch" are the portable engines.
        differentiates: Whether it can give its steps a gradient.
        declines: Gives the reason why it cannot take a run, or None. The reason must follow from
            the structure of the call alone, since it is cached.
        start: Builds the engine. It may still give a reason instead, once it sees the weights.
        capturable: For a compiled engine, whether a CUDA graph can hold it.
    """

    name: str
    backend: str
    differentiates: bool
    declines: Callable[[Plan, Tensor], str | None]
    start: Callable[[Plan, Tensor], Any]
    capturable: bool = False


@cache
def load(path: str) -> Callable[..., Any]:
    module, _, name = path.rpartition(".")
    return getattr(import_module(f"{__package__}.{module}"), name)


def _lazy(path: str) -> Callable[[Plan, Tensor], Engine | str]:
    return lambda plan, cue: load(path)(plan, cue)


def packer(engine: str, term: Term) -> Callable[..., Any]:
    return load(PACKERS[term.kind][engine])


def needs_python(plan: Plan) -> str | None:
    """Why no kernel can take this run, on any device."""
    if plan.rules.responses is None or plan.descent is not None:
        return "it runs built-in neurons only, and FastNeurons only on two-level ones"
    known = all(term.kernel_kind for term in plan.terms)
    return None if known else "it runs built-in couplings only"


def _packs(engine: str, plan: Plan) -> bool:
    return all(engine in PACKERS[term.kernel_kind] for term in plan.terms)


def _has_matrices(plan: Plan) -> bool:
    return any(term.kind.endswith(("dense", "low_rank")) for term in plan.terms)


def _some_at_zero_temperature(plan: Plan) -> bool:
    return plan.temperatures.samples is not None and plan.temperatures.has_zero


def _lacks_a_gpu(plan: Plan, cue: Tensor) -> bool:
    interpreted = plan.backend == "triton" and os.environ.get("TRITON_INTERPRET") == "1"
    return not (cue.is_cuda or interpreted)


@cache
def multiprocessors(device: torch.device) -> int:
    on_gpu = device.type == "cuda"
    return torch.cuda.get_device_properties(device).multi_processor_count if on_gpu else 1


def why_no_gpu_sweeps(plan: Plan) -> str | None:
    if not isinstance(plan.update_order, Sweep):
        return "it runs Asynchronous only"
    takes = _packs("triton", plan) and not plan.rules.has_sites
    return None if takes else "it runs neither FastNeurons, sites nor a batch of networks"


def _triton(plan: Plan, cue: Tensor) -> str | None:
    return "it needs CUDA tensors" if _lacks_a_gpu(plan, cue) else why_no_gpu_sweeps(plan)


def _whole_run(plan: Plan, cue: Tensor) -> str | None:
    """Why no engine can take all steps at once, and attach their gradient afterwards."""
    if plan.past or plan.carried or plan.swaps:
        return "it runs neither delays, filters nor tempering"
    if not (plan.callback is None or isinstance(plan.callback, Recorder)):
        return "it cannot call back between steps"
    if not (has_values(cue) or is_captured(cue)) or is_transformed() or cue.shape[0] == 0:
        return "it needs values, outside any trace or transform"
    if plan.rules.levels == 2 and not (plan.neurons._hop_is_plain() and plan.tau == 1):
        return "it needs built-in neurons"
    return None


def is_captured(cue: Tensor) -> bool:
    return is_eager() and not is_fake(cue) and is_capturing(cue.device)


def _uploads_temperatures(plan: Plan, cue: Tensor) -> str | None:
    listed = len(plan.temperatures.values) > 1 and is_captured(cue)
    return "a CUDA graph cannot hold the copy of its temperatures" if listed else None


def _triton_steps(plan: Plan, cue: Tensor) -> str | None:
    """No reason depends on the gradient, so that a checkpointed run is the same both times."""
    (batch, size), order, schedule = cue.shape, plan.update_order, plan.temperatures
    if _lacks_a_gpu(plan, cue):
        return "it needs CUDA tensors"
    if not (_is_euler(order) or isinstance(order, Simultaneous)):
        return "it runs Synchronous and Euler steps only"
    if plan.rules.levels not in (0, 2):
        return "it needs graded or two-level neurons that are all alike"
    if not all(t.kind in ("dense", "low_rank") or has_one_link_a_row(t, size) for t in plan.terms):
        return "it needs Dense, Hebbian, LowRank or Transformation couplings of one network"
    if len(plan.terms) > MOST_GPU_TERMS:
        return f"more than {MOST_GPU_TERMS} terms would spill its registers"
    if reason := _whole_run(plan, cue) or _uploads_temperatures(plan, cue):
        return reason
    if plan.noisy and _is_euler(order) and (reason := _langevin(plan, cue)):
        return reason
    work = plan.work(size) + WORK_PER_NEURON * size
    if plan.backend == "triton":
        return "cuBLAS's products are faster at this size" if work > MOST_INSISTED_WORK else None
    if math.ceil(batch / multiprocessors(cue.device)) * work > MOST_MULTIPROCESSOR_WORK:
        return "cuBLAS's products are faster at this size"
    return "so few steps take few launches anyway" if schedule.steps <= MOST_BRIEF_STEPS else None


def _langevin(plan: Plan, cue: Tensor) -> str | None:
    schedule, rate_form = plan.temperatures, getattr(plan.update_order, "form", None) == "rate"
    if 0 in schedule.values[: schedule.first_zero]:
        return "its noise cannot pause"
    if rate_form and schedule.trained is not None and not schedule.unread:
        return "it trains a temperature in potential form only"
    return None if _may_keep_steps(plan, cue) else "the noise of all steps would be too large"


def _may_keep_steps(plan: Plan, cue: Tensor) -> bool:
    entries = plan.temperatures.steps * cue.numel()
    return entries <= max(MOST_KEPT_ENTRIES, 0 if plan.inputs is None else plan.inputs.numel())


def _two_level(plan: Plan, cue: Tensor) -> str | None:
    if cue.is_cpu:
        return "it saves launches, which only an accelerator makes"
    if not (isinstance(plan.update_order, Simultaneous) and plan.rules.levels == 2):
        return "it runs Synchronous steps of two-level neurons only"
    if plan.first_stop < plan.temperatures.steps - 1:
        return "it needs a run of fixed length"
    if plan.rules.responses and plan.rules.responses[0].thresholds != (0,):
        return "it needs a threshold of zero"
    if not _may_keep_steps(plan, cue):
        return "it keeps every step, and these would be too large"
    reason = _whole_run(plan, cue) or _uploads_temperatures(plan, cue)
    return reason or _without_transposes(plan, cue)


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


def _is_linear(plan: Plan) -> bool:
    return all(term.kernel_kind in ("dense", "low_rank", "sparse") for term in plan.terms)


def _is_brief(plan: Plan, cue: Tensor) -> bool:
    """Whether a run is a few small steps, for which setting up is most of the time."""
    steps, work = plan.temperatures.steps, cue.shape[0] * plan.work(cue.shape[1])
    return steps <= MOST_BRIEF_STEPS and steps * work <= MOST_BRIEF_WORK


def _stepwise(plan: Plan, cue: Tensor) -> str | None:
    if not (plan.stepwise and plan.differentiable and isinstance(plan.update_order, Sweep)):
        return "it runs Asynchronous with a stepwise gradient only"
    trained_gain = any(isinstance(each.gain, Tensor) for each in plan.rules.responses or ())
    if plan.rules.has_sites or trained_gain or not plan.neurons._hop_is_plain():
        return "it needs single built-in neurons without a trained gain"
    if is_transformed():
        return "it has no forward mode"
    return _visits(plan, cue) if _is_linear(plan) else _NOT_LINEAR


def _is_euler(order: Any) -> bool:
    return isinstance(order, Integrator) and order.method == "euler"


def _step_kernel(plan: Plan, cue: Tensor) -> str | None:
    if not (_is_euler(plan.update_order) or isinstance(plan.update_order, Simultaneous | Grouped)):
        return "it runs Synchronous, Blocks and Euler steps only"
    if not cue.is_cpu:
        return "it needs CPU tensors"
    if plan.swaps:
        return "it does not swap temperatures"
    if getattr(plan.update_order, "forgets", False):
        return "it keeps the potentials from step to step"
    if (levels := plan.rules.levels) is None or plan.rules.random or not _packs("strips", plan):
        return "it runs neither Mixed neurons, sites, random ties nor FastNeurons"
    if levels != 2 and (plan.temperatures.first_zero > 0 or cue.dtype != torch.float32):
        return "a positive temperature and double precision need two-level neurons"
    if plan.backend == "auto" and not _recurrence(plan, cue):
        return "packing the weights would take longer than so few steps"
    return None


def suits_a_batch(plan: Plan, cue: Tensor) -> bool:
    """Whether an engine with a sample in each lane accepts the run."""
    return any(e.name in ("tiles", "lanes") and not e.declines(plan, cue) for e in ENGINES)


def _strips(plan: Plan, cue: Tensor) -> str | None:
    """For a batch it takes only lattices and low-rank terms of integers, which its packers find."""
    if reason := _step_kernel(plan, cue):
        return reason
    if isinstance(plan.update_order, Grouped) and _has_matrices(plan):
        return "for Blocks it needs sparse terms"
    real = not plan.rules.discrete or any(term.kind == "dense" for term in plan.terms)
    return "the batch fills the lanes" if real and suits_a_batch(plan, cue) else None


def _tiles(plan: Plan, cue: Tensor) -> str | None:
    if reason := _step_kernel(plan, cue):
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


def _gibbs(plan: Plan, cue: Tensor) -> str | None:
    layered = isinstance(plan.update_order, Grouped) and plan.update_order.layers
    if not (plan.unchecked and layered and len(plan.terms) == 1) or plan.past or plan.carried:
        return "it only draws the samples of contrastive divergence on Layered couplings"
    integers = plan.rules.levels == 2 and plan.rules.max_activity < math.inf
    return None if integers else "it needs neurons with two integer levels"


def _recurrence(plan: Plan, cue: Tensor) -> str | None:
    order = plan.update_order
    if not (_is_euler(order) or isinstance(order, Simultaneous)):
        return "it runs Synchronous and Euler steps only"
    if plan.rules.levels != 0 or plan.noisy:
        return "it needs built-in graded neurons, and no noise"
    if not (plan.differentiable or _is_brief(plan, cue)):
        return "it keeps every step, which only a gradient needs"
    return _whole_run(plan, cue) or _without_transposes(plan, cue)


def _without_transposes(plan: Plan, cue: Tensor) -> str | None:
    """Why a written-out backward pass does not suit these couplings."""
    if not all(map(is_linear, plan.terms)):
        return _NOT_LINEAR
    size = cue.shape[1]
    functions = [t for t in factors_of(plan.terms) if isinstance(t, FunctionTerm) and not t.gathers]
    links = max([0, *(term.entries_for(size) for term in functions)])
    if links > max(size, MOST_LISTED_LINKS if cue.is_cpu else 0):
        convolves = cue.is_cpu or not prefers_matrix(plan.terms, cue, plan.temperatures.steps)
        return "a convolution is faster for these couplings" if convolves else None
    return None


def _recall(plan: Plan, cue: Tensor) -> str | None:
    if not (plan.finds_cycles and plan.first_stop == 0 and plan.rules.levels == 2):
        return "it runs deterministic Synchronous recall by two-level neurons only"
    # In a batch of networks a sample's row selects its network, so no row can be dropped.
    if not all(term.kernel_kind and not isinstance(term, BatchedTerm) for term in plan.terms):
        return "it needs built-in couplings of one network"
    return None if cue.is_cpu and has_values(cue) else "it needs values on the CPU"


def _sweeps(plan: Plan, cue: Tensor) -> str | None:
    return None if isinstance(plan.update_order, Sweep) else "it runs Asynchronous only"


def _steps(plan: Plan, cue: Tensor) -> str | None:
    return "it does not run Asynchronous" if isinstance(plan.update_order, Sweep) else None


ENGINES = (
    Entry("triton", "triton", False, _triton, _lazy("cuda.engine.TritonEngine")),
    Entry("triton_steps", "triton", True, _triton_steps, _lazy("cuda.step_engine.start"), True),
    Entry("strips", "numba", False, _strips, _lazy("cpu.steps.engine.start_strips")),
    Entry("tiles", "numba", False, _tiles, _lazy("cpu.steps.engine.TileEngine")),
    Entry("lanes", "numba", False, _lanes, _lazy("cpu.lanes.engine.LaneEngine")),
    Entry("visits", "numba", False, _visits, _lazy("cpu.visits.engine.VisitEngine")),
    Entry("stepwise", "numba", True, _stepwise, _lazy("cpu.visits.stepwise.StepwiseEngine")),
    Entry("gibbs", "torch", False, _gibbs, GibbsEngine),
    Entry("recurrence", "torch", True, _recurrence, RecurrenceEngine),
    Entry("two_level", "torch", True, _two_level, TwoLevelEngine),
    Entry("recall", "torch", False, _recall, RecallEngine),
    # Between them, these two accept every run.
    Entry("sweeps", "torch", True, _sweeps, SweepEngine),
    Entry("steps", "torch", True, _steps, StepEngine),
)
BACKENDS = ("auto", "torch", "numba", "triton")

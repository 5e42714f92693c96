"""The GPU engine for Synchronous and Euler steps: one launch forward, and one backward."""

import math
import struct
from collections.abc import Sequence
from typing import Any

import torch
import triton
from torch import Tensor

from ...run import noise
from ...run.activations import ACTIVATIONS, require_implemented
from ...run.loop import Span
from ...run.plan import Plan
from ..portable.backprop import Recurrence
from ..portable.linear_maps import (
    Factors,
    MapSum,
    Matrix,
    TieKeepingSum,
    maps_of,
    tie_keeping_sum,
    times,
)
from ..portable.whole_run import WholeRunEngine, at_steps
from ..table import multiprocessors
from . import products, steps
from .decisions import IMPLEMENTED
from .launching import is_interpreted, launch, why_it_cannot_run

# The most samples and neurons that a program holds at once, and the multiply-adds in a tile. The
# interpreter has no registers to run out of, and takes as long for a small tile as for a large one.
GPU_LIMITS, INTERPRETER_LIMITS = (4, 256, 4096), (64, 1024, 1 << 20)
WARPS = 8
# If keeping all steps of a run that may stop would take more entries, it first finds its length.
MOST_GUESSED_ENTRIES = 1 << 24
# A step reads two states, and writes a third.
LEAST_SLOTS = 3


def start(plan: Plan, cue: Tensor) -> "TritonStepEngine | str":
    if tuple(map(int, triton.__version__.split(".")[:2])) < (3, 3):
        return "it needs Triton 3.3"
    engine = TritonStepEngine(plan, cue)
    return why_it_cannot_run(steps.forward, cue.device, engine.arguments) or engine


class TritonStepEngine(WholeRunEngine):
    """`arguments` are the forward kernel's. Nothing random is drawn before the run advances."""

    def __init__(self, plan: Plan, cue: Tensor) -> None:
        kinds = [response.kind for response in plan.rules.responses or ()]
        require_implemented(kinds, IMPLEMENTED, "the Triton kernel")
        super().__init__(plan, cue)
        self.recurrence = self.recurrence._replace(kernel=_backwards)
        self._cue, self._total = cue.detach(), plan.temperatures.steps
        self._keeps_steps = plan.differentiable or plan.callback is not None
        self.status, self.steps = cue.new_empty(2, len(cue), dtype=torch.long)
        self._longest: int | None = None if self.stops_early else self._total
        self.arguments = self._lasting_arguments()

    def couplings_for(self, cue: Tensor) -> MapSum:
        needed = self.plan.differentiable or not self._keeps_ties
        return MapSum(maps_of(self.plan.terms, cue.shape[1], self.scale) if needed else [])

    @property
    def previous(self) -> Tensor:
        if self.recurrence.form != "synchronous":
            return self.state
        return self._at(self.arguments["states"], (self.steps - 1).clamp(min=0))

    def longest(self) -> int:
        self._longest = super().longest() if self._longest is None else self._longest
        return self._longest

    def advance(self, span: Span) -> None:
        if self.plan.noisy:
            self._draw_noise()
        small = self._total * self._cue.numel() <= MOST_GUESSED_ENTRIES
        if self._keeps_steps and (small or not self.stops_early):
            self._launch(self._total + 1)
        else:
            self._launch(LEAST_SLOTS)
            if self._keeps_steps:
                self._launch(max(LEAST_SLOTS, self.longest() + 2))
        self.ends = self.steps if self.stops_early else self.ends

    def outputs(self) -> tuple[Tensor, Tensor, Tensor]:
        states, others = self.arguments["states"], self.arguments["others"]
        form, count = self.recurrence.form, self._total
        if not self._keeps_steps:
            state = self._at(states, self.ends)
            return state, state, self._at(others, self.ends) if form == "potential" else state
        count = self.longest()
        others = None if others is None else others[: count + (form == "potential")]
        states = states[: count + 1]
        if self.plan.differentiable and others is not None and self.arguments["kicks"] is not None:
            self.recurrence = self.recurrence._replace(unconfined=self._unconfined(states, others))
        return self.with_gradient(states, others)

    @property
    def _keeps_ties(self) -> bool:
        return self.plan.rules.discrete and self.plan.temperatures.may_be_zero

    def _at(self, slots: Tensor, ends: Tensor | None) -> Tensor:
        if ends is None:
            return slots[self._total % len(slots)].clone()
        return at_steps(slots, ends % len(slots))

    @torch.no_grad()
    def _lasting_arguments(self) -> dict[str, Any]:
        plan, cue, recurrence = self.plan, self._cue, self.recurrence
        response, form, schedule = recurrence.response, recurrence.form, plan.temperatures
        sums = TieKeepingSum([recurrence.couplings], None, cue.dtype)
        sums = tie_keeping_sum(plan, cue) if self._keeps_ties else sums
        low, high = response.levels or ACTIVATIONS[response.kind].limits
        # Tensors that come later stand in as the cue, since only their type matters until then.
        langevin = plan.noisy and not response.levels
        drive = cue if langevin and form == "potential" else self.sources[0]
        return {
            "states": cue,
            "others": None if form == "synchronous" else cue,
            "statuses": self.status,
            "steps": self.steps,
            "factors": sums.factors,
            "drives": _shared(drive),
            "temperatures": _shared(self.temperatures),
            "kicks": cue if langevin and form == "rate" else None,
            "seed": self.steps if plan.noisy and response.levels else None,
            "lengths": None if plan.lengths is None else plan.lengths.contiguous(),
            "total": self._total,
            "slots": LEAST_SLOTS,
            "first_step": plan.first_step,
            "first_zero": schedule.first_zero,
            "first_stop": plan.first_stop,
            "first_cycle": schedule.first_zero + 1 if plan.finds_cycles else self._total + 1,
            "tol": _bits(plan.tol),
            "low": _bits(low),
            "high": _bits(high),
            "threshold": _bits(sum(response.thresholds)),
            "KIND": int(response.kind),
            "TIE": int(response.tie),
            "FORGETS": self.forgets,
            "BOUNDED": form == "synchronous" and not self.unbounded,
            # Fused multiply-adds would round differently from the other engines, and move ties.
            "enable_fp_fusion": sums.factors is None,
            **_common_arguments(recurrence, sums.parts, cue, sums.dtype),
        }

    def _draw_noise(self) -> None:
        plan, cue, schedule = self.plan, self._cue, self.plan.temperatures
        if self.recurrence.response.levels:
            self.arguments["seed"] = _seed(plan, cue.device)
            return
        hot, dt = schedule.first_zero, self.recurrence.rate * plan.tau
        if cue.is_cpu:  # one step at a time, as the portable engine draws
            draws = [noise.draw(torch.randn, cue, plan.generator) for _ in range(hot)]
            normal = torch.stack(draws)
        else:
            normal = noise.draw(torch.randn, cue.new_empty(hot, *cue.shape), plan.generator)
        kicks = normal * (2 * dt * schedule.as_tensor(cue)[:hot]).sqrt()
        if self.recurrence.form == "rate":
            self.arguments["kicks"] = kicks.contiguous()
            return
        # Noise on a potential is one more input.
        kicks = times(torch.nn.functional.pad(kicks, (0, 0, 0, 0, 0, self._total - hot)), 1 / dt)
        drive, state, potential = self.sources
        drive = times(kicks, self.scale) if drive is None else drive + times(kicks, self.scale)
        self.sources, self.arguments["drives"] = (drive, state, potential), _shared(drive.detach())

    @torch.no_grad()
    def _launch(self, slots: int) -> None:
        cue, (_, state, potential), arguments = self._cue, self.sources, self.arguments
        # The steps that a sample does not take must be finite, since their gradient is zero.
        ragged = self._keeps_steps and (self.stops_early or self.ends is not None)
        new = cue.new_zeros if ragged else cue.new_empty
        arguments["slots"], arguments["states"] = slots, new(slots, *cue.shape)
        arguments["states"][0] = state
        if arguments["others"] is not None:
            arguments["others"] = new(slots, *cue.shape)
        if potential is not None:
            arguments["others"][0] = potential
        launch(steps.forward, math.ceil(len(cue) / arguments["SAMPLES"]), cue.device, arguments)

    @torch.no_grad()
    def _unconfined(self, states: Tensor, targets: Tensor) -> Tensor:
        kicks, (low, high) = self.arguments["kicks"], ACTIVATIONS[self.arguments["KIND"]].limits
        hot, inside = len(kicks), torch.ones_like(targets, dtype=torch.bool)
        moved = states[:hot].lerp(targets[:hot], self.recurrence.rate) + kicks
        inside[:hot] = (low <= moved) & (moved <= high)
        return inside if self.plan.clamp is None else inside | self.plan.clamp


def _backwards(
    recurrence: Recurrence, slopes: Tensor, gradients: Sequence[Tensor | None]
) -> tuple[Tensor, Tensor, Tensor | None] | None:
    """`backprop._backwards` in one launch, or None."""
    by_states, by_others, by_state, by_potential = gradients
    potential, like = recurrence.form == "potential", slopes[0]
    if by_others is not None and not potential:  # part of a second derivative
        return None
    arguments = {
        "slopes": slopes.contiguous(),
        "by_state": _copy_or_zeros(by_state, like),
        "by_potential": _copy_or_zeros(by_potential, like) if potential else None,
        "by_states": None if by_states is None else by_states.contiguous(),
        "by_potentials": None if by_others is None else by_others.contiguous(),
        "unconfined": recurrence.unconfined,
        "total": len(slopes),
        "enable_fp_fusion": True,
        **_common_arguments(recurrence, [recurrence.couplings], like, like.dtype, transposed=True),
    }
    if why_it_cannot_run(steps.backward, like.device, arguments):
        return None
    launch(steps.backward, math.ceil(len(like) / arguments["SAMPLES"]), like.device, arguments)
    return arguments["slopes"], arguments["by_state"], arguments["by_potential"]


def _common_arguments(
    recurrence: Recurrence,
    parts: Sequence[MapSum],
    like: Tensor,
    sum_type: torch.dtype,
    transposed: bool = False,
) -> dict[str, Any]:
    """The arguments that both kernels take, for states `like` these."""
    (batch, size), clamp, forms, rank = like.shape, recurrence.clamp, 0, 0
    maps: list[tuple[Any, ...]] = []
    for part in parts:
        for each in part.maps:
            form, packed = _packed(each, rank, transposed)
            forms |= (form | products.ENDS_PART.value * (each is part.maps[-1])) << 4 * len(maps)
            rank += len(each.weights[0]) if isinstance(each, Factors) else 0
            maps.append(packed)
    return {
        "overlaps": like.new_empty(batch, max(1, rank), dtype=sum_type),
        "maps": tuple(maps),
        "clamp": None if clamp is None else clamp.contiguous(),
        "clamp_stride": 0 if clamp is None or len(clamp) == 1 else size,
        "size": size,
        "batch": batch,
        "rank": rank,
        "rate": _bits(recurrence.rate),
        "FORM": steps.FORMS.index(recurrence.form),
        "MAP_FORMS": forms,
        "num_warps": WARPS,
        "num_stages": 1,
        # Without a stated limit, the assembler spills a few registers to fit more programs.
        "maxnreg": 255,
        **_tiling(like, sum_type),
    }


def _tiling(like: Tensor, sum_type: torch.dtype) -> dict[str, int]:
    """Samples share a program, and so the weights that it loads, only once the GPU is full."""
    (batch, size), round_up = like.shape, triton.next_power_of_2
    samples, block, tile = INTERPRETER_LIMITS if is_interpreted(steps.forward) else GPU_LIMITS
    samples = min(
        samples * 4 // like.itemsize, round_up(math.ceil(batch / multiprocessors(like.device)))
    )
    whole = max(products.RANK_BLOCK.value, round_up(size))
    tile = min(tile * 4 // sum_type.itemsize, samples * whole * whole)
    return {"SAMPLES": samples, "BLOCK": min(block, whole), "TILE": tile}


def _packed(linear: Any, rank: int, transposed: bool) -> tuple[int, tuple[Any, ...]]:
    """A map's form and tuple, as in `products`. `rank` counts the patterns of those before it."""
    weights = [weight.detach() for weight in linear.weights]
    if isinstance(linear, Matrix):
        weight = weights[0] if transposed else weights[0].T
        return products.MATRIX.value, (weight, *weight.stride())
    weights = [weight.contiguous() for weight in weights]
    if isinstance(linear, Factors):
        first, second = weights if transposed else weights[::-1]
        return products.FACTORS.value, (first, second, len(first), rank)
    if linear.columns is None:
        return products.DIAGONAL.value, (weights[0],)
    if not transposed:
        return products.INDEX_MAP.value, (weights[0], linear.columns.contiguous())
    # An index may repeat, so the transpose has any number of links in a row.
    rows, sources = linear.columns.sort(stable=True)
    starts = torch.searchsorted(rows, torch.arange(len(rows) + 1, device=rows.device))
    return products.LINKS.value, (weights[0].index_select(0, sources), sources, starts)


def _shared(values: Tensor | None) -> tuple[Tensor, int, int] | None:
    """`(steps or 1, B or 1, ·)`, or that without its first dimension, with its two strides."""
    if values is None:
        return None
    values = (values if values.ndim == 3 else values[None]).detach()
    values = values if values.stride(2) == 1 or values.shape[2] == 1 else values.contiguous()
    by_step, by_sample = (values.stride(dim) * (values.shape[dim] > 1) for dim in (0, 1))
    return values, by_step, by_sample


def _seed(plan: Plan, device: torch.device) -> Tensor:
    """A plan without a seed gets one on the device, so each replay of a graph has its own."""
    if plan.seed is not None:
        return torch.full((), plan.seed, device=device)
    source = device if plan.generator is None else plan.generator.device
    return torch.randint(1 << 62, (), generator=plan.generator, device=source).to(device)


def _copy_or_zeros(gradient: Tensor | None, like: Tensor) -> Tensor:
    if gradient is None:
        return like.new_zeros(like.shape)
    return gradient.clone(memory_format=torch.contiguous_format)


def _bits(number: float) -> int:
    return struct.unpack("q", struct.pack("d", number))[0]

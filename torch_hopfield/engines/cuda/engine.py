"""The GPU engine for asynchronous sweeps. It prepares a batch for the Triton kernel."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...run import noise
from ...run.activations import require_implemented
from ...run.loop import Span
from ...run.plan import Plan
from ...run.responses import tabulate
from ...run.temperatures import inverse_temperatures
from ..orders import SweepingEngine
from . import sweeps as kernel
from .decisions import IMPLEMENTED
from .launching import launch
from .packing import pack_terms

# Within one warp a reduction needs no barrier. Fused multiply-adds would round differently from the
# other back ends, and so move ties.
OPTIONS = {"num_warps": 1, "enable_fp_fusion": False}
# Nearly every visit moves a graded neuron, so trying many at once would be wasted on them.
DISCRETE_BLOCK, GRADED_BLOCK = 32, 2
_VERIFY = Span(0, (), None, 0, 0)


class TritonEngine(SweepingEngine):
    # Shuffling in Python would take longer than the GPU takes for the sweeps.
    compiles_orders = True

    def __init__(self, plan: Plan, cue: Tensor, build: bool = True) -> None:
        super().__init__(plan, cue)
        self.arguments = _arguments(plan, cue, self.seed)
        self.state, self.steps = self.arguments["states"], self.arguments["steps"]
        self.status = self.arguments["statuses"]
        self._drives = (cue.new_zeros(1, self.size) if plan.drive is None else plan.drive)[None]
        if build:
            # A launch without sweeps builds the kernel now, while the caller can still fall back.
            self._launch(self.timing(_VERIFY) | {"sweeps": 0})

    def snapshot(self) -> Tensor:
        return self.state.clone()

    def advance(self, span: Span) -> None:
        if isinstance(span.drives, Tensor):
            self._drives = span.drives
        self._launch(self.timing(span))

    def set_temperatures(self, temperatures: np.ndarray) -> None:
        sample_betas = inverse_temperatures(temperatures).astype(_precision(self.state))
        self.arguments["sample_betas"] = _sent(sample_betas, self.state.device)

    def verify(self) -> None:
        self._drives = self._drives[-1:]
        self._launch(self.timing(_VERIFY))

    def timing(self, span: Span) -> dict[str, Any]:
        """The kernel's arguments that change from launch to launch. No array may be empty."""
        orders, device, sweeps = self.orders(span), self.state.device, len(span.temperatures)
        (count, rows, visits), drives = orders.shape, self._drives
        betas = inverse_temperatures([*span.temperatures, 0]).astype(_precision(self.state))
        keys = noise.step_keys(self.seed, span.first, sweeps + 1).astype(np.int64)
        return {
            "orders": _sent(np.append(orders, 0).astype(np.int32), device),
            "order_stride": rows * visits * (count > 1),
            "sample_stride": visits * (rows > 1),
            "drives": drives.detach().contiguous(),
            "step_stride": drives[0].numel() * (len(drives) > 1),
            "drive_stride": self.size * (drives.shape[1] > 1),
            "betas": _sent(betas, device),
            "step_keys": _sent(keys, device),
            "sweeps": max(1, sweeps),
            "visits": visits,
            "first_stop": span.first_stop,
            "verify": int(sweeps == 0),
        }

    def _launch(self, timing: dict[str, Any]) -> None:
        launch(
            kernel.advance, len(self.state), self.state.device, self.arguments | timing | OPTIONS
        )


@torch.no_grad()
def _arguments(plan: Plan, state: Tensor, seed: int) -> dict[str, Any]:
    """The kernel's arguments that last for a run."""
    (batch, size), rules, terms = state.shape, plan.rules, plan.narrowed_terms(state)
    clamp = state.new_zeros(1, size) if plan.clamp is None else plan.clamp
    sample_betas = plan.temperatures.sample_betas(batch).astype(_precision(state))
    ties_matter = plan.temperatures.has_zero and any(
        response.levels for response in rules.responses or ()
    )
    wide = ties_matter and not all(term.narrow for term in terms)
    return {
        "states": state.clone(memory_format=torch.contiguous_format),
        "statuses": state.new_zeros(batch, dtype=torch.long),
        "steps": state.new_zeros(batch, dtype=torch.long),
        "sample_keys": _sent(noise.sample_keys(seed, batch).astype(np.int64), state.device),
        "sample_betas": _sent(sample_betas, state.device),
        "clamp": clamp.to(torch.int8).contiguous(),
        "clamp_stride": size * (len(clamp) > 1),
        "size": size,
        "tol": float(plan.tol),
        "NO_CHANGE_IS_FIXED_POINT": int(plan.no_change_is_fixed_point),
        "RANDOM_TIES": int(rules.random),
        "BLOCK": DISCRETE_BLOCK if rules.discrete else GRADED_BLOCK,
        **_neurons(plan, state),
        **pack_terms(terms, state, state.double() if wide else state),
    }


def _precision(state: Tensor) -> np.dtype:
    return np.dtype(np.float64 if state.dtype == torch.float64 else np.float32)


def _neurons(plan: Plan, state: Tensor) -> dict[str, Any]:
    responses, groups = plan.rules.responses or (), plan.rules.groups
    require_implemented((each.kind for each in responses), IMPLEMENTED, "the Triton kernel")
    table, alike, first = (
        tabulate(responses, _precision(state)),
        plan.rules.levels == 2,
        responses[0],
    )
    constants = (*first.levels, *first.thresholds, first.tie) if alike else (0, 0, 0, 0)
    members = np.zeros(state.shape[1], np.int64) if groups is None else groups.numpy()
    return {
        "groups": _sent(members, state.device),
        "codes": _sent(np.stack([table.kinds, table.ties, table.counts], 1), state.device),
        "numbers": _sent(
            np.hstack([table.gains[:, None], table.levels, table.thresholds]), state.device
        ),
        "WIDTH": 0 if alike else table.levels.shape[1],
        **dict(zip(("LOW_LEVEL", "HIGH_LEVEL", "THRESHOLD", "TIE"), constants, strict=True)),
    }


def _sent(array: np.ndarray, device: torch.device) -> Tensor:
    return torch.from_numpy(array).to(device, non_blocking=True)

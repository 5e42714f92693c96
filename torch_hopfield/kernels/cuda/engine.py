"""One batch on the Triton kernel."""

from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from ..._support.chunks import chunks
from ...errors import diverged
from ...plan.job import Job, Status, Sweeps
from ...plan.responses import tabulate
from ...plan.terms import DenseTerm, LowRankTerm, SparseTerm, Term
from .. import noise
from . import sweeps as kernel

# Fused multiply-adds would round differently from the other back ends, and so move ties.
OPTIONS = {"num_warps": 4, "enable_fp_fusion": False}
SMALLEST_BLOCK, LARGEST_BLOCK = 128, 1024

_ONE_EMPTY_SWEEP = Sweeps(np.zeros((1, 0), np.uint32), np.zeros(1), np.zeros(1, np.int64), 0)


class TritonEngine:
    def __init__(self, job: Job, state: Tensor, seed: int) -> None:
        if not state.is_cuda and not triton.knobs.runtime.interpret:
            raise ValueError(f"backend='triton' needs CUDA tensors, got {state.device}; use 'auto'")
        self.arguments = arguments(job, state, seed)
        self.state, self.steps = self.arguments["states"], self.arguments["steps"]
        # A launch without sweeps builds the kernel now, while the caller can still fall back.
        self._launch(_ONE_EMPTY_SWEEP, count=0, verify=False)

    @property
    def converged(self) -> Tensor:
        return self.arguments["statuses"] == Status.CONVERGED

    def advance(self, sweeps: Sweeps) -> None:
        self._launch(sweeps, len(sweeps.orders), verify=False)

    def verify(self) -> None:
        self._launch(_ONE_EMPTY_SWEEP, count=1, verify=True)

    def finished(self) -> bool:
        lowest, highest = torch.stack(self.arguments["statuses"].aminmax()).tolist()
        if highest == Status.OVERFLOWED:
            raise diverged()
        return lowest == Status.CONVERGED

    def _launch(self, sweeps: Sweeps, count: int, verify: bool) -> None:
        timing = sweep_arguments(sweeps, count, verify, self.state.device)
        with torch.cuda.device(self.state.device) if self.state.is_cuda else nullcontext():
            kernel.advance[(len(self.state),)](**self.arguments, **timing, **OPTIONS)


def sweep_arguments(
    sweeps: Sweeps, count: int, verify: bool, device: torch.device
) -> dict[str, Any]:
    """The kernel's arguments that change from launch to launch."""
    betas = (sweeps.temperatures > 0) / sweeps.temperatures.clip(min=1e-30)
    return {
        "orders": _sent(np.append(sweeps.orders, 0).astype(np.int32), device),
        "betas": _sent(betas, device),
        "step_keys": _sent(sweeps.keys.astype(np.int64), device),
        "sweeps": count,
        "visits": sweeps.orders.shape[1],
        "first_cold": sweeps.first_cold,
        "verify": int(verify),
    }


@torch.no_grad()
def arguments(job: Job, state: Tensor, seed: int) -> dict[str, Any]:
    """The kernel's arguments that last for a run."""
    (batch, size), device = state.shape, state.device
    drive = state.new_zeros(1, size) if job.drive is None else job.drive
    clamp = state.new_zeros(1, size) if job.clamp is None else job.clamp
    groups = (
        state.new_zeros(size, dtype=torch.long) if job.rules.groups is None else job.rules.groups
    )
    precision = np.dtype(np.float64 if state.dtype == torch.float64 else np.float32)
    table = tabulate(job.rules.responses or (), precision)
    return {
        "states": state.clone(memory_format=torch.contiguous_format),
        "statuses": state.new_zeros(batch, dtype=torch.int32),
        "steps": state.new_zeros(batch, dtype=torch.long),
        "sample_keys": noise.sample_keys(seed, torch.arange(batch, device=device)),
        "drive": drive.contiguous(),
        "clamp": clamp.to(torch.int8).contiguous(),
        "drive_stride": size * (len(drive) > 1),
        "clamp_stride": size * (len(clamp) > 1),
        "size": size,
        "groups": groups,
        "width": table.levels.shape[1],
        "tol": float(job.tol),
        "QUIET_SWEEP_PROVES": job.quiet_sweep_proves,
        **{name: _sent(column, device) for name, column in table._asdict().items()},
        **_couplings(list(job.terms), state),
    }


class _Pool:
    """Arrays laid end to end along their last dimension."""

    def __init__(self, empty: Tensor) -> None:
        self.empty, self.length = empty, 0
        self.parts: list[Tensor] = []

    def add(self, part: Tensor) -> int:
        self.parts.append(part)
        self.length += part.shape[-1]
        return self.length - part.shape[-1]

    def joined(self) -> Tensor:
        if self.length == 0:
            return self.empty
        return self.parts[0].contiguous() if len(self.parts) == 1 else torch.cat(self.parts, -1)


def _couplings(terms: list[Term], state: Tensor) -> dict[str, Any]:
    (batch, size), wide = state.shape, state.double()
    weights, indices = _Pool(state.new_zeros(1)), _Pool(state.new_zeros(1, dtype=torch.long))
    caches, diagonals = _Pool(wide.new_zeros(batch, 1)), wide.new_zeros(len(terms), size)
    factors, layout, forms = wide.new_zeros(len(terms), 2), [], 0
    for index, term in enumerate(terms):
        factors[index, 0], factors[index, 1] = term.divisor, term.scale
        if isinstance(term, DenseTerm):
            fields = [wide @ term.weight[part].double().T for part in chunks(size, size)]
            row = [0, weights.add(term.weight.T.flatten()), caches.add(torch.cat(fields, 1)), size]
            form = kernel.DENSE
        elif isinstance(term, LowRankTerm):
            overlaps = wide.new_zeros(batch, len(term.pre))
            for part in chunks(size, len(term.pre)):
                pre = term.pre[:, part].double()
                overlaps += wide[:, part] @ pre.T
                diagonals[index, part] = (term.post[:, part] * pre).sum(0) * term.zero_diagonal
            post = weights.add(term.post.T.flatten())
            sent = post if term.post is term.pre else weights.add(term.pre.T.flatten())
            form, row = kernel.LOW_RANK, [post, sent, caches.add(overlaps), len(term.pre)]
        elif isinstance(term, SparseTerm):
            neurons = torch.arange(size + 1, device=state.device)
            links = torch.cat([torch.searchsorted(term.rows.contiguous(), neurons), term.columns])
            form, row = kernel.SPARSE, [weights.add(term.values), indices.add(links), 0, 0]
        layout.append(row)
        forms |= form.value << 2 * index
    longest = triton.next_power_of_2(max(row[3] for row in layout))
    return {
        "weights": weights.joined(),
        "indices": indices.joined(),
        "layout": _sent(np.array(layout, np.int64), state.device),
        "factors": factors,
        "diagonals": diagonals,
        "caches": caches.joined(),
        "cache_stride": caches.length,
        "TERMS": len(terms),
        "FORMS": forms,
        "BLOCK": min(max(longest, SMALLEST_BLOCK), LARGEST_BLOCK),
    }


def _sent(array: np.ndarray, device: torch.device) -> Tensor:
    return torch.from_numpy(array).to(device, non_blocking=True)

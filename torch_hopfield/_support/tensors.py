"""Reading tensors, wherever they are kept."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.dlpack import from_dlpack, to_dlpack

from .tracing import is_capturing, is_tracing

_STAGES_COPIES = {"cuda"}
_from_dlpack = getattr(torch._C, "_from_dlpack", from_dlpack)


def default_device() -> torch.device:
    """Where new tensors go. Before torch 2.8, `get_default_device` misses `with torch.device`."""
    return torch.empty(0).device


def is_sharded(tensor: Tensor) -> bool:
    return type(tensor) is not Tensor and hasattr(tensor, "full_tensor")


def full_tensor(tensor: Tensor) -> Tensor:
    """`tensor`, gathered if it is a `DTensor`. Its gradient is then averaged over the ranks."""
    if type(tensor) is Tensor or not is_sharded(tensor):
        return tensor
    from torch.distributed.tensor import Partial

    shards: Any = tensor
    return shards.full_tensor(grad_placements=[Partial("avg")] * len(shards.placements))


@torch.no_grad()
def fill(tensor: Tensor, values: Tensor) -> None:
    """Copy `values` from the host into `tensor`, which may be sharded."""
    values = values.to(tensor.dtype).to(tensor.device)
    if is_sharded(tensor):
        from torch.distributed.tensor import DTensor

        shards: Any = tensor
        replicated = DTensor.from_local(values, shards.device_mesh)
        values = replicated.redistribute(placements=shards.placements)
    tensor.copy_(values)


def to_device(temporary: Tensor, device: torch.device) -> Tensor:
    """A host tensor on `device`, without a wait where that is safe.

    CUDA copies the memory aside before the call returns. MPS may read it after it has been freed.
    """
    if temporary.is_cpu and not is_tracing() and is_capturing(device):
        raise ValueError(
            "a CUDA graph cannot hold a copy from the host. Put lengths= and temperature= on the "
            "GPU before the capture, and use Synchronous or Continuous dynamics"
        )
    return temporary.to(device, non_blocking=device.type in _STAGES_COPIES)


def first_rows(tensor: Tensor, count: int) -> Tensor:
    """`tensor[:count]` in a storage that holds no more, so that `torch.save` writes no more."""
    rows = tensor[:count].contiguous()
    if rows.numel() == 0:
        return rows.clone()
    start = int(rows.storage_offset()) * rows.element_size()
    storage = rows.untyped_storage()[start : start + rows.nbytes]
    return rows.new_empty(0).set_(storage, 0, rows.shape, rows.stride())


def as_array(tensor: Tensor) -> np.ndarray:
    """The values as a contiguous array, which shares the memory of a CPU tensor if it can."""
    # `numpy()` forbids resizing a storage for good, and FSDP frees parameters by resizing theirs.
    host = tensor if tensor.is_cpu else tensor.cpu()
    host = host.resolve_neg() if host.is_neg() else host
    return np.asarray(_from_dlpack(to_dlpack(host)).numpy(), order="C")


def is_finite(tensor: Tensor) -> bool:
    """Whether every entry is finite, found without a large temporary."""
    if not tensor.dtype.is_floating_point or (count := tensor.numel()) == 0:
        return True
    if tensor.is_cpu and count < 1 << 12:
        # For one short row, even Python is faster than a call of torch.
        short = tensor.ndim == 1 and count <= 256
        if math.isfinite(sum(tensor.tolist()) if short else tensor.sum().item()):
            return True
    if tensor.is_cpu and tensor.dtype in (torch.float32, torch.float64) and tensor.is_contiguous():
        # NumPy is serial: torch's idle OpenMP threads would spin on the cores the sweeps need.
        values = as_array(tensor)
        if values.size <= 1 << 20:
            return b"\0" not in np.isfinite(values).tobytes()
        return math.isfinite(values.min()) and math.isfinite(values.max())
    return bool(torch.stack(torch.aminmax(tensor.detach())).isfinite().all())


def integer_bound_of(tensor: Tensor) -> float:
    """The largest magnitude, at least 1, if all entries are integers; otherwise infinity."""
    if tensor.numel() == 0:
        return 1.0
    if not tensor.is_cpu:
        values = tensor.detach()
        return max(1.0, float(torch.where(values == values.round(), values.abs(), math.inf).max()))
    flat, max_activity = as_array(tensor).reshape(-1), 1.0
    for start in range(0, len(flat), 1 << 16):
        part = flat[start : start + (1 << 16)]
        if not (np.rint(part) == part).all():
            return math.inf
        max_activity = max(max_activity, float(part.max()), -float(part.min()))
    return max_activity


def tensors_of(module: nn.Module) -> list[Tensor]:
    """Parameters and buffers, at a fraction of the cost of the named iterators."""
    found = [*module._parameters.values(), *module._buffers.values()]
    for child in module._modules.values():
        if child is not None and (child._buffers or child._parameters or child._modules):
            found += tensors_of(child)
    return [value for value in found if value is not None]

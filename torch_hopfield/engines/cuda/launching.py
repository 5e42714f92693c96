"""Launches a Triton kernel, unless the GPU lacks the registers or the shared memory for it."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from triton.runtime.errors import OutOfResources

from ..._support.tracing import is_capturing

# For each variant of a kernel that has been built: why it cannot run, or None.
_verdicts: dict[Any, str | None] = {}


def is_interpreted(kernel: Any) -> bool:
    return type(kernel).__name__ == "InterpretedFunction"


def launch(kernel: Any, programs: int, device: torch.device, arguments: dict[str, Any]) -> None:
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        kernel[(programs,)](**arguments)


def why_it_cannot_run(kernel: Any, device: torch.device, arguments: dict[str, Any]) -> str | None:
    """Build the kernel for these arguments, once, and look at the resources that it takes."""
    variant = kernel, device, *[x if n.isupper() else _type(x) for n, x in arguments.items()]
    variant += (arguments.get("size", 0) % 16 == 0, arguments.get("enable_fp_fusion"))
    if variant not in _verdicts:
        if is_capturing(device):
            return "its kernel must be built by an ordinary call, before the capture"
        _verdicts[variant] = _lack_of_resources(kernel, device, arguments)
    return _verdicts[variant]


def _lack_of_resources(kernel: Any, device: torch.device, arguments: dict[str, Any]) -> str | None:
    if is_interpreted(kernel):
        return None
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        built = kernel.warmup(**arguments, grid=(1,))
        try:
            # Asking for the launcher loads the binary.
            spills = built.run and built.n_spills
        except OutOfResources as error:
            return f"it needs more {error.name} than this GPU has"
    return "its kernel would spill registers on this GPU" if spills else None


def _type(argument: Any) -> Any:
    if isinstance(argument, tuple):
        return tuple(map(_type, argument))
    return argument.dtype if isinstance(argument, Tensor) else type(argument)

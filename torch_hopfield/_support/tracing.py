"""What may be asked of a tensor while PyTorch traces or transforms a program."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor

Function = TypeVar("Function", bound=Callable[..., Any])


def is_transformed() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is under way."""
    return (
        torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0
    )


def has_values(tensor: Tensor) -> bool:
    """Whether Python may branch on the entries of `tensor`."""
    return not (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or isinstance(tensor, FakeTensor)
        or tensor.is_meta
    )


def is_finite(tensor: Tensor) -> bool:
    """Whether every entry is finite, found without a large temporary."""
    if not tensor.is_floating_point() or tensor.numel() == 0:
        return True
    if tensor.is_cpu and tensor.dtype in (torch.float32, torch.float64):
        # NumPy is serial: torch's idle OpenMP threads would spin on the cores the sweeps need.
        values = tensor.numpy(force=True)
        if values.size <= 1 << 20:
            return b"\0" not in np.isfinite(values).tobytes()
        return math.isfinite(values.min()) and math.isfinite(values.max())
    return bool(torch.stack(torch.aminmax(tensor.detach())).isfinite().all())


def outside_graph(function: Function) -> Function:
    """`function`, left to ordinary Python by `torch.compile`.

    Decorating instead would import the compiler, and cost every user seconds at start-up.
    """
    if torch.compiler.is_dynamo_compiling() and not torch.compiler.is_exporting():
        return torch.compiler.disable(function)
    return function

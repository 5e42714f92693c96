"""The gradient of a function, in the midst of a forward pass."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.autograd.graph import disable_saved_tensors_hooks, saved_tensors_hooks

from .tracing import is_eager


def gradient_at(function: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
    """`torch.func.grad(function)(point)`, also inside a checkpoint or `save_on_cpu`."""
    if not (is_eager() and _has_saved_tensors_hooks()):
        return torch.func.grad(function)(point)
    differentiable = torch.is_grad_enabled()
    # Under a checkpoint's own hooks, taking this gradient would start its recomputation.
    with torch.enable_grad(), saved_tensors_hooks(Tensor.detach, lambda saved: saved):
        point = point.clone() if point.requires_grad else point.detach().requires_grad_()
        return torch.autograd.grad(function(point), point, create_graph=differentiable)[0]


def _has_saved_tensors_hooks() -> bool:
    try:
        with disable_saved_tensors_hooks("only a test for them"):
            return False
    except RuntimeError:
        return True

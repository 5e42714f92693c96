"""Detects whether PyTorch is tracing or transforming the program.

Torch has no public way to ask some of these questions. Where a private name is missing, a slower
or a more cautious answer takes its place.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

# Before this version the compiler stops with an internal error on a run.
COMPILES_RUNS = torch.__version__ >= "2.7"


def _wraps_new_tensors() -> bool:
    """Under a `torch.func` transform, new tensors are wrappers without memory of their own."""
    try:
        torch.empty(1, device="cpu").data_ptr()
    except RuntimeError:
        return True
    return False


_in_func_transform = getattr(torch._C, "_are_functorch_transforms_active", _wraps_new_tensors)


_is_jit_tracing = getattr(torch._C, "_is_tracing", torch.jit.is_tracing)


def in_func_transform() -> bool:
    return _in_func_transform()


def is_transformed() -> bool:
    """Whether a `torch.func` transform or forward-mode differentiation is under way."""
    return _in_func_transform() or getattr(torch.autograd.forward_ad, "_current_level", -1) >= 0


def is_tracing() -> bool:
    """Whether the program is being recorded as a graph."""
    return torch.compiler.is_compiling() or _is_jit_tracing()


def is_eager() -> bool:
    """Whether the program is neither traced nor transformed."""
    return not (torch.compiler.is_compiling() or _is_jit_tracing() or is_transformed())


def is_exporting() -> bool:
    """Whether that graph must stand alone, with no Python to fall back on."""
    # Up to torch 2.11 the compiler takes `is_exporting()` for True, even under `torch.compile`.
    exporting = getattr(torch.compiler, "_is_exporting_flag", None)
    if exporting is None:
        exporting = hasattr(torch.compiler, "is_exporting") and torch.compiler.is_exporting()
    return exporting or (not torch.compiler.is_compiling() and torch.jit.is_tracing())


def is_batched(gradient: Tensor | None) -> bool:
    """Whether a gradient may stand for several, as in a vectorised Jacobian."""
    legacy = getattr(getattr(torch._C, "_functorch", None), "is_legacy_batchedtensor", None)
    return gradient is not None and (legacy is None or legacy(gradient) or _in_func_transform())


def is_fake(tensor: Tensor) -> bool:
    return hasattr(tensor, "fake_mode")


def has_values(tensor: Tensor) -> bool:
    """Whether Python may branch on the entries of `tensor`."""
    if is_tracing() or _in_func_transform() or tensor.is_meta:
        return False
    if type(tensor) is not Tensor and is_fake(tensor):
        return False
    return tensor.is_cpu or not is_capturing(tensor.device)


def is_capturing(device: torch.device) -> bool:
    """Whether a CUDA graph is being captured: kernels may launch, but nothing may be copied."""
    return device.type == "cuda" and torch.cuda.is_current_stream_capturing()


def outside_graph(function: Function) -> Function:
    """`function`, left to ordinary Python by `torch.compile`.

    Decorating instead would import the compiler, and cost every user seconds at start-up.
    """
    if torch.compiler.is_dynamo_compiling() and not is_exporting():
        return torch.compiler.disable(function)
    return function


def is_symbolic(length: int) -> bool:
    """Whether a traced length is left free."""
    if not torch.compiler.is_dynamo_compiling() and not isinstance(length, torch.SymInt):
        return False
    from torch.fx.experimental import symbolic_shapes

    is_static = getattr(symbolic_shapes, "has_static_value", None)
    return is_static is None or not is_static(length)


def evaluated_while_tracing(function: Function) -> Function:
    """`torch.compiler.assume_constant_result`, without its import of the compiler."""
    vars(function)["_dynamo_marked_constant"] = True
    return function


@evaluated_while_tracing
def _is_exporting_to_onnx() -> bool:
    """The compiler itself would answer False."""
    return torch.onnx.is_in_onnx_export()


def exports_free_length(length: int, layer: str) -> bool:
    """Whether an exported graph is for all lengths. That takes an operator, which ONNX lacks."""
    if not is_exporting():
        return False
    if torch.jit.is_tracing() or not is_symbolic(length):
        return False
    if _is_exporting_to_onnx():
        raise ValueError(
            f"ONNX export cannot keep the length of {layer} free, since it unrolls the steps. "
            "Export a fixed length, and feed longer sequences in pieces with the state that each "
            "returns; or use torch.export, which keeps it free"
        )
    return True

"""The precision in which dynamics run."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .tensors import is_finite
from .tracing import evaluated_while_tracing, has_values, in_func_transform, is_exporting

# Whether each kind of device has double precision, as far as is known.
_has_double = {"cpu": True, "cuda": True, "meta": True, "mps": False}
# Parts of the names of autograd's nodes whose gradient takes a matrix product.
_WITH_PRODUCTS = "mm", "mv", "addr", "linalg", "linear"


def widest_float(device: torch.device) -> torch.dtype:
    if device.type not in _has_double:
        try:
            torch.empty(1, dtype=torch.float64, device=device)
            _has_double[device.type] = True
        except (TypeError, RuntimeError):
            _has_double[device.type] = False
    return torch.float64 if _has_double[device.type] else torch.float32


def narrowed_to(values: Tensor, dtype: torch.dtype) -> Tensor:
    """`values` in `dtype`, or in the next wider type if they are too large for it."""
    result = values.to(dtype)
    shorter = 2 * torch.finfo(dtype).max < torch.finfo(values.dtype).max
    if shorter and has_values(result) and not is_finite(result.detach()):
        return narrowed_to(values, torch.float32) if dtype.itemsize < 4 else values
    return result


def in_double(tensor: Tensor) -> Tensor:
    """`tensor` in double precision, on the host if its device has none.

    Such a device, as MPS is, also lacks the decompositions for which double precision is wanted.
    """
    return (tensor if widest_float(tensor.device) == torch.float64 else tensor.cpu()).double()


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Switch off autocast and coarse matrix products, such as TF32.

    Their rounding would turn ties into noise, and keep tolerances out of reach.
    """
    kind = device.type
    casts = kind != "meta" and torch.is_autocast_enabled(kind)
    context = torch.autocast(kind, enabled=False) if casts else nullcontext()
    if torch.compiler.is_compiling() or not (_products.runs or _overall() != "highest"):
        return context
    return _products.at_full_precision(context)


@evaluated_while_tracing
def allows_coarse_products() -> bool:
    """Whether the user's setting allows TF32 or the like, even if a run has switched it off."""
    return _products.runs > 0 or _overall() != "highest"


def start_of_graph() -> int | None:
    """Within `full_precision`: a mark for `keep_full_precision`, or None if none is needed."""
    if not _products.runs or torch.compiler.is_compiling() or not torch.is_grad_enabled():
        return None
    return None if in_func_transform() else torch.autograd._get_sequence_nr()


def keep_full_precision(start: int, *outputs: Tensor | None) -> None:
    """Switch off coarse products in the backward pass too, for the nodes made since `start`."""
    waiting: list[Any] = [output.grad_fn for output in outputs if output is not None]
    seen = set()
    while waiting:
        node = waiting.pop()
        if node is None or node in seen or node._sequence_nr() < start:
            continue
        seen.add(node)
        waiting += [earlier for earlier, _ in node.next_functions]
        if any(word in node.name().lower() for word in _WITH_PRODUCTS):
            node.register_prehook(lambda _: _products.enter())
            node.register_hook(lambda *_: _products.leave())


def matmul(first: Tensor, second: Tensor) -> Tensor:
    """`first @ second`, for matrices, with a backward pass that autocast leaves alone.

    The compiler traces the backward pass under the caller's autocast, whatever the forward had.
    """
    compiled = torch.compiler.is_dynamo_compiling() and not (is_exporting() or in_func_transform())
    if compiled and torch.is_grad_enabled() and (first.requires_grad or second.requires_grad):
        # It cannot trace one tensor as two arguments.
        return _Product.apply(first, second.view_as(second) if first is second else second)
    # `bmm` adds one node to autograd's graph, where `@` adds six.
    stacks = first.ndim == second.ndim == 3 and first.shape[0] == second.shape[0]
    return torch.bmm(first, second) if stacks else first @ second


def add_product(base: Tensor, first: Tensor, second: Tensor, factor: int = 1) -> Tensor:
    """`base + factor · first @ second`, for stacks of matrices with the same leading dimensions."""
    if base.ndim != 3 or torch.compiler.is_dynamo_compiling():
        return base.add(matmul(first, second), alpha=factor)
    return torch.baddbmm(base, first, second, alpha=factor)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, first: Tensor, second: Tensor) -> Tensor:
        context.save_for_backward(first, second)
        return first @ second

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor]:
        first, second = context.saved_tensors
        with torch.autocast(gradient.device.type, enabled=False):
            by_first, by_second = gradient @ second.mT, first.mT @ gradient
        return by_first.sum_to_size(first.shape), by_second.sum_to_size(second.shape)


def convolve(
    signal: Tensor,
    kernel: Tensor,
    stride: Sequence[int] = (),
    padding: Sequence[int] = (),
    dilation: Sequence[int] = (),
    groups: int = 1,
    output_padding: Sequence[int] | None = None,
) -> Tensor:
    """A convolution without TF32. With `output_padding` it is the transposed one.

    cuDNN takes TF32 by default, and its global setting cannot be put back as it was once touched.
    """
    rank = kernel.ndim - 2
    stride, padding, dilation = stride or [1] * rank, padding or [0] * rank, dilation or [1] * rank
    if signal.is_cuda:
        cudnn = torch.backends.cudnn
        repeats = cudnn.deterministic or torch.are_deterministic_algorithms_enabled()
        form = (
            stride,
            padding,
            dilation,
            output_padding is not None,
            output_padding or [0] * rank,
            groups,
        )
        flags = cudnn.benchmark, repeats, cudnn.enabled, False
        return torch.ops.aten._convolution.default(signal, kernel, None, *form, *flags)
    if output_padding is None:
        forward: Any = (F.conv1d, F.conv2d, F.conv3d)[rank - 1]
        return forward(signal, kernel, None, stride, padding, dilation, groups)
    backward: Any = (F.conv_transpose1d, F.conv_transpose2d, F.conv_transpose3d)[rank - 1]
    return backward(signal, kernel, None, stride, padding, output_padding, groups, dilation)


def _backends() -> list[Any]:
    """Torch 2.9 added a setting for each back end."""
    found = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    return [backend for backend in found if hasattr(backend, "fp32_precision")]


def _overall() -> str | None:
    """The process-wide precision, or None once per-backend settings make torch refuse to say."""
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:
        return None


class _Products:
    """Counts the active runs. The settings are process-wide, so the last run restores them."""

    def __init__(self) -> None:
        self.lock, self.runs = threading.Lock(), 0
        self.undo: list[Callable[[], Any]] = []

    @contextmanager
    def at_full_precision(self, inner: AbstractContextManager[Any]) -> Iterator[None]:
        self.enter()
        try:
            with inner:
                yield
        finally:
            self.leave()

    def enter(self) -> None:
        with self.lock:
            self.runs += 1
            if self.runs == 1:
                self._set_full_precision()

    def leave(self) -> None:
        with self.lock:
            self.runs -= 1
            while self.runs == 0 and self.undo:
                self.undo.pop()()

    def _set_full_precision(self) -> None:
        overall = _overall()
        for backend in _backends():
            self.undo.append(partial(_restore, backend, backend.fp32_precision))
            backend.fp32_precision = "ieee"
        if overall not in (None, "highest"):
            self.undo.append(partial(torch.set_float32_matmul_precision, str(overall)))
            torch.set_float32_matmul_precision("highest")


def _restore(backend: Any, precision: str) -> None:
    """A back end that followed the global setting must go on following it."""
    backend.fp32_precision = "none"
    if backend.fp32_precision != precision:
        backend.fp32_precision = precision


_products = _Products()

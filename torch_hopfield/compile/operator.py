"""Ordinary Python as one operator with its own backward pass, for compiled and exported graphs.

The graph that autograd builds inside is kept until the backward pass, under a token.
"""

import itertools
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor

from .._support.precision import full_precision
from .._support.tracing import COMPILES_RUNS, is_exporting
from .serialization import Serialized, read

# Torch has no public way to use autograd inside an operator.
_EXCLUDE_KEY: Any = getattr(torch._C, "_SetExcludeDispatchKeyGuard", None)
AVAILABLE = COMPILES_RUNS and _EXCLUDE_KEY is not None

_ARGUMENTS = "Tensor[] tensors, int[] wanted, SymInt[] integers, float[] numbers, str layout"
# It may read values back from the device, which no CUDA graph can hold.
_TAGS = [torch.Tag.cudagraph_unsafe] if hasattr(torch.Tag, "cudagraph_unsafe") else []
_library = torch.library.Library("torch_hopfield", "FRAGMENT")

# For each token, the leaves and the outputs of a call that awaits its backward pass.
_graphs: dict[int, Any] = {}
_tokens = itertools.count()

Function = Callable[..., list[Tensor]]


def call(name: str, content: tuple[Any, ...], differentiated: bool) -> list[Tensor]:
    """The outputs of the operator `name`, for nested tuples of tensors, numbers and words."""
    sent = Serialized(content)
    # An exported graph learns only when it is called which gradients are wanted.
    known = differentiated and not is_exporting()
    wanted = [int(known and x.requires_grad) for x in sent.tensors]
    given = sent.tensors, wanted, sent.integers, sent.numbers, sent.layout
    return getattr(torch.ops.torch_hopfield, name)(*given)[:-1]


def define(name: str, compute: Function, shapes: Function) -> None:
    """Both functions take the content of a `call`. `shapes` gives empty tensors as outputs."""

    def on_new_leaves(tensors: list[Tensor], wanted: list[int], *rest: Any) -> Any:
        # The compiler does not know that our graph keeps the inputs, and may reuse their memory.
        leaves = [
            (x.detach().clone() if any(wanted) else x.detach()).requires_grad_(bool(own))
            for x, own in zip(tensors, wanted, strict=True)
        ]
        with torch.set_grad_enabled(any(wanted)), full_precision(tensors[0].device):
            return leaves, compute(*read(leaves, *rest))

    def forward(*arguments: Any) -> list[Tensor]:
        with _with_autograd():
            leaves, outputs = on_new_leaves(*arguments)
        token = torch.tensor(number := next(_tokens), device="cpu")
        if any(output.requires_grad for output in outputs):
            _graphs[number] = leaves, outputs
            weakref.finalize(token.untyped_storage(), _graphs.pop, number, None)
        return [*map(_fresh, outputs), token]

    def backward(gradients: list[Tensor], token: Tensor, *arguments: Any) -> list[Tensor]:
        with _with_autograd(), full_precision(arguments[0][0].device):
            # The graph is gone if this is a second pass through it.
            leaves, outputs = _graphs.pop(int(token), None) or on_new_leaves(*arguments)
            outputs = [output for output in outputs if output.is_floating_point()]
            return _gradients(outputs, [x for x in leaves if x.requires_grad], gradients)

    def forward_shapes(tensors: list[Tensor], wanted: list[int], *rest: Any) -> list[Tensor]:
        return [*shapes(*read(tensors, *rest)), torch.empty((), dtype=torch.long, device="cpu")]

    def differentiate(ctx: Any, gradients: list[Tensor]) -> tuple[Any, ...]:
        (token, *tensors), rest = ctx.saved_tensors, ctx.rest
        given = [gradients[place] for place in ctx.floating]
        operator = getattr(torch.ops.torch_hopfield, f"{name}_backward")
        found = iter(operator(given, token, tensors, *rest))
        # Torch takes an empty list for one of tensors.
        nothing: list[Any] = [[] if each == [] else None for each in rest]
        return [next(found) if own else None for own in rest[0]], *nothing

    _library.define(f"{name}({_ARGUMENTS}) -> Tensor[]", tags=_TAGS)
    _library.define(
        f"{name}_backward(Tensor[] gradients, Tensor token, {_ARGUMENTS}) -> Tensor[]", tags=_TAGS
    )
    _library.impl(name, forward, "CompositeExplicitAutograd")
    _library.impl(f"{name}_backward", backward, "CompositeExplicitAutograd")
    path = f"torch_hopfield::{name}"
    torch.library.register_fake(path, forward_shapes, lib=_library)
    torch.library.register_fake(f"{path}_backward", _backward_shapes, lib=_library)
    torch.library.register_autograd(path, differentiate, setup_context=_save, lib=_library)


@contextmanager
def _with_autograd() -> Iterator[None]:
    keys = torch._C.DispatchKey
    with ExitStack() as stack:
        for key in (keys.AutogradFunctionality, keys.AutogradOther, keys.ADInplaceOrView):
            stack.enter_context(_EXCLUDE_KEY(key, False))
        yield


def _gradients(outputs: list[Tensor], leaves: list[Tensor], given: list[Tensor]) -> list[Tensor]:
    pairs = [pair for pair in zip(outputs, given, strict=True) if pair[0].requires_grad]
    found: Any = [None] * len(leaves)
    if pairs:
        outputs, given = map(list, zip(*pairs, strict=True))
        found = torch.autograd.grad(outputs, leaves, given, allow_unused=True)
    return [
        leaf.new_zeros(leaf.shape) if each is None else _fresh(each)
        for leaf, each in zip(leaves, found, strict=True)
    ]


def _fresh(tensor: Tensor) -> Tensor:
    """The compiler may write into an operator's outputs, and expects them contiguous."""
    return tensor.detach().clone(memory_format=torch.contiguous_format)


def _backward_shapes(
    gradients: list[Tensor], token: Tensor, tensors: list[Tensor], wanted: list[int], *rest: Any
) -> list[Tensor]:
    return [x.new_empty(x.shape) for x, own in zip(tensors, wanted, strict=True) if own]


def _save(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:
    tensors, wanted, *rest = inputs
    ctx.save_for_backward(output[-1], *tensors)
    ctx.rest = wanted if any(wanted) else [int(x.requires_grad) for x in tensors], *rest
    ctx.floating = [place for place, each in enumerate(output) if each.is_floating_point()]

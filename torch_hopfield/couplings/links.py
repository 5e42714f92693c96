"""The layers of torch that `Layered` takes as links: their checks, and their weights."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from .._support.precision import full_precision
from .._support.registration import read
from .._support.tracing import has_values

Convolution = nn.Conv1d | nn.Conv2d | nn.Conv3d


def base_of(link: Any) -> Any:
    """The layer inside any adapters, such as PEFT's LoRA."""
    return base_of(link.base_layer) if "base_layer" in getattr(link, "_modules", ()) else link


def weight_of(link: Any) -> Tensor:
    """The weight with which `link` acts. An adapter adds to it in its `forward`."""
    plain = nn.Linear.forward, nn.Conv1d.forward, nn.Conv2d.forward, nn.Conv3d.forward
    if type(link).forward in plain and "forward" not in vars(link):
        return read(link, "weight")
    base = base_of(link)
    weight = read(base, "weight")
    if getattr(base, "groups", 1) != 1:
        raise ValueError(
            f"the forward of {type(link).__name__} may change its weight, which cannot be read off "
            "a convolution with groups; use groups=1, or a parametrisation of the weight"
        )
    # One input for each column of the weight, and silence.
    count = weight[0].numel()
    impulses = torch.eye(count + 1, count, dtype=weight.dtype, device=weight.device)
    with full_precision(weight.device):
        answers = link(impulses) if weight.ndim == 2 else _convolved(link, base, impulses)
    if answers.is_cpu and has_values(answers) and answers[-1].nan_to_num().any():
        raise ValueError(
            f"{type(link).__name__} adds a bias, which is no coupling; leave it out, and build the "
            "network with bias=True"
        )
    return (answers[:-1] - answers[-1]).T.reshape(weight.shape)


def _convolved(link: nn.Module, base: Any, windows: Tensor) -> Tensor:
    """The output channels at one place, whose window holds each of these flat `windows`."""
    sizes = base.kernel_size
    spans = [gap * (size - 1) + 1 for gap, size in zip(base.dilation, sizes, strict=True)]
    pads = _padding_of(base)
    # The first place whose window lies beyond the padding, and where that window starts.
    places = [-(-pad // stride) for pad, stride in zip(pads, base.stride, strict=True)]
    starts = [k * stride - pad for k, stride, pad in zip(places, base.stride, pads, strict=True)]
    ends = [start + span for start, span in zip(starts, spans, strict=True)]
    images = windows.new_zeros(len(windows), base.in_channels, *ends)
    taps: Any = [slice(*each) for each in zip(starts, ends, base.dilation, strict=True)]
    images[..., *taps] = windows.unflatten(1, (base.in_channels, *sizes))
    return link(images)[..., *places]


def _padding_of(link: Any) -> list[int]:
    if not isinstance(link.padding, str):
        return list(map(int, link.padding))
    pairs = zip(link.dilation, link.kernel_size, strict=True)
    return [gap * (length - 1) // 2 * (link.padding == "same") for gap, length in pairs]


def check_link(
    link: nn.Module, below: tuple[int, ...], above: tuple[int, ...]
) -> tuple[tuple[int, ...], tuple[int, ...]] | None:
    """For a convolution: its padding, and what its strides leave over at the far edges."""
    if not isinstance(link, nn.Linear | Convolution):
        raise TypeError(f"a link must be an nn.Linear or an nn.Conv2d, got {type(link).__name__}")
    if link.bias is not None:
        raise ValueError(
            "a link's bias is no coupling; build the link with bias=False, and the network with "
            "bias=True"
        )
    if isinstance(link, nn.Linear):
        if (link.in_features, link.out_features) != (math.prod(below), math.prod(above)):
            raise ValueError(
                f"{link} does not join layers of shapes {below} and {above}; use "
                f"nn.Linear({math.prod(below)}, {math.prod(above)}, bias=False)"
            )
        return None
    spans = [
        gap * (length - 1) for gap, length in zip(link.dilation, link.kernel_size, strict=True)
    ]
    same = link.padding == "same"
    if link.padding_mode != "zeros" or (same and any(span % 2 for span in spans)):
        raise ValueError(f"{link} must pad with zeros, equally on both sides")
    if len(below) != len(spans) + 1 or below[0] != link.in_channels:
        raise ValueError(f"{link} cannot read a layer of shape {below}; put its channels first")
    padding = _padding_of(link)
    moves = [
        divmod(length + 2 * pad - span - 1, stride)
        for length, pad, span, stride in zip(below[1:], padding, spans, link.stride, strict=True)
    ]
    if (found := (link.out_channels, *(count + 1 for count, _ in moves))) != above:
        raise ValueError(f"{link} turns {below} into {found}, but the next layer is {above}")
    return tuple(padding), tuple(rest for _, rest in moves)

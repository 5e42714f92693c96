"""The one table of the activations of graded neurons."""

import math
from collections.abc import Callable, Collection, Iterable
from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor


class Kind(IntEnum):
    LEVELS = 0
    TANH = 1
    SIGMOID = 2
    RELU = 3
    HARDTANH = 4
    IDENTITY = 5
    POTTS = 6
    SPHERICAL = 7
    SOFTMAX = 8


SITE_KINDS = Kind.POTTS, Kind.SPHERICAL, Kind.SOFTMAX


class Activation(NamedTuple):
    """A function g, at a gain of 1.

    Attributes:
        limits: The ends of its range.
        function: `g(x)`.
        into: The same, written into a second tensor.
        slope: A factor times `g′`, from the activity and that factor.
        inverse: `g⁻¹(V)` within the limits, kept finite at their ends.
        energy: `∫₀^V g⁻¹` within the limits.
    """

    limits: tuple[float, float]
    function: Callable[[Tensor], Tensor]
    into: Callable[[Tensor, Tensor], Tensor]
    slope: Callable[[Tensor, float], Tensor]
    inverse: Callable[[Tensor], Tensor]
    energy: Callable[[Tensor], Tensor]


def x_log_x(x: Tensor) -> Tensor:
    return x * x.clamp(min=torch.finfo(x.dtype).tiny).log()


def _finite_atanh(activity: Tensor) -> Tensor:
    eps = torch.finfo(activity.dtype).eps
    return activity.clamp(eps - 1, 1 - eps).atanh()


def _half_square(activity: Tensor) -> Tensor:
    return activity.square() / 2


ACTIVATIONS: dict[int, Activation] = {
    int(Kind.TANH): Activation(
        (-1.0, 1.0),
        torch.tanh,
        lambda x, out: torch.tanh(x, out=out),
        lambda v, factor: v.new_full((), factor).addcmul(v, v, value=-factor),
        _finite_atanh,
        lambda v: (x_log_x(1 + v) + x_log_x(1 - v)) / 2,
    ),
    int(Kind.SIGMOID): Activation(
        (0.0, 1.0),
        torch.sigmoid,
        lambda x, out: torch.sigmoid(x, out=out),
        lambda v, factor: (factor * v).addcmul(v, v, value=-factor),
        lambda v: v.logit(torch.finfo(v.dtype).eps),
        lambda v: x_log_x(v) + x_log_x(1 - v),
    ),
    int(Kind.RELU): Activation(
        (0.0, math.inf),
        torch.relu,
        lambda x, out: torch.clamp(x, min=0, out=out),
        lambda v, factor: (v > 0) * v.new_full((), factor),
        lambda v: v.clamp(min=0),
        _half_square,
    ),
    int(Kind.HARDTANH): Activation(
        (-1.0, 1.0),
        lambda x: x.clamp(-1, 1),
        lambda x, out: torch.clamp(x, -1, 1, out=out),
        lambda v, factor: (v.abs() < 1) * v.new_full((), factor),
        lambda v: v.clamp(-1, 1),
        _half_square,
    ),
    int(Kind.IDENTITY): Activation(
        (-math.inf, math.inf),
        torch.clone,
        lambda x, out: out.copy_(x),
        lambda v, factor: torch.full_like(v, factor),
        torch.clone,
        _half_square,
    ),
}
KINDS_BY_NAME = {Kind(kind).name.lower(): kind for kind in ACTIVATIONS}
UNBOUNDED = tuple(kind for kind, each in ACTIVATIONS.items() if each.limits[1] == math.inf)


def require_implemented(kinds: Iterable[int], implemented: Collection[int], kernel: str) -> None:
    """Raise unless a kernel, which has its own code for each activation, has all of these."""
    for kind in kinds:
        if kind not in implemented:
            raise NotImplementedError(
                f"{kernel} has no code for neurons of kind {kind}; add it, or pass backend='torch'"
            )

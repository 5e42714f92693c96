"""What the checks and the timings share."""

from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import NamedTuple

import torch
from torch import Tensor


class Setting(NamedTuple):
    device: torch.device
    small: bool

    def size(self, full: int, small: int) -> int:
        return small if self.small else full

    def require_triton(self) -> None:
        if self.device.type not in ("cuda", "standin") or not find_spec("triton"):
            raise Skipped("it needs CUDA and Triton")

    def require_cuda(self) -> None:
        if self.device.type != "cuda":
            raise Skipped("it needs CUDA")


class Item(NamedTuple):
    """`run` gives one line of the report. It raises if something is wrong."""

    section: str
    name: str
    run: Callable[[Setting], str]


class Skipped(Exception):
    """The item does not apply here."""


def difference(found: Sequence[Tensor], expected: Sequence[Tensor], limit: float) -> str:
    """Raise unless each tensor is within `limit` of its partner, relative to the largest entry."""
    errors = [
        (own.detach().cpu().double() - right.detach().cpu().double()).abs().max()
        / right.detach().cpu().double().abs().max().clamp(min=1e-3)
        for own, right in zip(found, expected, strict=True)
    ]
    worst = float(torch.stack(errors).max())
    if not worst <= limit:
        raise AssertionError(f"off by {worst:.2g}, where {limit:g} is allowed")
    return f"off by {worst:.1e}"

"""The description of an asynchronous run, and the interface of a back end that carries it out."""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from .responses import Response, Update
from .terms import Term


class Status(IntEnum):
    """Where a sample stands in a compiled kernel."""

    RUNNING = 0
    CONVERGED = 1
    OVERFLOWED = 2


class Rules(NamedTuple):
    """The neurons: neuron i follows entry `groups[i]`, or entry 0 without `groups`.

    `responses` is None if some update is user code, which only the portable back end can call.
    """

    updates: tuple[Update, ...]
    responses: tuple[Response, ...] | None
    groups: Tensor | None
    discrete: bool
    random: bool


class Job(NamedTuple):
    """`drive` and `clamp` are `(B, N)` or `(1, N)`; `temperatures` has one entry per sweep."""

    terms: Sequence[Term]
    rules: Rules
    drive: Tensor | None
    clamp: Tensor | None
    order: str | Sequence[int]
    temperatures: Sequence[float]
    tol: float

    @property
    def quiet_sweep_proves(self) -> bool:
        """Whether a sweep without a change is itself proof of a fixed point."""
        visits_all = self.order in ("random", "sequential")
        return visits_all and self.rules.discrete and not self.rules.random


class Sweeps(NamedTuple):
    """Consecutive sweeps: visiting orders `(S, visits)`, temperatures and noise keys `(S,)`.

    A sample may stop after sweep `first_cold` of these or any later one.
    """

    orders: np.ndarray
    temperatures: np.ndarray
    keys: np.ndarray
    first_cold: int


class Engine(Protocol):
    """One batch on one back end. `state` is `(B, N)`; `converged` and `steps` are `(B,)`."""

    state: Tensor
    steps: Tensor

    @property
    def converged(self) -> Tensor: ...

    def advance(self, sweeps: Sweeps) -> None:
        """Run the sweeps on every sample that has not converged."""

    def verify(self) -> None:
        """Mark the samples that are at a fixed point as converged."""

    def finished(self) -> bool:
        """Whether every sample has converged."""


def first_cold_step(temperatures: Sequence[float]) -> int:
    """The step from which on the temperature stays zero; the length if there is none."""
    if not any(temperatures):
        return 0
    step = len(temperatures)
    while temperatures[step - 1] == 0:
        step -= 1
    return step

"""How the built-in neurons answer a field: as numbers for the kernels, and as torch operations."""

from enum import IntEnum
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor


class Kind(IntEnum):
    LEVELS = 0
    TANH = 1
    SIGMOID = 2
    RELU = 3
    HARDTANH = 4


class Tie(IntEnum):
    KEEP = 0
    HIGH = 1
    LOW = 2
    RANDOM = 3


class Update(Protocol):
    def __call__(
        self, field: Tensor, state: Tensor, temperature: float, noise: Tensor | None
    ) -> Tensor: ...


class Response(NamedTuple):
    """A step function (`levels`, `thresholds`, `tie`) or an activation of `gain * field`."""

    kind: int
    levels: tuple[float, ...] = ()
    thresholds: tuple[float, ...] = ()
    tie: int = int(Tie.LOW)
    gain: float = 1.0

    @property
    def tosses_coins(self) -> bool:
        return self.tie == Tie.RANDOM

    def update(
        self, field: Tensor, state: Tensor, temperature: float, noise: Tensor | None
    ) -> Tensor:
        """New activities. `noise` is uniform on (0, 1); only heat and random ties need it."""
        if self.kind != Kind.LEVELS:
            return activate(self.kind, self.gain * field)
        if temperature > 0:
            if noise is None:
                raise ValueError("a positive temperature needs noise: pass uniform random numbers")
            rises = self.exceedance(field, temperature)
            climbs = [noise < chance for chance in rises]
        else:
            climbs = [
                self._passes(rung, field, state, noise) for rung in range(len(self.levels) - 1)
            ]
        new = torch.full_like(field, self.levels[0])
        for level, climb in zip(self.levels[1:], climbs, strict=True):
            new = torch.where(climb, level, new)
        return new

    def exceedance(self, field: Tensor, temperature: float) -> list[Tensor]:
        """For each threshold, the Boltzmann probability of a level above it."""
        gains = [
            (field - threshold) * (high - low) / temperature
            for threshold, low, high in zip(
                self.thresholds, self.levels, self.levels[1:], strict=False
            )
        ]
        if len(gains) == 1:
            return [gains[0].sigmoid()]
        chances = torch.stack([torch.zeros_like(field), *gains]).cumsum(0).softmax(0)
        return list(chances.flip(0).cumsum(0).flip(0)[1:])

    def _passes(self, rung: int, field: Tensor, state: Tensor, noise: Tensor | None) -> Tensor:
        threshold = self.thresholds[rung]
        if self.tie == Tie.LOW:
            return field > threshold
        if self.tie == Tie.HIGH:
            return field >= threshold
        if self.tie == Tie.RANDOM:
            upward = (torch.rand_like(field) if noise is None else noise) < 0.5
        else:
            upward = state >= (self.levels[rung] + self.levels[rung + 1]) / 2
        return (field > threshold) | ((field == threshold) & upward)


def activate(kind: int, argument: Tensor) -> Tensor:
    if kind == Kind.TANH:
        return argument.tanh()
    if kind == Kind.SIGMOID:
        return argument.sigmoid()
    return argument.relu() if kind == Kind.RELU else argument.clamp(-1, 1)


class Table(NamedTuple):
    """Responses as padded arrays, one row each."""

    kinds: np.ndarray
    ties: np.ndarray
    counts: np.ndarray
    gains: np.ndarray
    levels: np.ndarray
    thresholds: np.ndarray


def tabulate(responses: tuple[Response, ...], dtype: np.dtype) -> Table:
    width = max(2, *(len(response.levels) for response in responses))
    levels, thresholds = np.zeros((2, len(responses), width), dtype)
    for row, response in enumerate(responses):
        levels[row, : len(response.levels)] = response.levels
        thresholds[row, : len(response.thresholds)] = response.thresholds
    return Table(
        np.array([response.kind for response in responses], np.int32),
        np.array([response.tie for response in responses], np.int32),
        np.array([len(response.levels) for response in responses], np.int32),
        np.array([response.gain for response in responses], dtype),
        levels,
        thresholds,
    )

"""How the built-in neurons answer a field: as numbers for the kernels, and as torch operations."""

from enum import IntEnum
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from . import site_updates
from .activations import ACTIVATIONS, SITE_KINDS, Kind

# Colder than this, a temperature's inverse would leave single precision.
MAX_BETA = 1e30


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
    """A step function (`levels`, `thresholds`, `tie`), or an activation of `gain * field`.

    The `SITE_KINDS` act on each `site` consecutive neurons together.
    """

    kind: int
    levels: tuple[float, ...] = ()
    thresholds: tuple[float, ...] = ()
    tie: int = int(Tie.LOW)
    gain: Any = 1.0
    site: int = 1

    @property
    def has_unit_gain(self) -> bool:
        """A trained gain is a tensor."""
        return not isinstance(self.gain, Tensor) and self.gain == 1

    @property
    def random_ties(self) -> bool:
        return self.tie == Tie.RANDOM

    def update(
        self, field: Tensor, state: Tensor, temperature: float | Tensor, noise: Tensor | None
    ) -> Tensor:
        """New activities. `noise` is uniform on (0, 1); only T > 0 and random ties need it."""
        if self.kind in SITE_KINDS:
            return self._site_update(field, state, temperature, noise).flatten(-2)
        if self.kind != Kind.LEVELS:
            function = ACTIVATIONS[self.kind].function
            return function(field if self.has_unit_gain else self.gain * field)
        return self.threshold_update(field, state, temperature, noise, self.constants(field))

    def _site_update(
        self, field: Tensor, state: Tensor, temperature: float | Tensor, noise: Tensor | None
    ) -> Tensor:
        shape = field.shape[-1] // self.site, self.site
        field, state = field.unflatten(-1, shape), state.unflatten(-1, shape)
        if self.kind == Kind.SOFTMAX:
            return (self.gain * field).softmax(-1)
        potts = self.kind == Kind.POTTS
        settle = site_updates.largest_one if potts else site_updates.direction
        draw = site_updates.draw_one if potts else site_updates.draw_direction
        if not isinstance(temperature, Tensor) and temperature == 0:
            return settle(field, state)
        if noise is None:
            raise ValueError("a positive temperature needs noise: pass uniform random numbers")
        noise = noise.unflatten(-1, shape)
        if not isinstance(temperature, Tensor):
            return draw(field, state, min(1 / temperature, MAX_BETA), noise)
        own = temperature[..., None]
        drawn = draw(field, state, 1 / own.clamp(min=1 / MAX_BETA), noise)
        return torch.where(own > 0, drawn, settle(field, state))

    def constants(self, like: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        """As tensors: the levels, and what a field must exceed if a tie goes down, and up."""
        levels = [like.new_full((), level) for level in self.levels]
        if self.tie in (Tie.LOW, Tie.HIGH):
            return levels, []
        # Only `Binary` has these ties, so the threshold is 0. Some devices flush denormal numbers.
        return levels, [like.new_full((), bar) for bar in (0.0, -torch.finfo(like.dtype).tiny)]

    def threshold_update(
        self,
        field: Tensor,
        state: Tensor,
        temperature: float | Tensor,
        noise: Tensor | None,
        constants: tuple[list[Tensor], list[Tensor]],
        positive: bool = False,
    ) -> Tensor:
        """`update` for a step function. `positive` says that no sample's temperature is zero."""
        (new, *levels), bars = constants
        if not isinstance(temperature, Tensor) and temperature == 0:
            above = self._exceeded(field, state, noise, bars)
        elif noise is None:
            raise ValueError("a positive temperature needs noise: pass uniform random numbers")
        else:
            # All engines on the CPU decide as exact arithmetic would, so that they draw alike.
            chances = self.probabilities_above(
                field, temperature, torch.float64 if field.is_cpu else None
            )
            above = [noise < chance for chance in chances]
            if isinstance(temperature, Tensor) and not positive:
                pairs = zip(above, self._exceeded(field, state, noise, bars), strict=True)
                above = [torch.where(temperature > 0, *pair) for pair in pairs]
        for level, exceeded in zip(levels, above, strict=True):
            new = torch.where(exceeded, level, new)
        return new

    def _exceeded(
        self, field: Tensor, state: Tensor, noise: Tensor | None, bars: list[Tensor]
    ) -> list[Tensor]:
        if self.tie == Tie.LOW:
            return [field > threshold for threshold in self.thresholds]
        if self.tie == Tie.HIGH:
            return [field >= threshold for threshold in self.thresholds]
        if self.tie == Tie.RANDOM:
            upward = (torch.rand_like(field) if noise is None else noise) < 0.5
        else:
            upward = state >= (self.levels[0] + self.levels[1]) / 2
        return [field > torch.where(upward, bars[1], bars[0])]

    def probabilities_above(
        self, field: Tensor, temperature: float | Tensor, dtype: torch.dtype | None = None
    ) -> list[Tensor]:
        """For each threshold, the Boltzmann probability of a level above it."""
        beta, gaps = 1 / temperature, [b - a for a, b in pairwise(self.levels)]
        dtype = dtype or field.dtype
        beta = (
            beta.clamp(max=MAX_BETA).to(dtype) if isinstance(beta, Tensor) else min(beta, MAX_BETA)
        )
        excesses = [(field - bar if bar else field).to(dtype) for bar in self.thresholds]
        if len(gaps) == 1:
            return [(excesses[0] * (gaps[0] * beta)).sigmoid_()]
        gains = [excess * gap for excess, gap in zip(excesses, gaps, strict=True)]
        totals = torch.stack([torch.zeros_like(gains[0]), *gains]).cumsum(0)
        # The best level is taken off first: near zero temperature the others overflow to −∞.
        chances = ((totals - totals.detach().amax(0)) * beta).softmax(0)
        return list(chances.flip(0).cumsum(0).flip(0)[1:])


class Table(NamedTuple):
    """Responses as padded arrays, one row each."""

    kinds: np.ndarray
    ties: np.ndarray
    counts: np.ndarray
    gains: np.ndarray
    levels: np.ndarray
    thresholds: np.ndarray
    gaps: np.ndarray


def tabulate(responses: tuple[Response, ...], dtype: np.dtype) -> Table:
    width = max(2, *(len(response.levels) for response in responses))
    levels, thresholds = np.zeros((2, len(responses), width))
    for row, response in enumerate(responses):
        levels[row, : len(response.levels)] = response.levels
        thresholds[row, : len(response.thresholds)] = response.thresholds
    return Table(
        np.array([response.kind for response in responses], np.int32),
        np.array([response.tie for response in responses], np.int32),
        np.array([len(response.levels) for response in responses], np.int32),
        np.array([response.gain for response in responses], dtype),
        levels.astype(dtype),
        thresholds.astype(dtype),
        np.diff(levels),
    )

import math
from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import torch
from torch import Tensor

from .._support import checks as check
from .._support.holding import Device
from .._support.tensors import as_array
from .._support.tracing import has_values
from ..couplings import Couplings, Dense, Hebbian, Transformation
from ..dynamics import Synchronous
from ..groups.cycles import cycles_by_length, orbit_overlaps
from .attractor import AttractorMemory
from .base import Recognition

SETTLING_STEPS = 20


class InvariantMemory(AttractorMemory):
    """Invariant recognition by dynamics: `W = Hebb + strength · T` under synchronous updates.

    T carries the state along its orbit until it overlaps a pattern by more than `strength`, and
    then it locks on. This needs one generator, few uncorrelated ±1 patterns (about N/100) and under
    25% noise. `OrbitMemory` has none of these limits.

    Args:
        shape: The shape of one pattern.
        transformation: A `Transformation`, other couplings, or a matrix from
            `rules.transformation`. It is copied.
        strength: The weight of T; ½ is the best.
        max_steps: By default the length of the orbit, at most N, plus 20.

    Examples:
        >>> pattern = hop.patterns.random(1, 256)[0]
        >>> memory = hop.InvariantMemory(256, hop.Transformation.shift(256, 1)).store(pattern)
        >>> found = memory.recognize(pattern.roll(-7))
        >>> found.index, found.steps
        (tensor(0), tensor(7))
    """

    def __init__(
        self,
        shape: int | Sequence[int],
        transformation: Couplings | Tensor,
        *,
        strength: float = 0.5,
        max_steps: int | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        own = deepcopy(transformation) if isinstance(transformation, Couplings) else None
        own = Dense(transformation) if own is None else own
        where = check.placement(own)[0] if device is None else device
        super().__init__(shape, (-1.0, 1.0), device=where, dtype=dtype)
        if own.size != self.size:
            raise ValueError(
                f"the transformation acts on {own.size} neurons but shape {self.shape} has "
                f"{self.size}; build it for the same shape"
            )
        self.strength = check.positive("strength", strength)
        if max_steps is None:
            orbit = own.orbit_length() if isinstance(own, Transformation) else self.size
            max_steps = orbit + SETTLING_STEPS
        own._place(device, dtype)
        # The network owns it from here on; registering it twice would save it twice.
        self._first_transformation = [own]
        self._connect(None, Synchronous(max_steps=max_steps))

    @property
    def transformation(self) -> Couplings:
        return self.network.get_submodule("couplings.parts.1.couplings")  # type: ignore[return-value]

    def recognize(
        self, cue: Any, *, min_overlap: float = 0.95, generator: torch.Generator | None = None
    ) -> Recognition:
        """The pattern that each cue locks on, and in `steps` the k with `Tᵏ cue ≈ pattern`."""
        min_overlap = check.number("min_overlap", min_overlap, -1, 1)
        result = self.run(cue, generator=generator)
        found = self._identify(result.state, min_overlap)
        target = self.patterns.flatten(1)[found.index.flatten()].float()
        moved = self._flat(cue).detach().float().reshape(target.shape).sign()
        limit = result.steps.flatten()
        count = int(limit.max()) if limit.numel() and has_values(limit) else 1
        overlaps = self._along_orbit(moved, target, count)
        overlaps = overlaps.masked_fill(
            torch.arange(count, device=limit.device) >= limit[:, None], -math.inf
        )
        steps = overlaps.argmax(-1).reshape(found.index.shape)
        return found._replace(steps=torch.where(found.index >= 0, steps, -1))

    @torch.no_grad()
    def _along_orbit(self, moved: Tensor, target: Tensor, count: int) -> Tensor:
        """The overlap with `target` after each of `count` transformations, from none on."""
        transformation = self.transformation
        if type(transformation) is Transformation and has_values(moved) and len(moved):
            cycles = cycles_by_length(as_array(transformation.index))
            if cycles is not None:
                return orbit_overlaps(moved, target, cycles, count).round()
        overlaps = []
        for _ in range(count):
            overlaps.append((moved * target).sum(-1))
            moved = transformation.field(moved).sign()
        return torch.stack(overlaps, -1)

    def _configuration(self) -> str:
        return f"InvariantMemory(strength={self.strength})"

    def _learn(self, patterns: Tensor) -> tuple[Couplings, None]:
        waiting = self._first_transformation
        transformation = waiting.pop() if waiting else self.transformation
        return Hebbian(patterns) + self.strength * transformation, None

    def _advice(self, patterns: Tensor) -> str:
        return "Store fewer, uncorrelated patterns with a strength near 0.5, or use hop.OrbitMemory"

"""The neurons, as a run sees them."""

import math
from typing import NamedTuple, Protocol

from torch import Tensor

from .responses import Response, Update


class Rules(NamedTuple):
    """The neurons one by one: neuron i follows entry `groups[i]`, or entry 0 without `groups`.

    `responses` is None if some update is user code, which only the portable engine can call.
    """

    updates: tuple[Update, ...]
    responses: tuple[Response, ...] | None
    groups: Tensor | None
    discrete: bool
    random: bool

    @property
    def reach(self) -> float:
        """The largest activity if all are integers, otherwise infinity."""
        return _reach(self.responses) if self.discrete and self.responses else math.inf

    @property
    def levels(self) -> int | None:
        """How many levels the neurons have, if they are built in and alike. Graded ones have 0."""
        responses = self.responses or ()
        return len(responses[0].levels) if len(responses) == 1 else None


def _reach(responses: tuple[Response, ...]) -> float:
    reach = 0.0
    for response in responses:
        for level in response.levels:
            reach = math.inf if level % 1 else max(reach, abs(level))
    return reach


class Population(Protocol):
    """The neurons all at once. `Neurons` says what these methods do."""

    discrete: bool
    levels: tuple[float, ...]

    @property
    def smooth(self) -> bool: ...

    def __call__(self, field: Tensor) -> Tensor: ...

    def update(
        self, field: Tensor, state: Tensor, temperature: float, noise: Tensor | None
    ) -> Tensor: ...

    def inverse(self, state: Tensor) -> Tensor: ...

    def energy(self, state: Tensor) -> Tensor: ...

    def confine(self, state: Tensor) -> Tensor: ...

    def relaxed(self, field: Tensor, temperature: float) -> Tensor: ...

    def rules(self) -> Rules: ...

"""Which neurons move when, and at what temperature."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor


class Sweep(NamedTuple):
    """One neuron at a time, in a named or listed order. Unless `shared`, each sample draws one."""

    order: str | tuple[int, ...]
    shared: bool = True

    @property
    def drawn(self) -> bool:
        return self.order in ("random", "poisson")


class Grouped(NamedTuple):
    """Group after group, each all at once. Neuron i is in group `colours[i]`, counted from 0."""

    colours: np.ndarray


class Simultaneous:
    """All neurons at once."""


class Integrator(NamedTuple):
    """Steps of `dt` in the "potential" or the "rate" form, by "euler" or "rk4"."""

    dt: float
    form: str
    method: str


class Custom(NamedTuple):
    """User code that maps a state and a temperature to the next state."""

    step: Callable[[Tensor, float], Tensor]


Schedule = Sweep | Grouped | Simultaneous | Integrator | Custom


class Heat:
    """One temperature for all `steps`, or one for each. Its size does not grow with unused steps.

    Attributes:
        first_cold: The step from which on the temperature stays zero; `steps` if there is none.
    """

    def __init__(self, temperatures: tuple[float, ...], steps: int) -> None:
        self.temperatures, self.steps = temperatures, steps
        hot = len(temperatures)
        while hot > 0 and temperatures[hot - 1] == 0:
            hot -= 1
        self.first_cold = steps if hot == len(temperatures) else hot

    def at(self, step: int) -> float:
        return self.temperatures[step if len(self.temperatures) > 1 else 0]

    def span(self, first: int, count: int) -> np.ndarray:
        if len(self.temperatures) > 1:
            return np.array(self.temperatures[first : first + count], np.float64)
        return np.array(self.temperatures, np.float64).repeat(count)

"""Which neurons move when, and at what temperature."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .responses import MAX_BETA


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
    """User code that maps a `System`, a state and a temperature to the next state.

    `inner` is the schedule of the built-in step that it overrides, and may call.
    """

    step: Callable[[Any, Tensor, Any], Tensor]
    inner: Any = None


Schedule = Sweep | Grouped | Simultaneous | Integrator | Custom


class TemperatureSchedule:
    """One temperature for all `steps`, or one for each. Its size does not grow with unused steps.

    Attributes:
        first_zero: The step from which on the temperature stays zero; `steps` if there is none.
        samples: A temperature for each sample, `(B,)` on the host. `values` is then (1,).
        trained: Positive temperatures that have a gradient, `(steps or 1, B or 1, 1)`. `values`
            is then (1,) too.
    """

    def __init__(
        self,
        values: tuple[float, ...],
        steps: int,
        samples: np.ndarray | None = None,
        trained: Tensor | None = None,
    ) -> None:
        self.trained = trained
        self.values, self.steps, self.samples = values, steps, samples
        hot = len(values)
        while hot > 0 and values[hot - 1] == 0:
            hot -= 1
        self.first_zero = steps if hot == len(values) else hot

    def without_gradient(self) -> "TemperatureSchedule":
        """The same in plain numbers, which an accelerator has to wait for."""
        if self.trained is None:
            return self
        given = self.trained.detach().cpu().double().numpy()[..., 0]
        require_positive(given.min(initial=1))
        if given.shape[1] != 1:
            return TemperatureSchedule((1.0,), self.steps, given[0])
        return TemperatureSchedule(tuple(given[:, 0].tolist()), self.steps)

    def at(self, step: int) -> float:
        return self.values[step if len(self.values) > 1 else 0]

    def span(self, first: int, count: int) -> tuple[float, ...]:
        given = self.values
        return given[first : first + count] if len(given) > 1 else given * count

    def sample_betas(self, samples: int) -> np.ndarray:
        """Each sample's factor on the inverse temperature of a step, `(samples,)`."""
        return np.ones(samples) if self.samples is None else inverse_temperatures(self.samples)


def require_positive(lowest: float) -> None:
    if not lowest > 0:
        raise ValueError(
            f"a trained temperature must be positive, got {lowest:g}; clamp it after each "
            "optimiser step, or parametrise it, e.g. with nn.Softplus"
        )


def inverse_temperatures(temperatures: Any) -> np.ndarray:
    """1 / T, but 0 at T = 0, which the kernels take for the deterministic update."""
    given = np.array(temperatures, np.float64)
    return (given > 0) / np.maximum(given, 1 / MAX_BETA)

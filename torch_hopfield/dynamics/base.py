"""The contract of dynamics, and the loop that repeats a whole-state step."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.tracing import has_values
from ..errors import diverged
from ..neurons import Neurons
from ..plan.job import first_cold_step
from .system import System

Watch = Callable[[Tensor], None]
Temperature = float | Sequence[float] | Tensor

# `torch.compile` unrolls a loop, and a longer one would take minutes to compile.
MAX_TRACED_STEPS = 64
DIVERGENCE_LIMIT = 1e15


class Outcome(NamedTuple):
    """`cause` is the state whose field decided the last update."""

    state: Tensor
    period: Tensor
    steps: Tensor
    cause: Tensor


class Tally:
    """Which samples still run, and for how many steps each has."""

    def __init__(self, state: Tensor) -> None:
        self.running = torch.ones_like(state[:, 0], dtype=torch.bool)
        self.steps = torch.zeros_like(self.running, dtype=torch.long)

    def keep(self, new: Tensor, old: Tensor) -> Tensor:
        return torch.where(self.running[:, None], new, old)

    def count(self, variable: Tensor, stopping: Tensor | None) -> bool:
        """Count one step and tell whether to go on, with one read from the device."""
        self.steps = self.steps + self.running
        if stopping is not None:
            self.running = self.running & ~stopping
        if not has_values(variable):
            return True
        bounded = (variable.detach().abs().amax(-1) < DIVERGENCE_LIMIT).all()
        any_running, healthy = torch.stack([self.running.any(), bounded]).tolist()
        if not healthy:
            raise diverged()
        return any_running


class Dynamics(nn.Module):
    """How a network moves from state to state.

    A subclass implements `step`. Clamping, stopping each sample, recording and the detection of
    two-cycles come from here.

    Args:
        temperature: A number, or a sequence with one entry per step (annealing). A sample can stop
            only where the temperature stays zero to the end.
        max_steps: The most steps to take: 100, or the length of a temperature sequence.
        tol: A graded neuron is at rest when an update moves it by at most `tol · max(1, |V|)`.
        stop_early: False takes every step, even at a fixed point or in a two-cycle.

    Examples:
        >>> class Damped(hop.Dynamics):
        ...     def step(self, system, state, temperature):
        ...         return (state + system.respond(state, temperature)) / 2
        >>> network = hop.HopfieldNetwork(hop.Dense([[0, 2], [2, 0]]), hop.Graded(), Damped())
        >>> network(torch.tensor([0.1, 0.2]))
        tensor([0.9575, 0.9575])
    """

    tau: float = 1.0
    simultaneous: bool = True
    default_steps: int = 100

    def __init__(
        self,
        *,
        temperature: Temperature = 0.0,
        max_steps: int | None = None,
        tol: float = 1e-5,
        stop_early: bool = True,
    ) -> None:
        super().__init__()
        self.temperature = temperature
        if max_steps is None:
            annealed = isinstance(self._temperature, tuple)
            max_steps = len(self._schedule(0)) if annealed else self.default_steps
        self.max_steps = check.integer("max_steps", max_steps, 1)
        self.tol, self.stop_early = check.number("tol", tol, 0), stop_early
        self.temperatures()

    @property
    def temperature(self) -> Temperature:
        return self._temperature

    @temperature.setter
    def temperature(self, value: Temperature) -> None:
        if isinstance(value, Tensor) and value.requires_grad:
            raise TypeError("temperature cannot be trained; pass plain numbers")
        if isinstance(value, Tensor | np.ndarray):
            value = value.tolist()
        self._temperature: float | tuple[float, ...]
        if isinstance(value, str) or not isinstance(value, Sequence):
            self._temperature = check.number("temperature", value, 0)
        elif len(value) == 0:
            raise ValueError("temperature is an empty sequence; give one entry per step")
        else:
            self._temperature = tuple(check.number("temperature", entry, 0) for entry in value)

    def temperatures(self) -> tuple[float, ...]:
        """The temperature of every step."""
        schedule = self._schedule(self.max_steps)
        if len(schedule) != self.max_steps:
            raise ValueError(
                f"temperature has {len(schedule)} entries but max_steps={self.max_steps}; give one "
                "entry per step, or leave out max_steps"
            )
        return schedule

    @property
    def heated(self) -> bool:
        """Whether any step has a positive temperature."""
        return max(self._schedule(1)) > 0

    def step(self, system: System, state: Tensor, temperature: float) -> Tensor:
        """The next state, `(B, N)`."""
        raise NotImplementedError(f"{type(self).__name__} must implement step()")

    def check_neurons(self, neurons: Neurons) -> None:
        """Raise if these dynamics cannot move `neurons`."""

    def check_size(self, size: int) -> None:
        """Raise if these dynamics do not fit a network of `size`."""

    def fits_in_graph(self) -> bool:
        """Whether `torch.compile` should trace the run, which then takes every step."""
        return self.max_steps <= MAX_TRACED_STEPS or self.tol == 0 or not self.stop_early

    def run(self, system: System, state: Tensor, watch: Watch | None) -> Outcome:
        """Repeat `step` on flat states, and show each new state to `watch`."""
        temperatures = self.temperatures()
        cold = first_cold_step(temperatures)
        tally, cause = Tally(state), state
        cycling = torch.zeros_like(tally.running)
        for index, temperature in enumerate(temperatures):
            new = tally.keep(system.hold(self.step(system, state, temperature), state), state)
            stopping = None
            if index >= cold:
                moved = _distance(new, state, system.tol)
                stopping = moved <= system.tol
                if index > cold and self._is_deterministic(system):
                    # A slowly damped oscillation also nearly returns, but it hardly moves.
                    returned = _distance(new, cause, system.tol) <= system.tol
                    cycling = cycling | (returned & (moved > math.sqrt(system.tol)))
                    stopping = stopping | cycling
                elif not self._is_deterministic(system):
                    stopping = stopping & system.is_fixed_point(new)
            cause, state = tally.keep(state, cause), new
            going = tally.count(state, stopping if self.stop_early else None)
            if watch:
                watch(state)
            if not going:
                break
        period = 2 * cycling
        if cold < len(temperatures):
            period = torch.where(system.is_fixed_point(state), 1, period)
        return Outcome(state, period, tally.steps, cause)

    def extra_repr(self) -> str:
        first, *rest = self._schedule(1)
        temperature = f"{first:g}...{rest[-1]:g}" if rest else f"{first:g}"
        return f"temperature={temperature}, max_steps={self.max_steps}"

    def _is_deterministic(self, system: System) -> bool:
        """Whether a cold step is known to depend on the state alone."""
        return False

    def _schedule(self, steps: int) -> tuple[float, ...]:
        fixed = self._temperature
        return fixed if isinstance(fixed, tuple) else (fixed,) * steps

    def _require_thermal(self, neurons: Neurons) -> None:
        if self.heated and not neurons.thermal:
            raise ValueError(
                f"{type(self).__name__} at a positive temperature needs discrete neurons with a "
                f"thermal update, got {neurons}; for graded ones use Continuous(temperature=...)"
            )


def _distance(new: Tensor, old: Tensor, tol: float) -> Tensor:
    """The largest relative change. Without a tolerance only whether it is zero matters."""
    change = (new.detach() - old.detach()).abs()
    return (change / old.detach().abs().clamp(min=1) if tol else change).amax(-1)

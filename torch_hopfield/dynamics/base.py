"""The contract of dynamics."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor, nn

from .._support import checks as check
from ..kernels import run_plan
from ..neurons import Neurons
from ..plan.run import Callback, Outcome, Plan
from ..plan.schedules import Custom, Heat, Schedule
from ..plan.terms import Term
from .system import System

__all__ = ["Dynamics", "Outcome", "Temperature", "Watch"]

Temperature = float | Sequence[float] | Tensor
Watch = Callback

# `torch.compile` unrolls a loop, and a longer one would take minutes to compile.
MAX_TRACED_STEPS = 64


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
        backend: "auto" takes a compiled kernel where one applies, and "torch" never does.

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
    backend: str = "auto"
    length_given: bool = True
    _backends: tuple[str, ...] = ("auto", "torch")

    def __init__(
        self,
        *,
        temperature: Temperature = 0.0,
        max_steps: int | None = None,
        tol: float = 1e-5,
        stop_early: bool = True,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.temperature = temperature
        self.length_given = max_steps is not None or isinstance(self._temperature, tuple)
        if max_steps is None:
            annealed = isinstance(self._temperature, tuple)
            max_steps = len(self._given_temperatures()) if annealed else self.default_steps
        self.max_steps = check.integer("max_steps", max_steps, 1)
        self.tol, self.stop_early = check.number("tol", tol, 0), stop_early
        self.backend = check.choice("backend", backend, self._backends)
        self._own_heat()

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
        heat = self._own_heat()
        return heat.temperatures * (heat.steps // len(heat.temperatures))

    def heat(self) -> Heat:
        """`temperatures()` in compact form: a constant temperature is held only once."""
        if type(self).temperatures is Dynamics.temperatures:
            return self._own_heat()
        temperatures = tuple(self.temperatures())
        return Heat(temperatures, len(temperatures))

    @property
    def heated(self) -> bool:
        """Whether any step has a positive temperature."""
        return max(self._given_temperatures()) > 0

    @property
    def final_temperature(self) -> float:
        return self.heat().temperatures[-1]

    @property
    def stops_early(self) -> bool:
        """Whether a sample can stop before the last step."""
        heat = self.heat()
        return self.stop_early and heat.first_cold < heat.steps - 1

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
        """Run from flat states, and show each new state to `watch`."""
        terms, schedule = self._lower(system, state)
        plan = Plan(
            terms, system.rules, system.drive, system.clamp, schedule, self.heat(), system.tol,
            system.tau, system.neurons, system.generator, self.backend, self.stops_early,
            system.differentiable, system.lenient, system.decider,
        )  # fmt: skip
        return run_plan(plan, state, watch)

    def extra_repr(self) -> str:
        first, *rest = self._given_temperatures()
        temperature = f"{first:g}...{rest[-1]:g}" if rest else f"{first:g}"
        return f"temperature={temperature}, max_steps={self.max_steps}"

    def _lower(self, system: System, state: Tensor) -> tuple[list[Term], Schedule]:
        """The terms in the form that these dynamics need, and their schedule."""
        return system.terms, Custom(lambda state, heat: self.step(system, state, heat))

    def _given_temperatures(self) -> tuple[float, ...]:
        given = self._temperature
        return given if isinstance(given, tuple) else (given,)

    def _own_heat(self) -> Heat:
        if isinstance(self._temperature, tuple) and len(self._temperature) != self.max_steps:
            raise ValueError(
                f"temperature has {len(self._temperature)} entries but max_steps={self.max_steps}; "
                "give one entry per step, or leave out max_steps"
            )
        return Heat(self._given_temperatures(), self.max_steps)

    def _require_elementwise(self, neurons: Neurons) -> None:
        if not neurons.elementwise:
            raise ValueError(
                f"{type(neurons).__name__} neurons move in groups, so they cannot be updated one "
                "at a time; use Synchronous or Continuous(form='rate')"
            )

    def _require_thermal(self, neurons: Neurons) -> None:
        if self.heated and not neurons.thermal:
            raise ValueError(
                f"{type(self).__name__} at a positive temperature needs discrete neurons with a "
                f"thermal update, got {neurons}; for graded ones use Continuous(temperature=...)"
            )

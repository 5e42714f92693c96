"""The contract of dynamics."""

from collections.abc import Sequence
from copy import copy
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.registration import read
from .._support.representation import format_arguments, none_if_default
from .._support.subclassing import Extensible, hook
from .._support.tensors import fill
from ..hints import Backend
from ..neurons import Neurons
from ..run import probing
from ..run.carry import Carry
from ..run.loop import FlatResult
from ..run.plan import Callback, Plan
from ..run.products import ProductTerm
from ..run.system import Outcome, System, system_for
from ..run.temperatures import TemperatureSchedule
from ..run.terms import Term
from ..run.update_orders import UpdateOrder
from .execution import run_seeded, run_steps
from .grouping import require_no_self_coupling
from .temperature import PER_SAMPLE, Temperature, checked, for_steps

__all__ = ["Dynamics", "Outcome", "Temperature", "Watch"]

Watch = Callback

# `torch.compile` unrolls a loop, and a longer one would take minutes to compile.
MAX_TRACED_STEPS = 64


class Dynamics(Extensible, fast_path=True):
    """How a network moves from state to state.

    A subclass implements `step`. Clamping, stopping each sample, recording and the detection of
    two-cycles come from here. To keep more than the state from step to step, implement `start` too.

    Args:
        temperature: A number, or a sequence with one entry per step (annealing). A sample can stop
            only where the temperature stays zero to the end. An `nn.Parameter` is trained, and
            must stay positive.
        max_steps: The most steps to take: 100, or the length of a temperature sequence.
        tol: A graded neuron is at rest when an update moves it by at most `tol · max(1, |V|)`.
        stop_early: False takes every step, even at a fixed point or in a two-cycle.
        backend: "auto" takes a compiled kernel where one applies, unless the run is very short.
            "numba" insists on one for the CPU, "triton" on one for CUDA, of which `Blocks` has
            none, and "torch" never takes one. `Result.engine` says what ran.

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
    backend: Backend = "auto"
    length_given: bool = True
    scheduled_by_array: bool = False
    _temperature: float | tuple[float, ...]
    _hop_is_trained = False
    # Whether the temperature that one call was given is positive.
    _hop_stochastic_in_call: bool | None = None
    _hop_bypassed = ("step",)
    _hop_hook_names = ("start", "stops_early", "final_temperature")
    _hop_backends: tuple[str, ...] = ("auto", "torch", "numba")

    def __init__(
        self,
        *,
        temperature: Temperature = 0.0,
        max_steps: int | None = None,
        tol: float = 1e-5,
        stop_early: bool = True,
        backend: Backend = "auto",
    ) -> None:
        super().__init__()
        self.temperature = temperature
        self.length_given = max_steps is not None or isinstance(self._temperature, tuple)
        if max_steps is None:
            annealed = isinstance(self._temperature, tuple)
            max_steps = len(self._hop_given_temperatures()) if annealed else self.default_steps
        self.max_steps = check.integer("max_steps", max_steps, 1)
        self.tol, self.stop_early = check.number("tol", tol, 0), stop_early
        self.backend = check.choice("backend", backend, self._hop_backends)
        self._hop_given_schedule()

    @property
    def temperature(self) -> Temperature:
        return self.__getattr__("temperature") if self._hop_is_trained else self._temperature  # type: ignore[return-value]

    @temperature.setter
    def temperature(self, value: Temperature) -> None:
        self._hop_set_temperature(value)

    def _hop_set_temperature(self, value: Temperature) -> None:
        self._temperature, self._hop_is_trained = for_steps(value), isinstance(value, nn.Parameter)
        several = isinstance(self._temperature, tuple) and len(self._temperature) > 1
        self.scheduled_by_array = several and isinstance(value, Tensor | np.ndarray)
        self._parameters.pop("temperature", None)
        if isinstance(value, nn.Parameter):
            self._parameters["temperature"] = value
        self._hop_note_temperatures()

    def __setattr__(self, name: str, value: Any) -> None:
        # Torch would take a parameter for itself, past the setter.
        if name == "temperature" and type(self).temperature is Dynamics.temperature:
            self._hop_set_temperature(value)
        elif name == "temperature" and isinstance(getattr(type(self), name), property):
            object.__setattr__(self, name, value)
        else:
            super().__setattr__(name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_temperature" in vars(self):
            self._hop_note_temperatures()

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), _parameters=self._parameters.copy())
        return other

    def reset_parameters(self) -> None:
        """Give a trained temperature its first value."""
        if (own := self._parameters.get("temperature")) is not None:
            first = torch.tensor(self._temperature, dtype=torch.float64, device="cpu")
            fill(own, first.expand(own.shape))

    def temperatures(self) -> tuple[float, ...]:
        """The temperature of every step."""
        given = self._hop_given_schedule().without_gradient()
        return given.values * (given.steps // len(given.values))

    @property
    def heated(self) -> bool:
        """Whether any step has a positive temperature."""
        return (
            self._hop_positive[0]
            if self._hop_stochastic_in_call is None
            else self._hop_stochastic_in_call
        )

    @property
    def final_temperature(self) -> float:
        """The temperature of the last step."""
        return self._hop_temperature_schedule().without_gradient().values[-1]

    @property
    def stops_early(self) -> bool:
        """Whether a sample can stop before the last step."""
        return self._hop_can_stop(self._hop_temperature_schedule())

    def start(self, system: System, state: Tensor) -> dict[str, Tensor]:
        """The tensors, each `(B, ...)`, that `step` reads and replaces in `system.carried`.

        A sample stops only once they rest too, and `Result.carry` takes them on to the next run.
        """
        return {}

    def step(self, system: System, state: Tensor, temperature: float) -> Tensor:
        """The next state, `(B, N)`. If the samples have their own `temperature`, it is `(B, 1)`.

        A trained temperature is a tensor too.
        """
        given, system._responded = system.heat, True
        if isinstance(temperature, Tensor) and given.samples is not None:
            temperatures = TemperatureSchedule((1.0,), 1, given.samples)
        elif isinstance(temperature, Tensor):
            temperatures = TemperatureSchedule((1.0,), 1, trained=temperature.reshape(1, -1, 1))
        else:
            temperatures = TemperatureSchedule((temperature,), 1)
        carried, carry = system.carried, None
        if "potential" in carried and "activity" in carried:
            carry = Carry(carried["activity"], carried, 0, None, None)
        # The loop around this step sees to these.
        outer = dict.fromkeys(("inputs", "lengths", "carried", "callback", "swaps"))
        plan = system._current_plan(
            temperatures=temperatures,
            carry=carry,
            past=(),
            states_only=False,
            unchecked=False,
            **outer,
        )
        terms, order = self._hop_lower(plan, state)
        result = run_seeded(plan.replace(terms=terms), state, order, plan.backend)
        if result.carry and result.carry.tensors:
            carried.update(result.carry.tensors, activity=result.carry.state)
        return result.state

    def check_neurons(self, neurons: Neurons) -> None:
        """Raise if these dynamics cannot move `neurons`."""

    def check_size(self, size: int) -> None:
        """Raise if these dynamics do not fit a network of `size`."""

    def fits_in_graph(self) -> bool:
        """Whether `torch.compile` should trace the run, which then takes every step."""
        return self.max_steps <= MAX_TRACED_STEPS or self.tol == 0 or not self.stop_early

    def run(self, system: System, state: Tensor, watch: Watch | None) -> Outcome:
        """Run from flat states, and call `watch` with each new state."""
        plan = system._current_plan(
            callback=watch, keeps_previous=True, states_only=False, unchecked=False
        )
        # The system may come from other dynamics, whose temperatures its plan then holds.
        _, temperatures, stop_early = self._hop_for_call(plan.inputs, plan.call_temperature)
        timing = {"temperatures": temperatures, "stop_early": stop_early}
        if not plan.swaps:
            plan = plan.replace(**{k: v for k, v in timing.items() if k not in system._assigned})
        system._results.append(result := run_steps(self, plan, state))
        return Outcome(*result[:4])

    def heat(self) -> TemperatureSchedule:
        """The compact form of `temperatures()`, as `System.heat` holds it."""
        return self._hop_temperature_schedule()

    def extra_repr(self) -> str:
        return format_arguments(self, **self._hop_shown())

    def _hop_shown(self) -> dict[str, Any]:
        first, *rest = self._hop_given_temperatures()
        shown = f"<{first:g} to {rest[-1]:g}>" if rest else first
        return {
            "temperature": "<trained>" if self._hop_is_trained else shown,
            "max_steps": none_if_default(self.max_steps, self.default_steps),
        }

    def _hop_has_own_run(self) -> bool:
        return type(self).run is not Dynamics.run or "run" in self.__dict__

    def _hop_run_plan(self, plan: Plan, cue: Tensor) -> FlatResult:
        if not self._hop_has_own_run():
            return run_steps(self, plan, cue)
        system = system_for(plan)
        state, period, steps, previous = self.run(system, cue, plan.callback)
        inner = system.report
        return FlatResult(state, period, steps, previous, inner.carry, inner.engine, None, system)

    def _hop_for_call(
        self, inputs: Tensor | None, temperature: np.ndarray | Tensor | None
    ) -> tuple["Dynamics", TemperatureSchedule, bool]:
        """The settings, the temperatures, and whether samples stop early, in one call of `run`.

        `temperature` is as `for_samples` gives it. The settings get the highest.
        """
        own_schedule = type(self).temperatures is not Dynamics.temperatures
        plain = temperature is None and not (
            own_schedule or self._hop_overrides_hook("stops_early")
        )
        if inputs is not None and plain:  # up to torch 2.11, the compiler cannot trace a copy
            return self, self._hop_given_schedule(len(inputs)), False
        settings = self if inputs is None and temperature is None else copy(self)
        if inputs is not None:
            settings.max_steps, settings.stop_early = len(inputs), False
        if temperature is None:
            schedule = settings._hop_temperature_schedule()
        elif isinstance(temperature, Tensor):
            settings._hop_stochastic_in_call = True
            unread = not temperature.requires_grad
            schedule = TemperatureSchedule((1.0,), settings.max_steps, None, temperature, unread)
        else:
            settings._hop_is_trained, highest = False, float(temperature.max(initial=0))
            settings._temperature, settings._hop_stochastic_in_call = highest, highest > 0
            samples = None if (temperature == highest).all() else temperature
            values = (highest if samples is None else 1.0,)
            schedule = TemperatureSchedule(values, settings.max_steps, samples)
        if inputs is not None and schedule.steps != len(inputs):
            raise ValueError(
                f"inputs has {len(inputs)} steps, but temperatures() gives {schedule.steps}"
            )
        if self._hop_overrides_hook("stops_early"):
            return settings, schedule, bool(hook(settings, "stops_early"))
        return settings, schedule, settings._hop_can_stop(schedule)

    def _hop_can_stop(self, temperatures: TemperatureSchedule) -> bool:
        return self.stop_early and temperatures.first_zero < temperatures.steps - 1

    def _hop_lower(self, plan: Plan, state: Tensor) -> tuple[Sequence[Term], UpdateOrder]:
        """The terms in the form that these dynamics need, and their update order."""
        raise NotImplementedError(f"{type(self).__name__} must implement step()")

    def _hop_inner_order(self, plan: Plan, state: Tensor) -> UpdateOrder | None:
        """The update order behind `super().step`, in a subclass that has a step of its own."""
        return (
            None
            if type(self)._hop_lower is Dynamics._hop_lower
            else self._hop_lower(plan, state)[1]
        )

    def _hop_note_temperatures(self) -> None:
        """Keep the temperatures as an array and two flags, which avoids recompilation."""
        given = self._hop_given_temperatures()
        self._hop_temperature_array, self._hop_positive = (
            np.array(given),
            (max(given) > 0, given[-1] > 0),
        )

    def _hop_given_temperatures(self) -> tuple[float, ...]:
        given = self._temperature
        return given if isinstance(given, tuple) else (given,)

    def _hop_temperature_schedule(self) -> TemperatureSchedule:
        """`temperatures()` in compact form: a constant temperature is held only once."""
        if type(self).temperatures is Dynamics.temperatures:
            return self._hop_given_schedule()
        temperatures = tuple(self.temperatures())
        return TemperatureSchedule(temperatures, len(temperatures))

    def _hop_given_schedule(self, steps: int | None = None) -> TemperatureSchedule:
        steps = self.max_steps if steps is None else steps
        if isinstance(self._temperature, tuple) and len(self._temperature) != steps:
            raise ValueError(
                f"temperature has {len(self._temperature)} entries but max_steps={steps}; "
                f"give one entry per step, or leave out max_steps. {PER_SAMPLE}"
            )
        if self._hop_is_trained:
            trained = checked(read(self, "temperature").reshape(-1, 1, 1))
            return TemperatureSchedule((1.0,), steps, trained=trained)
        return TemperatureSchedule(self._hop_given_temperatures(), steps)

    def _hop_require_elementwise(self, neurons: Any, like: Tensor | None = None) -> None:
        """With a state `like`, it also tries out neurons that are user code."""
        if not neurons._hop_moves_in_sites(like):
            raise ValueError(
                f"{type(neurons).__name__} neurons move in groups, so they cannot be updated one "
                "at a time; use Synchronous or Continuous(form='rate')"
            )

    def _hop_refuse_stochastic_mixture(self, neurons: Neurons) -> None:
        if not (neurons.discrete or neurons.smooth or neurons.thermal) and self.heated:
            raise ValueError(
                "no built-in dynamics heat both discrete and graded neurons in one network. Run "
                "them at zero temperature under Asynchronous or Synchronous, or replace the graded "
                "ones by hop.Quantized(levels) with many levels"
            )

    def _require_thermal(self, neurons: Neurons) -> None:
        if self.heated and not neurons.thermal:
            self._hop_refuse_stochastic_mixture(neurons)
            remedy = "implement update()" if neurons.discrete else "use Continuous(temperature=...)"
            raise ValueError(
                f"{type(self).__name__} at a positive temperature needs discrete neurons with a "
                f"thermal update, got {neurons}; {remedy}"
            )


def matrix_terms(plan: Plan, state: Tensor) -> list[Term]:
    """The terms in the form that suits updates of single sites."""
    probed = probing.with_matrices(plan.terms, state, plan.differentiable)
    if any(isinstance(term, ProductTerm) for term in probed):
        probed = [t.multiplied(state) if isinstance(t, ProductTerm) else t for t in probed]
    terms = (plan if probed is plan.terms else plan.with_terms(probed)).matrix_terms()
    if plan.temperatures.first_zero > 0 and plan.rules.has_sites:
        require_no_self_coupling(terms, plan.rules, state)
    return terms

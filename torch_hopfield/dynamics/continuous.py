import math

import torch
from torch import Tensor

from .._support import checks as check
from ..neurons import Neurons
from ..plan.job import first_cold_step
from .base import Dynamics, Outcome, Tally, Temperature, Watch
from .system import System


class Continuous(Dynamics):
    """Graded neurons in continuous time. One step advances the time by `dt`.

    The "potential" form integrates `dx/dt = −x/τ + W g(x) + I` from `x = g⁻¹(state)`. The "rate"
    form integrates `τ dV/dt = −V + g(τ(WV + I))`. Both have the same fixed points. Above zero
    temperature each step adds Langevin noise of variance `2 T dt` to x or to V, and V is kept in
    the range of g.

    Args:
        tau: The time constant τ.
        dt: The step length.
        form: "potential" or "rate". A cue at the very end of the range of tanh or sigmoid needs an
            infinite potential; it starts slowly there and gets no gradient, so prefer "rate".
        method: "euler", or "rk4" for fourth-order Runge-Kutta.
        temperature: As in `Dynamics`.
        tol: A sample stops when `|g(τh) − V| ≤ tol · max(1, |V|)` for all its neurons. Zero takes
            every step.
        max_steps: 1000, or the length of a temperature sequence.

    Examples:
        >>> weight = hop.Dense([[0, -1], [-1, 0]])
        >>> flip_flop = hop.HopfieldNetwork(weight, hop.Graded(gain=2), hop.Continuous())
        >>> flip_flop(torch.tensor([0.1, -0.1]))
        tensor([ 0.9575, -0.9575])
    """

    default_steps = 1000

    def __init__(
        self,
        *,
        tau: float = 1.0,
        dt: float = 0.1,
        form: str = "potential",
        method: str = "euler",
        temperature: Temperature = 0.0,
        tol: float = 1e-5,
        max_steps: int | None = None,
    ) -> None:
        super().__init__(temperature=temperature, max_steps=max_steps, tol=tol)
        self.tau, self.dt = check.positive("tau", tau), check.positive("dt", dt)
        self.form = check.choice("form", form, ("potential", "rate"))
        self.method = check.choice("method", method, ("euler", "rk4"))

    def check_neurons(self, neurons: Neurons) -> None:
        if not neurons.smooth:
            raise ValueError(
                f"Continuous dynamics need graded neurons, got discrete ones: {neurons}. Use "
                "hop.Graded(), or Asynchronous or Synchronous dynamics"
            )

    def run(self, system: System, state: Tensor, watch: Watch | None) -> Outcome:
        temperatures = self.temperatures()
        cold = first_cold_step(temperatures)
        tally, start = Tally(state), state
        variable = system.neurons.inverse(state) if self.form == "potential" else state
        field = system.field(self._activity(system, variable, start))
        at_rest = torch.zeros_like(tally.running)
        for index, temperature in enumerate(temperatures):
            new = variable + self.dt * self._mean_slope(system, variable, field, start)
            if temperature > 0:
                new = new + math.sqrt(2 * temperature * self.dt) * system.normal(new)
                new = system.neurons.confine(new) if self.form == "rate" else new
            variable = tally.keep(system.hold(new, variable), variable)
            state = self._activity(system, variable, start)
            field = system.field(state)
            if index >= cold:
                at_rest = system.is_fixed_point(state, field)
            going = tally.count(variable, at_rest if self.tol > 0 else None)
            if watch:
                watch(state)
            if not going:
                break
        return Outcome(state, at_rest.long(), tally.steps, state)

    def extra_repr(self) -> str:
        settings = f"tau={self.tau:g}, dt={self.dt:g}, form={self.form!r}, method={self.method!r}"
        return f"{settings}, {super().extra_repr()}"

    def _activity(self, system: System, variable: Tensor, start: Tensor) -> Tensor:
        return system.hold(
            system.neurons(variable) if self.form == "potential" else variable, start
        )

    def _slope(self, system: System, variable: Tensor, field: Tensor) -> Tensor:
        if self.form == "potential":
            return field - variable / self.tau
        return (system.neurons(self.tau * field) - variable) / self.tau

    def _mean_slope(self, system: System, variable: Tensor, field: Tensor, start: Tensor) -> Tensor:
        slope = self._slope(system, variable, field)
        if self.method == "euler":
            return slope
        total = slope
        for fraction, weight in ((0.5, 2), (0.5, 2), (1.0, 1)):
            probe = variable + fraction * self.dt * slope
            slope = self._slope(system, probe, system.field(self._activity(system, probe, start)))
            total = total + weight * slope
        return total / 6

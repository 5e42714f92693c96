from collections.abc import Sequence

from torch import Tensor

from .._support import checks as check
from ..engines import BACKENDS
from ..hints import Backend, Form, Method
from ..neurons import Neurons
from ..run.plan import Plan
from ..run.temperatures import TemperatureSchedule
from ..run.terms import Term
from ..run.update_orders import Integrator, UpdateOrder
from .base import Dynamics, Temperature

# From this `dt / τ` on, a step of each method makes `τ dx/dt = −x` grow.
STABLE_STEPS = {"euler": 2.0, "rk4": 2.785}


class Continuous(Dynamics):
    """Graded neurons in continuous time. One step advances the time by `dt`.

    The "potential" form integrates `dx/dt = −x/τ + W g(x) + I` from `x = g⁻¹(state)`. The "rate"
    form integrates `τ dV/dt = −V + g(τ(WV + I))`. Both have the same fixed points. Above zero
    temperature each step adds Langevin noise of variance `2 T dt` to x or to V, and V is kept in
    the range of g.

    A state does not always tell its potential: a silent ReLU neuron hides how far below zero it is.
    So to go on from an earlier run, pass its `carry` along with its state.

    Args:
        tau: The time constant τ.
        dt: The step length. It must be below 2τ, or 2.78τ under "rk4", or even the leak is
            unstable.
        form: "potential" or "rate". A cue at the very end of the range of tanh or sigmoid needs an
            infinite potential; it starts slowly there and gets no gradient, so prefer "rate".
        method: "euler", or "rk4" for fourth-order Runge-Kutta.
        temperature: As in `Dynamics`.
        tol: A sample stops when `|g(τh) − V| ≤ tol · max(1, |V|)` for all its neurons. Zero takes
            every step.
        max_steps: 1000, or the length of a temperature sequence.
        backend: As in `Dynamics`.

    Examples:
        >>> weight = hop.Dense([[0, -1], [-1, 0]])
        >>> flip_flop = hop.HopfieldNetwork(weight, hop.Graded(gain=2), hop.Continuous())
        >>> flip_flop(torch.tensor([0.1, -0.1]))
        tensor([ 0.9575, -0.9575])
    """

    default_steps = 1000
    _hop_backends = BACKENDS
    _hop_forgets_potential = False

    def __init__(
        self,
        *,
        tau: float = 1.0,
        dt: float = 0.1,
        form: Form = "potential",
        method: Method = "euler",
        temperature: Temperature = 0.0,
        tol: float = 1e-5,
        max_steps: int | None = None,
        backend: Backend = "auto",
    ) -> None:
        super().__init__(temperature=temperature, max_steps=max_steps, tol=tol, backend=backend)
        self.tau, self.dt = check.positive("tau", tau), check.positive("dt", dt)
        self.form = check.choice("form", form, ("potential", "rate"))
        self.method = check.choice("method", method, STABLE_STEPS)
        self._hop_require_stable()

    def check_neurons(self, neurons: Neurons) -> None:
        self._hop_require_stable()
        self._hop_refuse_stochastic_mixture(neurons)
        if not neurons.smooth:
            raise ValueError(
                f"Continuous dynamics need graded neurons, got discrete ones: {neurons}. Use "
                "hop.Graded(), or Asynchronous or Synchronous dynamics"
            )

    def _hop_require_stable(self) -> None:
        if self.dt >= STABLE_STEPS[self.method] * self.tau:
            raise ValueError(
                f"dt={self.dt:g} is unstable for tau={self.tau:g}: each step would overshoot by "
                f"more than the last. Pass a dt below tau, such as dt={self.tau / 10:g}"
            )

    def _hop_can_stop(self, temperatures: TemperatureSchedule) -> bool:
        return self.tol > 0 and super()._hop_can_stop(temperatures)

    def _hop_lower(self, plan: Plan, state: Tensor) -> tuple[Sequence[Term], UpdateOrder]:
        return plan.terms, Integrator(self.dt, self.form, self.method, self._hop_forgets_potential)

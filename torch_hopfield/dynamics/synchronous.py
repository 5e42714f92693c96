from torch import Tensor

from ..neurons import Neurons
from ..plan.schedules import Schedule, Simultaneous
from ..plan.terms import Term
from .base import Dynamics
from .system import System


class Synchronous(Dynamics):
    """All neurons at once: `s ← g(Ws + I)`. It takes the arguments of `Dynamics`.

    With symmetric couplings it ends in a fixed point or a two-cycle, and the energy may rise.

    Examples:
        >>> flip_flop = hop.HopfieldNetwork(hop.Dense([[0, -1], [-1, 0]]), None, hop.Synchronous())
        >>> flip_flop.run(torch.tensor([-1.0, -1.0])).period
        tensor(2)
    """

    def step(self, system: System, state: Tensor, temperature: float) -> Tensor:
        return system.respond(state, temperature)

    def check_neurons(self, neurons: Neurons) -> None:
        self._require_thermal(neurons)

    def _lower(self, system: System, state: Tensor) -> tuple[list[Term], Schedule]:
        if type(self).step is Synchronous.step and "step" not in vars(self):
            return system.terms, Simultaneous()
        return super()._lower(system, state)

from collections.abc import Sequence

from torch import Tensor

from ..engines import BACKENDS
from ..neurons import Neurons
from ..run.plan import Plan
from ..run.system import System
from ..run.terms import Term
from ..run.update_orders import Simultaneous, UpdateOrder
from .base import Dynamics


class Synchronous(Dynamics, fast_path=True):
    """All neurons at once: `s ← g(Ws + I)`. It takes the arguments of `Dynamics`.

    With symmetric couplings it ends in a fixed point or a two-cycle, and the energy may rise.

    Examples:
        >>> flip_flop = hop.HopfieldNetwork(hop.Dense([[0, -1], [-1, 0]]), None, hop.Synchronous())
        >>> flip_flop.run(torch.tensor([-1.0, -1.0])).period
        tensor(2)
    """

    _hop_backends = BACKENDS

    def step(self, system: System, state: Tensor, temperature: float) -> Tensor:
        return system.respond(state, temperature)

    def check_neurons(self, neurons: Neurons) -> None:
        self._require_thermal(neurons)

    def _hop_lower(self, plan: Plan, state: Tensor) -> tuple[Sequence[Term], UpdateOrder]:
        return plan.terms, Simultaneous()

    def _hop_inner_order(self, plan: Plan, state: Tensor) -> None:
        """`step` needs no engine."""

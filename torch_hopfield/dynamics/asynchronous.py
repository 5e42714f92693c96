from collections.abc import Sequence

import torch
from torch import Tensor

from .._support import checks as check
from .._support.representation import format_arguments
from ..engines import BACKENDS
from ..hints import Backend, Order
from ..neurons import Neurons
from ..run.plan import Plan
from ..run.terms import Term
from ..run.update_orders import Sweep, UpdateOrder
from .base import Dynamics, Temperature, matrix_terms


class Asynchronous(Dynamics):
    """One neuron or site at a time: `s_i ← g(h_i)`. One step is one sweep.

    For symmetric couplings with a zero diagonal the energy never rises at zero temperature, and
    above it the states follow the Boltzmann distribution.

    Args:
        order: "random" draws a permutation for each sweep, "sequential" counts up, and "poisson"
            picks N neurons with replacement, which is one unit of time. A sequence of indices is
            followed as given. With sites of several neurons, all of these count sites.
        temperature: As in `Dynamics`.
        max_steps: As in `Dynamics`.
        tol: As in `Dynamics`.
        backend: As in `Dynamics`.
        shared_order: Whether the whole batch follows one drawn order, which is faster. Its samples
            are then not independent: pass False before you average over them, or put an error bar
            on them, outside equilibrium.

    Examples:
        >>> dynamics = hop.Asynchronous("sequential")
        >>> hop.HopfieldNetwork(hop.Dense([[0, -1], [-1, 0]]), None, dynamics)(-torch.ones(2))
        tensor([ 1., -1.])
    """

    simultaneous = False
    shared_order = True
    _hop_backends = BACKENDS

    def __init__(
        self,
        order: Order | Sequence[int] | Tensor = "random",
        *,
        temperature: Temperature = 0.0,
        max_steps: int | None = None,
        tol: float = 1e-5,
        backend: Backend = "auto",
        shared_order: bool = True,
    ) -> None:
        super().__init__(temperature=temperature, max_steps=max_steps, tol=tol, backend=backend)
        self.shared_order = bool(shared_order)
        self.order: str | tuple[int, ...]
        if isinstance(order, str):
            self.order = check.choice("order", order, ("random", "sequential", "poisson"))
        else:
            given = check.tensor(
                "order", order, None if isinstance(order, Tensor) else torch.device("cpu")
            )
            if given.ndim != 1 or len(given) == 0:
                raise ValueError(
                    f"order must be a flat, non-empty sequence of neuron indices, got shape "
                    f"{tuple(given.shape)}"
                )
            self.order = tuple(check.indices("order", given, None).tolist())
        if not self.shared_order and not Sweep(self.order).drawn:
            raise ValueError(
                "shared_order=False needs an order that is drawn; use order='random' or 'poisson'"
            )

    def check_neurons(self, neurons: Neurons) -> None:
        self._require_thermal(neurons)
        self._hop_require_elementwise(neurons)

    def check_size(self, size: int) -> None:
        if not isinstance(self.order, str) and max(self.order) >= size:
            raise ValueError(
                f"order holds {max(self.order)}, which is out of range; use 0 to {size - 1}"
            )

    def fits_in_graph(self) -> bool:
        return True

    def extra_repr(self) -> str:
        order = self.order if isinstance(self.order, str) else f"<{len(self.order)} indices>"
        return format_arguments(self, order=order, **self._hop_shown())

    def _hop_lower(self, plan: Plan, state: Tensor) -> tuple[Sequence[Term], UpdateOrder]:
        if plan.rules.responses is None:
            self._hop_require_elementwise(plan.neurons, state)
        if plan.rules.has_sites and not isinstance(self.order, str):
            Asynchronous.check_size(self, len(plan.rules.sites(state.shape[1])))
        return matrix_terms(plan, state), Sweep(self.order, self.shared_order)

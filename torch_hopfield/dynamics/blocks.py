from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

from .._support import checks as check
from .._support.representation import format_arguments
from .._support.tensors import as_array
from .._support.tracing import has_values
from ..hints import Backend
from ..neurons import Neurons
from ..run.layered import colours_of, layers_of
from ..run.plan import Plan
from ..run.terms import Term
from ..run.update_orders import Grouped, Sweep, UpdateOrder
from .base import Dynamics, Temperature, matrix_terms
from .grouping import find_colours, remembered_groups, require_uncoupled


class Blocks(Dynamics):
    """Group after group, each all at once: `s_G ← g(h_G)`. One step visits every group.

    No two neurons or sites of a group may be coupled. The step then equals one asynchronous sweep
    in the order of the groups: the energy never rises, and above zero temperature it is Gibbs
    sampling.

    Args:
        groups: Sequences of indices that name every neuron exactly once. None finds a colouring
            for `Layered`, `Sparse`, `Local`, `Transformation`, `Dense` and your own linear
            couplings.
        temperature: As in `Dynamics`.
        max_steps: As in `Dynamics`.
        tol: As in `Dynamics`.
        backend: As in `Dynamics`.

    Examples:
        >>> lattice = hop.Local([[0, 1, 0], [1, 0, 1], [0, 1, 0]], (16, 16))
        >>> magnet = hop.HopfieldNetwork(lattice, dynamics=hop.Blocks(temperature=1.5))
        >>> bool(magnet(torch.ones(256)).mean() > 0.9)
        True
    """

    simultaneous = False

    def __init__(
        self,
        groups: Sequence[Any] | None = None,
        *,
        temperature: Temperature = 0.0,
        max_steps: int | None = None,
        tol: float = 1e-5,
        backend: Backend = "auto",
    ) -> None:
        super().__init__(temperature=temperature, max_steps=max_steps, tol=tol, backend=backend)
        self._colours: np.ndarray | None = None
        if groups is not None:
            members = [group for group in check.partition(groups) if len(group)]
            self._colours = np.empty(sum(map(len, members)), np.int32)
            for colour, group in enumerate(members):
                self._colours[as_array(group)] = colour

    def check_neurons(self, neurons: Neurons) -> None:
        self._require_thermal(neurons)
        self._hop_require_elementwise(neurons)

    def check_size(self, size: int) -> None:
        if self._colours is not None and len(self._colours) != size:
            raise ValueError(
                f"the groups hold {len(self._colours)} neurons but the couplings have {size}; put "
                "every neuron in one group"
            )

    def fits_in_graph(self) -> bool:
        return False

    def extra_repr(self) -> str:
        groups = None if self._colours is None else f"<{self._colours.max() + 1}>"
        return format_arguments(self, groups=groups, **self._hop_shown())

    def _hop_lower(self, plan: Plan, state: Tensor) -> tuple[Sequence[Term], UpdateOrder]:
        if plan.rules.responses is None:
            self._hop_require_elementwise(plan.neurons, state)
        if state.is_cpu or plan.descent is not None or not has_values(state):
            return self._hop_grouped(plan, state)
        # Reading the links back from an accelerator would take longer than many steps.
        order = remembered_groups(self, plan, state, lambda: self._hop_grouped(plan, state)[1])
        return plan.terms, order

    def _hop_grouped(self, plan: Plan, state: Tensor) -> tuple[Sequence[Term], Any]:
        colours, matrices = self._colours, matrix_terms(plan, state)
        sites = plan.rules.sites(state.shape[1]) if plan.rules.has_sites else None
        if colours is None:
            colours = find_colours(matrices, state, sites)
        elif has_values(state):
            require_uncoupled(matrices, colours, state, sites)
        if sites is not None and (neuron := sites.first_split(colours)) is not None:
            raise ValueError(
                f"the groups or layers split the site of neuron {neuron}, but a site moves as one; "
                "put all of its neurons in one"
            )
        if plan.descent is not None:
            return matrices, Sweep(tuple(np.argsort(colours, kind="stable").tolist()))
        # The CPU kernels follow links; an accelerator is faster with a convolution.
        compiled = state.is_cpu and self.backend != "torch" and not plan.differentiable
        layers = layers_of(plan.terms)
        if layers and self._colours is not None and not np.array_equal(colours, colours_of(layers)):
            layers = None
        return matrices if compiled else plan.terms, Grouped(colours, layers)

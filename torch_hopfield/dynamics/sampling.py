"""Checks that a network samples the Boltzmann distribution, and the dynamics of tempering."""

from typing import Any

import torch
from torch import Tensor

from .._support import checks as check
from .._support.tracing import has_values
from ..couplings import Couplings, Layered
from ..neurons import Neurons
from ..run import probing
from ..run.loop import FlatResult
from ..run.plan import Plan
from ..run.swaps import Swaps
from ..run.temperatures import TemperatureSchedule
from .base import Dynamics
from .continuous import Continuous
from .grouping import require_no_self_coupling
from .synchronous import Synchronous


@torch.no_grad()
def require_boltzmann(couplings: Couplings, neurons: Neurons, dynamics: Dynamics) -> None:
    """Raise unless these parts sample `exp(−E/T)`. The energy itself checks their symmetry."""
    if isinstance(dynamics, Continuous) or type(dynamics).step is Synchronous.step:
        raise ValueError(
            f"{type(dynamics).__name__} dynamics do not sample exp(−E/T), so the result would be "
            "wrong; use hop.Asynchronous or hop.Blocks at a positive temperature"
        )
    weights, (device, dtype) = couplings.energy_weights(), check.placement(couplings)
    if weights is not None and has_values(weights) and not torch.allclose(weights, weights**0):
        raise ValueError(
            "rescaled couplings give each neuron its own temperature, so they do not sample "
            "exp(−E/T); use symmetric couplings"
        )
    # Layers have no coupling within themselves, and a training step should not pay to look.
    if not isinstance(couplings, Layered) or couplings.opaque:
        state = torch.zeros(1, couplings.size, device=device, dtype=check.working_dtype(dtype))
        terms = probing.with_matrices(couplings.terms(state.dtype), state, False)
        require_no_self_coupling(terms, neurons.rules(), state)


class Tempered(Dynamics):
    """The steps of `inner` on every rung of a ladder, with swaps in between."""

    simultaneous = False

    def __init__(self, inner: Dynamics, swaps: Swaps) -> None:
        super().__init__(temperature=1.0, max_steps=len(swaps.ladder.energies))
        self.inner, self.swaps = inner, swaps

    def check_neurons(self, neurons: Any) -> None:
        self._require_thermal(neurons)
        self.inner.check_neurons(neurons)

    def fits_in_graph(self) -> bool:
        return False

    def _hop_run_plan(self, plan: Plan, cue: Tensor) -> FlatResult:
        ladder = self.swaps.ladder
        temperatures = (1 / ladder.betas)[None].repeat(len(ladder.replicas), 0).flatten()
        schedule = TemperatureSchedule((1.0,), self.max_steps, temperatures)
        return self.inner._hop_run_plan(plan.replace(temperatures=schedule, swaps=self.swaps), cue)

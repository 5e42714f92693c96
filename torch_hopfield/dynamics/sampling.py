"""What the tools for the Boltzmann distribution ask of dynamics and couplings."""

from typing import Any

import torch
from torch import Tensor

from .._support import checks as check
from .._support.tracing import has_values
from ..couplings import Couplings
from ..run.loop import Callback, Outcome
from ..run.schedules import TemperatureSchedule
from ..run.swaps import Swaps
from ..run.system import System
from .base import Dynamics
from .continuous import Continuous
from .synchronous import Synchronous


@torch.no_grad()
def require_boltzmann(couplings: Couplings, dynamics: Dynamics) -> None:
    """Raise unless these parts sample `exp(−E/T)`. The energy itself checks their symmetry."""
    if isinstance(dynamics, Continuous) or type(dynamics).step is Synchronous.step:
        raise ValueError(
            f"{type(dynamics).__name__} dynamics do not sample exp(−E/T), so the result would be "
            "wrong; use hop.Asynchronous or hop.Blocks at a positive temperature"
        )
    weights, dtype = couplings.energy_weights(), check.working_dtype(check.placement(couplings)[1])
    if weights is not None and has_values(weights) and not torch.allclose(weights, weights**0):
        raise ValueError(
            "rescaled couplings give each neuron its own temperature, so they do not sample "
            "exp(−E/T); use symmetric couplings"
        )
    found = (term.self_couplings(couplings.size) for term in couplings.terms(dtype))
    diagonals = [diagonal for diagonal in found if diagonal is not None]
    if diagonals and has_values(diagonals[0]) and sum(diagonals[1:], diagonals[0]).any():
        raise ValueError(
            "a neuron that is coupled to itself does not sample exp(−E/T); build the couplings "
            "with self_coupling=False"
        )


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

    def run(self, system: System, state: Tensor, watch: Callback | None) -> Outcome:
        ladder = self.swaps.ladder
        temperatures = (1 / ladder.betas)[None].repeat(len(ladder.replicas), 0).flatten()
        schedule = TemperatureSchedule((1.0,), self.max_steps, temperatures)
        system._plan = system._plan.replace(temperatures=schedule, swaps=self.swaps)
        system._pinned = ("temperatures",)
        return self.inner.run(system, state, watch)

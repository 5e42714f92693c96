from collections.abc import Sequence

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import FakeTensor

from .._support import checks as check
from .._support.tracing import has_values, outside_graph
from ..kernels.driver import BACKENDS, is_compilable, run_sweeps
from ..kernels.op import traced_sweeps
from ..neurons import Neurons
from ..plan.job import Job
from .base import Dynamics, Outcome, Temperature, Watch
from .system import System


class Asynchronous(Dynamics):
    """One neuron at a time: `s_i ← g(h_i)`. One step is one sweep.

    For symmetric couplings with a zero diagonal the energy never rises at zero temperature, and
    above it the states follow the Boltzmann distribution.

    Args:
        order: "random" draws a permutation for each sweep, "sequential" counts up, and "poisson"
            picks N neurons with replacement, which is one unit of time. A sequence of indices is
            followed as given. The whole batch shares the order.
        temperature: As in `Dynamics`.
        max_steps: As in `Dynamics`.
        tol: As in `Dynamics`.
        backend: "auto" takes "numba" on the CPU and "triton" on CUDA where they apply, and
            otherwise "torch", the portable one.

    Examples:
        >>> dynamics = hop.Asynchronous("sequential")
        >>> hop.HopfieldNetwork(hop.Dense([[0, -1], [-1, 0]]), None, dynamics)(-torch.ones(2))
        tensor([ 1., -1.])
    """

    simultaneous = False

    def __init__(
        self,
        order: str | Sequence[int] | Tensor = "random",
        *,
        temperature: Temperature = 0.0,
        max_steps: int | None = None,
        tol: float = 1e-5,
        backend: str = "auto",
    ) -> None:
        super().__init__(temperature=temperature, max_steps=max_steps, tol=tol)
        self.backend = check.choice("backend", backend, BACKENDS)
        self.order: str | tuple[int, ...]
        if isinstance(order, str):
            self.order = check.choice("order", order, ("random", "sequential", "poisson"))
        else:
            given = check.tensor("order", order)
            if given.ndim != 1 or len(given) == 0:
                raise ValueError(
                    f"order must be a flat, non-empty sequence of neuron indices, got shape "
                    f"{tuple(given.shape)}"
                )
            self.order = tuple(check.indices("order", given, None).tolist())

    def check_neurons(self, neurons: Neurons) -> None:
        self._require_thermal(neurons)
        if not neurons.elementwise:
            raise ValueError(
                f"{type(neurons).__name__} neurons move in groups, so they cannot be updated one "
                "at a time; use Synchronous or Continuous(form='rate')"
            )

    def check_size(self, size: int) -> None:
        if not isinstance(self.order, str) and max(self.order) >= size:
            raise ValueError(
                f"order holds {max(self.order)}, which is out of range; use 0 to {size - 1}"
            )

    def fits_in_graph(self) -> bool:
        return True

    def run(self, system: System, state: Tensor, watch: Watch | None) -> Outcome:
        terms = [term.lowered() for term in system.terms]
        temperatures = self.temperatures()
        job = Job(
            terms, system.rules, system.drive, system.clamp, self.order, temperatures, system.tol
        )
        backend = self.backend
        if system.differentiable:
            if backend not in ("auto", "torch"):
                raise ValueError(
                    f"backend={backend!r} cannot be unrolled; use gradient='implicit' or "
                    "backend='auto'"
                )
            backend = "torch"
        seed = self._seed(system)
        if has_values(state) or system.differentiable or watch or not is_compilable(job):
            final, converged, steps = outside_graph(_sweeps)(job, state, seed, backend, watch)
        else:
            seed = torch.zeros((), dtype=torch.long, device="cpu") if seed is None else seed
            final, converged, steps = traced_sweeps(job, state, seed, backend)
        return Outcome(final, converged.long(), steps, final)

    def extra_repr(self) -> str:
        order = repr(self.order) if isinstance(self.order, str) else f"<{len(self.order)} indices>"
        return f"order={order}, {super().extra_repr()}"

    def _seed(self, system: System) -> Tensor | None:
        if self.order not in ("random", "poisson") and not self.heated and not system.rules.random:
            return None
        if system.generator is None:
            return torch.randint(1 << 62, (), device="cpu")
        generator = system.generator
        return torch.randint(1 << 62, (), generator=generator, device=generator.device)


def _sweeps(
    job: Job, state: Tensor, seed: Tensor | None, backend: str, watch: Watch | None
) -> tuple[Tensor, Tensor, Tensor]:
    number = int(seed) if seed is not None and not isinstance(seed, FakeTensor) else 0
    return run_sweeps(job, state, number, backend, watch)

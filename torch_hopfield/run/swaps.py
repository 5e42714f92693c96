"""Parallel tempering: after each step, the replicas of a chain may exchange their temperatures.

Sample `c · R + r` is replica r of chain c. A *rung* is a place on the ladder of R temperatures.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.precision import widest_float
from .._support.tensors import as_array
from . import noise
from .loop import Engine, Span
from .plan import Plan
from .terms import total_field

# A swap draws its noise as if it were a visit with this number plus its rung.
FIRST_SWAP = 1 << 31


class Ladder(NamedTuple):
    """The engines fill these in.

    Attributes:
        betas: The inverse temperature of each rung, `(R,)`.
        replicas: The sample on each rung of each chain, `(chains, R)`.
        energies: Theirs after each step and its swaps, `(steps, chains, R)`.
        swaps: How often each rung has swapped with the next, `(chains, R)`.
    """

    betas: np.ndarray
    replicas: np.ndarray
    energies: np.ndarray
    swaps: np.ndarray


class Swaps(NamedTuple):
    """`energy` serves couplings that are not linear. The field gives that of all others."""

    ladder: Ladder
    energy: Callable[[Tensor], Tensor] | None


class TemperingEngine(Engine):
    """Feeds `inner` one step at a time, and swaps the even and then the odd pairs of rungs."""

    def __init__(self, inner: Engine, plan: Plan, cue: Tensor) -> None:
        self.inner, self.plan, self.status, self.steps = inner, plan, inner.status, inner.steps
        self.ladder, self._energy = plan.swaps
        self._terms, self._exact = plan.prepared_terms(cue), cue.is_cpu or plan.sums_exactly(cue)
        self._keys = noise.sample_keys(plan.seed or 0, len(cue))[:: len(self.ladder.betas), None]

    def stride(self, unchecked: int) -> int:
        return 1

    def advance(self, span: Span) -> None:
        self.inner.advance(span)
        self.state, self.status, self.steps = self.inner.state, self.inner.status, self.inner.steps
        (betas, replicas, energies, swaps), rungs = self.ladder, len(self.ladder.betas)
        own = as_array((self._energy or self._quadratic)(self.state)).astype(np.float64)
        (key,) = noise.step_keys(self.plan.seed or 0, span.first, 1)
        uniforms = noise.uniform(self._keys, key, np.arange(rungs, dtype=np.uint32) + FIRST_SWAP)
        for low, high in ((slice(k, rungs - 1, 2), slice(k + 1, rungs, 2)) for k in (0, 1)):
            below, above = replicas[:, low].copy(), replicas[:, high].copy()
            gain = (betas[low] - betas[high]) * (own[below] - own[above])
            swapped = uniforms.numpy()[:, low] < np.exp(np.minimum(gain, 0))
            replicas[:, low], replicas[:, high] = np.where(swapped, (above, below), (below, above))
            swaps[:, low] += swapped
        energies[span.first] = own[replicas]
        temperatures = np.empty(replicas.size)
        temperatures[replicas] = 1 / betas
        self.inner.set_temperatures(temperatures)

    def _quadratic(self, state: Tensor) -> Tensor:
        wide, drive = widest_float(state.device), self.plan.drive
        field = total_field(self._terms, state, None, self._exact).to(wide) / 2
        field = field if drive is None else field + drive
        return torch.sum(self.plan.neurons.energy(state) - field * state, -1)

import math
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from .._support import checks as check
from .._support.registration import Device
from ..couplings import Couplings, FastNeurons
from ..dynamics import Dynamics
from ..network import HopfieldNetwork
from ..potentials import LogSumExp, Power
from .attractor import AttractorMemory

# Testing one pattern's stability costs O(pN), so `store` tests an even sample of a large memory.
STABILITY_WORK = 1 << 26


class DenseMemory(AttractorMemory):
    """Krotov and Hopfield's dense associative memory of ±1 patterns: `E = −Σ_μ F(ξ^μ·s)`.

    Each neuron takes the value of lower energy. `F(u) = uⁿ` holds about
    `N^(n−1) / (2 (2n−3)!! ln N)` random patterns exactly.

    Args:
        shape: The shape of one pattern.
        degree: n, at least 2, or "exp" for `F = exp`. The energy is then given as `−ln Σ exp`,
            which ranks states alike and never overflows.
        rectified: `F(u) = max(u, 0)ⁿ`. For an even n, reversed patterns are then no attractors.
        dynamics: As in `HopfieldNetwork`.

    Examples:
        >>> patterns = hop.patterns.random(500, 64)
        >>> memory = hop.DenseMemory(64, degree="exp").store(patterns)
        >>> torch.equal(memory(hop.patterns.corrupt(patterns[:5], 0.1)), patterns[:5])
        True
    """

    _hop_rectified = False

    def __init__(
        self,
        shape: int | Sequence[int],
        *,
        degree: int | Literal["exp"] = 3,
        rectified: bool = False,
        dynamics: Dynamics | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(shape, (-1.0, 1.0), device=device, dtype=dtype)
        if isinstance(degree, str):
            check.choice("degree, unless it is an integer,", degree, ("exp",))
        elif check.integer("degree", degree, 2) * math.log10(self.size + 2) > 290:
            raise ValueError(
                f"degree={degree} overflows double precision at {self.size} neurons; use 'exp'"
            )
        self.degree = degree if isinstance(degree, str) else int(degree)
        if rectified and degree == "exp":
            raise ValueError("only a power can be rectified; give an integer degree")
        self._hop_rectified = bool(rectified)
        self._connect(None, dynamics)

    def _configuration(self) -> str:
        return f"DenseMemory(degree={self.degree}{', rectified=True' * self._hop_rectified})"

    def _hop_shown(self) -> dict[str, Any]:
        return {"rectified": self._hop_rectified}

    def _learn(self, patterns: Tensor) -> tuple[Couplings, None]:
        degree = self.degree
        potential = LogSumExp() if isinstance(degree, str) else Power(degree, self._hop_rectified)
        return FastNeurons(patterns, potential), None

    def _stability(self, network: HopfieldNetwork, patterns: Tensor) -> Tensor:
        stride = math.ceil(len(patterns) * patterns.numel() / STABILITY_WORK)
        return network.is_fixed_point(patterns[::stride])

    def _advice(self, patterns: Tensor) -> str:
        if self.degree == "exp":
            return "Remove patterns that differ from others in a single entry"
        return "Use a higher degree, or degree='exp'"

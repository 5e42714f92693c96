"""Sums, multiples, rescalings, delays and filters, which keep the structure of their parts."""

import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.subclassing import hook
from .._support.tracing import has_values
from ..hints import ArrayLike
from ..run.merging import merged
from ..run.terms import Term
from .base import Couplings, Structured
from .batch import common_batch


class Sum(Structured):
    """`a + b`. The parts keep their own structure, and are listed in `parts`."""

    parts: nn.ModuleList

    def __init__(self, *parts: Couplings) -> None:
        sizes = [part.size for part in parts]
        if len(set(sizes)) != 1:
            raise ValueError(f"couplings of sizes {sizes} cannot be added; give all the same size")
        devices = {check.placement(part)[0] for part in parts} - {None}
        if len(devices) > 1:
            raise ValueError(f"couplings on {devices} cannot be added; move them with .to()")
        common_batch("the parts", *(part._hop_batch() for part in parts))
        super().__init__(sizes[0])
        self.parts = nn.ModuleList(
            leaf for part in parts for leaf in (part.parts if type(part) is Sum else [part])
        )
        if self._hop_has_blank_start() and self._hop_is_directed():
            self._hop_warn_of_blank_start("in a sum with nonsymmetric couplings")

    @property
    def linear(self) -> bool:
        return super().linear and all(part.linear for part in self._hop_operands())

    @property
    def opaque(self) -> bool:
        return self._hop_overrides("field") or any(part.opaque for part in self._hop_operands())

    @property
    def instant(self) -> bool:
        return all(hook(part, "instant") for part in self._hop_operands())

    @property
    def has_energy(self) -> bool:
        return hook(self, "instant") and (self._energies_add() or self.symmetric)

    def energy(self, state: Tensor) -> Tensor:
        if has_values(state) and not self._energies_add():
            return super().energy(state)
        state = self._hop_broadcast(state)
        return torch.stack([part.energy(state) for part in self._hop_operands()]).sum(0)

    def energy_weights(self) -> Tensor | None:
        weights = self._hop_operands()[0].energy_weights()
        return None if weights is None or not self._energies_add() else weights

    def _energies_add(self) -> bool:
        first, *others = (part.energy_weights() for part in self._hop_operands())
        alike = all(
            other is first if first is None or other is None else torch.equal(first, other)
            for other in others
        )
        return alike and all(part.has_energy for part in self._hop_operands())

    def _detect_symmetry(self) -> bool:
        if all(part.symmetric for part in self._hop_operands()):
            return True
        return self.linear and super()._detect_symmetry()

    def _hop_operands(self) -> list[Couplings]:
        return [part for part in self.parts if isinstance(part, Couplings)]

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        return merged([term for part in self._hop_operands() for term in part.terms(dtype)])


class _Wrapper(Structured):
    def __init__(self, couplings: Couplings) -> None:
        super().__init__(couplings.size)
        self.couplings = couplings

    @property
    def linear(self) -> bool:
        return super().linear and self.couplings.linear

    @property
    def opaque(self) -> bool:
        return self._hop_overrides("field") or self.couplings.opaque

    @property
    def has_energy(self) -> bool:
        return self.couplings.has_energy

    def _hop_operands(self) -> list[Couplings]:
        return [self.couplings]


class Scaled(_Wrapper):
    """`factor * couplings`. An `nn.Parameter` as the factor is trained with the network."""

    factor: float | Tensor
    _hop_first_factor = 1.0

    def __init__(self, couplings: Couplings, factor: float | Tensor) -> None:
        super().__init__(couplings)
        if not isinstance(factor, Tensor):
            self.factor = check.number("factor", factor)
        elif factor.numel() == 1:
            self._hop_register_tensor("factor", check.data("factor", factor, None))
            self._hop_first_factor = float(factor.detach()) if has_values(factor) else 1.0
        else:
            raise ValueError(
                f"couplings can be multiplied by one number, got shape {tuple(factor.shape)}; "
                "use .rescaled(post, pre) for a factor per neuron"
            )

    def reset_parameters(self) -> None:
        """Give a trained factor its first value, and reset the couplings."""
        if isinstance(self.factor, Tensor) and self._hop_is_trained("factor"):
            nn.init.constant_(self.factor, self._hop_first_factor)
        super().reset_parameters()

    def energy(self, state: Tensor) -> Tensor:
        energy = self.couplings.energy(state)
        return self._factor(energy.dtype) * energy

    def energy_weights(self) -> Tensor | None:
        return self.couplings.energy_weights()

    def extra_repr(self) -> str:
        factor = self.factor if isinstance(self.factor, float) else "<tensor>"
        return f"factor={factor}"

    def _detect_symmetry(self) -> bool:
        return self.couplings.symmetric

    def _factor(self, dtype: torch.dtype) -> float | Tensor:
        if isinstance(self.factor, float):
            return self.factor
        return self._hop_read("factor").reshape(()).to(dtype)

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        return merged([term.scaled(self._factor(dtype)) for term in self.couplings.terms(dtype)])


class Rescaled(_Wrapper):
    """`S_jk = λ_j W_jk μ_k` with positive `post` λ and `pre` μ, each `(N,)` or a number.

    S is not symmetric, but for symmetric W the network still descends
    `−½ Σ W_jk μ_j μ_k V_j V_k + Σ (μ_j / λ_j) (G(V_j) − I_j V_j)`.
    """

    post: Tensor
    pre: Tensor

    def __init__(self, couplings: Couplings, post: ArrayLike, pre: ArrayLike) -> None:
        super().__init__(couplings)
        device, dtype = check.placement(couplings)
        for name, value in (("post", post), ("pre", pre)):
            factors = check.secondary_data(name, value, dtype)
            if factors.shape not in ((), (self.size,)):
                raise ValueError(
                    f"{name} must be a number or have shape ({self.size},), "
                    f"got {tuple(factors.shape)}"
                )
            if has_values(factors) and not (factors > 0).all():
                raise ValueError(f"{name} must be positive, got an entry of {factors.min():g}")
            self._hop_register_tensor(name, factors, device=check.device_for(value, device))

    def reset_parameters(self) -> None:
        """Set trained factors to one, and reset the couplings."""
        for name in filter(self._hop_is_trained, ("post", "pre")):
            nn.init.ones_(getattr(self, name))
        super().reset_parameters()

    def energy(self, state: Tensor) -> Tensor:
        return self.couplings.energy(self._flat(state).reshape(state.shape) * self._hop_read("pre"))

    def energy_weights(self) -> Tensor:
        inner = self.couplings.energy_weights()
        own = (self._hop_read("pre") / self._hop_read("post")).expand(self.size)
        return own if inner is None else own * inner

    def _detect_symmetry(self) -> bool:
        return self.linear and super()._detect_symmetry()

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        post, pre = (self._hop_read(name).to(dtype).expand(self.size) for name in ("post", "pre"))
        return [term.rescaled(post, pre) for term in self.couplings.terms(dtype)]


class _Lagging(_Wrapper):
    """`field` and `dense` are those of a state that has always been there."""

    @property
    def instant(self) -> bool:
        return False

    @property
    def has_energy(self) -> bool:
        return False

    def _detect_symmetry(self) -> bool:
        return self.couplings.symmetric


class Delayed(_Lagging):
    """`couplings.delayed(steps)`: `W s(t − steps)`, with silence before the start.

    Examples:
        >>> late, steps = hop.Dense([[1.0]]).delayed(1), hop.Synchronous(max_steps=4)
        >>> echo = hop.HopfieldNetwork(late, hop.Graded("relu"), steps)
        >>> echo.run(torch.ones(1), record=True).trajectory.flatten()
        tensor([1., 0., 1., 0., 1.])
    """

    def __init__(self, couplings: Couplings, steps: int) -> None:
        super().__init__(couplings)
        self.steps = check.integer("a delay in steps", steps, 0)

    @property
    def instant(self) -> bool:
        return self.steps == 0 and hook(self.couplings, "instant")

    @property
    def has_energy(self) -> bool:
        return hook(self, "instant") and self.couplings.has_energy

    def energy(self, state: Tensor) -> Tensor:
        self._hop_require_instant()
        return self.couplings.energy(state)

    def energy_weights(self) -> Tensor | None:
        return self.couplings.energy_weights()

    def extra_repr(self) -> str:
        return f"steps={self.steps}"

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        terms = self.couplings.terms(dtype)
        return [term.lagging("delayed", self.steps) for term in terms] if self.steps else terms


class Filtered(_Lagging):
    """`couplings.filtered(tau)`: `W a(t)`, where `a(t + 1) = a(t) + (s(t) − a(t)) dt / τ`, from 0.

    Examples:
        >>> slow, steps = hop.Dense([[-1.0]]).filtered(2), hop.Synchronous(max_steps=3)
        >>> tiring = hop.HopfieldNetwork(slow, hop.Graded("relu"), steps, bias=1)
        >>> tiring.run(torch.ones(1), record=True).trajectory.flatten()
        tensor([1.0000, 1.0000, 0.5000, 0.2500])
    """

    def __init__(self, couplings: Couplings, tau: float) -> None:
        super().__init__(couplings)
        self.tau = check.positive("tau", tau)

    def extra_repr(self) -> str:
        return f"tau={self.tau:g}"

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        return [term.lagging("filtered", self.tau) for term in self.couplings.terms(dtype)]


Couplings._hop_algebra.update({c.__name__: c for c in (Sum, Scaled, Rescaled, Delayed, Filtered)})

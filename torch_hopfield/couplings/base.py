"""The contract of couplings, and the algebra that combines them."""

import math
import numbers
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks as check
from .._checkpoint import Checkpointed
from ..kernels.terms import FunctionTerm, Term, total_field
from ..kernels.tracing import has_values, widest_float, without_autocast


class Couplings(Checkpointed):
    """The weights W of a network, as the map `field(s) = s @ W.T`.

    A subclass passes its number of neurons to this constructor and implements `field`. The rest is
    derived from that; set `symmetric` to skip its detection.

    Examples:
        >>> class Uniform(hop.Couplings):
        ...     def field(self, state):
        ...         return (state.sum(-1, keepdim=True) - state) / self.size
        >>> (2 * Uniform(2)).dense()
        tensor([[0., 1.],
                [1., 0.]])
    """

    size: int
    _declared_symmetric: bool | None = None

    def __init__(self, size: int | None = None) -> None:
        super().__init__()
        if size is not None:
            self.size = check.integer("size", size, 1)

    def field(self, state: Tensor) -> Tensor:
        """`h_i = Σ_j W_ij s_j`, from `(..., N)` to `(..., N)`."""
        raise NotImplementedError(f"{type(self).__name__} must implement field(state)")

    def forward(self, state: Tensor) -> Tensor:
        return self.field(state)

    def dense(self) -> Tensor:
        """W as a matrix `(N, N)`, whose entry `[i, j]` acts from neuron j on neuron i."""
        if not self.linear:
            raise TypeError(
                f"{type(self).__name__} is not linear in the state, so it has no dense matrix; "
                "use .field(state)"
            )
        check.dense_size(self.size, "Use .field(state), which needs no matrix.")
        device, dtype = check.placement(self)
        return self.field(torch.eye(self.size, device=device, dtype=dtype)).T

    @property
    def linear(self) -> bool:
        """Whether the field is a matrix times the state."""
        return True

    @property
    def opaque(self) -> bool:
        """Whether the field runs user code, which may use tensors that the module does not list."""
        return True

    @property
    def symmetric(self) -> bool:
        """Whether `W_ij = W_ji`, up to rounding."""
        declared = self._declared_symmetric
        return self._detect_symmetry() if declared is None else declared

    @symmetric.setter
    def symmetric(self, declared: bool | None) -> None:
        self._declared_symmetric = declared

    @property
    def has_energy(self) -> bool:
        """Whether `energy` is defined."""
        return self.symmetric

    def energy(self, state: Tensor) -> Tensor:
        """The couplings' part of the Lyapunov function, `−½ sᵀWs`: `(..., N)` to `(...)`."""
        if has_values(state) and not self.symmetric:
            raise ValueError(
                f"these {type(self).__name__} couplings are not symmetric, so they have no energy "
                "(no Lyapunov function). Use symmetric weights, or .rescaled(post, pre) on them"
            )
        flat = self._flat(state)
        field = total_field(self.terms(flat.dtype), flat, None, exact=False)
        return -0.5 * (flat * field).sum(-1).reshape(state.shape[:-1])

    def energy_weights(self) -> Tensor | None:
        """The factors m, `(N,)`, in `m_i h_i = −∂E/∂s_i`. None stands for all ones."""
        return None

    def rescaled(self, post: Any, pre: Any) -> "Rescaled":
        """`S_jk = post_j W_jk pre_k` for positive vectors. It keeps a Lyapunov function."""
        return Rescaled(self, post, pre)

    def terms(self, dtype: torch.dtype) -> list[Term]:
        """The field as the kernels take it. It is built anew for each run."""
        own = check.placement(self)[1]
        return [FunctionTerm(lambda state: self.field(state.to(own or dtype)))]

    def __add__(self, other: "Couplings") -> "Couplings":
        if isinstance(other, int) and other == 0:
            return self
        return Sum(self, other) if isinstance(other, Couplings) else NotImplemented

    __radd__ = __add__

    def __mul__(self, factor: float | Tensor) -> "Couplings":
        return Scaled(self, factor) if isinstance(factor, numbers.Real | Tensor) else NotImplemented

    __rmul__ = __mul__
    __array_ufunc__ = None

    def __truediv__(self, divisor: float) -> "Couplings":
        return self * (1 / divisor)

    def __neg__(self) -> "Couplings":
        return self * -1.0

    def __sub__(self, other: "Couplings") -> "Couplings":
        return self + -other if isinstance(other, Couplings) else NotImplemented

    def extra_repr(self) -> str:
        return f"size={self.size}"

    @torch.no_grad()
    def _detect_symmetry(self) -> bool:
        device, dtype = check.placement(self)
        dtype = check.working_dtype(dtype)
        probes = torch.randn(4, self.size, generator=torch.Generator().manual_seed(0), device="cpu")
        probes = probes.to(device, dtype)
        with without_autocast(probes.device):
            fields = total_field(self.terms(dtype), probes, None, exact=True)
        wide = widest_float(probes.device)
        forms = probes.to(wide) @ fields.to(wide).T
        rounding = 32 * torch.finfo(dtype).eps * fields.norm(dim=-1).max()
        return bool((forms - forms.T).abs().max() <= rounding)

    def _flat(self, state: Tensor) -> Tensor:
        device, dtype = check.placement(self)
        state = check.tensor("state", state, device)
        count = math.prod(check.ends_with("state", state, (self.size,)))
        return state.reshape(count, self.size).to(check.working_dtype(state.dtype, dtype))

    def _hold(self, name: str, value: Tensor, trainable: bool) -> None:
        """Keep a `Parameter` itself, and a copy of any other tensor. Gradients flow through it."""
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
            return
        copy = value.clone(memory_format=torch.contiguous_format)
        if trainable:
            self.register_parameter(name, nn.Parameter(copy.detach()))
        else:
            self.register_buffer(name, copy)


class Structured(Couplings):
    """Couplings whose structure the kernels know."""

    def field(self, state: Tensor) -> Tensor:
        """`h_i = Σ_j W_ij s_j`, from `(..., N)` to `(..., N)`."""
        state = check.floats("state", state, check.placement(self)[0])
        flat = self._flat(state)
        with without_autocast(flat.device):
            field = total_field(self._structure(flat.dtype), flat, None, exact=False)
        return field.reshape(state.shape).to(state.dtype)

    @property
    def opaque(self) -> bool:
        return not self._is_as_shipped()

    def terms(self, dtype: torch.dtype) -> list[Term]:
        return self._structure(dtype) if self._is_as_shipped() else super().terms(dtype)

    def _is_as_shipped(self) -> bool:
        return type(self).field is Structured.field

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        raise NotImplementedError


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
        super().__init__(sizes[0])
        self.parts = nn.ModuleList(
            leaf for part in parts for leaf in (part.parts if type(part) is Sum else [part])
        )

    @property
    def linear(self) -> bool:
        return all(part.linear for part in self._summands())

    @property
    def opaque(self) -> bool:
        return any(part.opaque for part in self._summands())

    @property
    def has_energy(self) -> bool:
        return self._energies_add() or self.symmetric

    def energy(self, state: Tensor) -> Tensor:
        if has_values(state) and not self._energies_add():
            return super().energy(state)
        return torch.stack([part.energy(state) for part in self._summands()]).sum(0)

    def energy_weights(self) -> Tensor | None:
        weights = self._summands()[0].energy_weights()
        return None if weights is None or not self._energies_add() else weights

    def _energies_add(self) -> bool:
        first, *others = (part.energy_weights() for part in self._summands())
        alike = all(
            other is first if first is None or other is None else torch.equal(first, other)
            for other in others
        )
        return alike and all(part.has_energy for part in self._summands())

    def _detect_symmetry(self) -> bool:
        if all(part.symmetric for part in self._summands()):
            return True
        return self.linear and super()._detect_symmetry()

    def _summands(self) -> list[Couplings]:
        return [part for part in self.parts if isinstance(part, Couplings)]

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        return [term for part in self._summands() for term in part.terms(dtype)]


class _Wrapper(Structured):
    def __init__(self, couplings: Couplings) -> None:
        super().__init__(couplings.size)
        self.couplings = couplings

    @property
    def linear(self) -> bool:
        return self.couplings.linear

    @property
    def opaque(self) -> bool:
        return self.couplings.opaque

    @property
    def has_energy(self) -> bool:
        return self.couplings.has_energy


class Scaled(_Wrapper):
    """`factor * couplings`. An `nn.Parameter` as the factor is trained with the network."""

    factor: float | Tensor

    def __init__(self, couplings: Couplings, factor: float | Tensor) -> None:
        super().__init__(couplings)
        if not isinstance(factor, Tensor):
            self.factor = check.number("factor", factor)
        elif factor.numel() == 1:
            self._hold("factor", check.floats("factor", factor), trainable=False)
        else:
            raise ValueError(
                f"couplings can be multiplied by one number, got shape {tuple(factor.shape)}; "
                "use .rescaled(post, pre) for a factor per neuron"
            )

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
        return self.factor if isinstance(self.factor, float) else self.factor.reshape(()).to(dtype)

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        return [term.scaled(self._factor(dtype)) for term in self.couplings.terms(dtype)]


class Rescaled(_Wrapper):
    """`S_jk = λ_j W_jk μ_k` with positive `post` λ and `pre` μ, each `(N,)` or a number.

    S is not symmetric, but for symmetric W the network still descends
    `−½ Σ W_jk μ_j μ_k V_j V_k + Σ (μ_j / λ_j) (G(V_j) − I_j V_j)`.
    """

    post: Tensor
    pre: Tensor

    def __init__(self, couplings: Couplings, post: Any, pre: Any) -> None:
        super().__init__(couplings)
        device, dtype = check.placement(couplings)
        for name, value in (("post", post), ("pre", pre)):
            if not isinstance(value, Tensor):
                value = check.doubles(name, value).to(device, dtype or torch.get_default_dtype())
            factors = check.floats(name, value, device)
            if factors.shape not in ((), (self.size,)):
                raise ValueError(
                    f"{name} must be a number or have shape ({self.size},), "
                    f"got {tuple(factors.shape)}"
                )
            if has_values(factors) and not (factors > 0).all():
                raise ValueError(f"{name} must be positive, got an entry of {factors.min():g}")
            self._hold(name, factors, trainable=False)

    def energy(self, state: Tensor) -> Tensor:
        return self.couplings.energy(self._flat(state).reshape(state.shape) * self.pre)

    def energy_weights(self) -> Tensor:
        inner, own = self.couplings.energy_weights(), (self.pre / self.post).expand(self.size)
        return own if inner is None else own * inner

    def _detect_symmetry(self) -> bool:
        return self.linear and super()._detect_symmetry()

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        post, pre = (factors.to(dtype).expand(self.size) for factors in (self.post, self.pre))
        return [term.rescaled(post, pre) for term in self.couplings.terms(dtype)]

"""The contract of couplings."""

import math
import numbers
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import Tensor

from .._support import checks as check
from .._support.checkpoint import Checkpointed
from .._support.parametrizations import frozen_parametrizations, update_parametrizations
from .._support.precision import full_precision, widest_float
from .._support.representation import format_arguments
from .._support.subclassing import hook
from .._support.tracing import has_values, is_tracing
from .._support.trials import trial
from ..hints import ArrayLike
from ..run.batched import for_states
from ..run.probing import MAX_PROBED_SIZE, is_linear
from ..run.terms import FunctionTerm, Term, total_field
from .batch import (
    UndeclaredBatchError,
    batch_of_field,
    broadcast_state,
    common_batch,
    is_shape,
    require_any_batch,
)
from .comparison import has_outliers, nearly_equal


class Couplings(Checkpointed):
    """The weights W of a network, as the map `field(s) = s @ W.T`.

    A subclass passes its number of neurons to this constructor and implements `field`. The rest is
    derived from that; set `symmetric` to skip its detection.

    Args:
        size: N.
        batch_shape: For a batch of networks. `field` then gets states `(..., *batch_shape, N)`.

    Examples:
        >>> class Uniform(hop.Couplings):
        ...     def field(self, state):
        ...         return (state.sum(-1, keepdim=True) - state) / self.size
        >>> (2 * Uniform(2)).dense()
        tensor([[0., 1.],
                [1., 0.]])
    """

    size: int
    _hop_hook_names = ("instant",)
    _declared_symmetric: bool | None = None
    _hop_declared_batch: tuple[int, ...] = ()
    # The results of the operators are couplings themselves. `algebra` enters their classes here.
    _hop_algebra: ClassVar[dict[str, Any]] = {}

    def __init__(self, size: int | None = None, batch_shape: Sequence[int] = ()) -> None:
        super().__init__()
        if size is not None:
            self.size = check.integer("size", size, 1)
        if not is_shape(batch_shape):
            raise TypeError(f"batch_shape must be a tuple of integers, got {batch_shape!r}")
        if batch_shape:
            self._hop_declared_batch = tuple(batch_shape)

    @property
    def batch_shape(self) -> torch.Size:
        """The shape of a batch of networks; empty for one. States are `(..., *batch_shape, N)`.

        Examples:
            >>> episodes = hop.Hebbian(hop.patterns.random(8 * 3, 50).view(8, 3, 50))
            >>> episodes.batch_shape, episodes.field(torch.ones(50)).shape
            (torch.Size([8]), torch.Size([8, 50]))
        """
        return torch.Size(self._hop_built_batch())

    def field(self, state: Tensor) -> Tensor:
        """`h_i = Σ_j W_ij s_j`, from `(..., N)` to `(..., N)`."""
        raise NotImplementedError(f"{type(self).__name__} must implement field(state)")

    def forward(self, state: Tensor) -> Tensor:
        return self.field(state)

    if TYPE_CHECKING:
        __call__ = forward

    def dense(self) -> Tensor:
        """W as `(*batch_shape, N, N)`, whose entry `[i, j]` acts from neuron j on neuron i."""
        remedy, networks = "Use .field(state), which needs no matrix.", math.prod(self._hop_batch())
        check.dense_size(self.size, remedy, networks)
        if not self.linear:
            raise TypeError(
                f"{type(self).__name__} is not linear in the state, so it has no dense matrix; "
                "use .field(state)"
            )
        device, dtype = check.placement(self)
        identity = torch.eye(self.size, device=device, dtype=dtype)
        with self._hop_trial():
            return self._hop_in_every_network(self.field, identity).movedim(0, -1)

    @property
    def linear(self) -> bool:
        """Whether the field is a matrix times the state, as far as trial states can tell."""
        device, dtype = check.placement(self)
        like = torch.empty(0, self.size, device=device, dtype=dtype)
        if not has_values(like):
            return True
        with full_precision(like.device), self._hop_trial(), suppress(UndeclaredBatchError):
            return is_linear(
                lambda rows: self._hop_in_every_network(self.field, rows).flatten(1), like
            )
        return True

    @property
    def opaque(self) -> bool:
        """Whether the field runs user code, which may use tensors that the module does not list."""
        return True

    @property
    def instant(self) -> bool:
        """Whether the field depends on the present state alone, with no delay and no filter."""
        return all(hook(part, "instant") for part in self.children() if isinstance(part, Couplings))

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
        return hook(self, "instant") and self.symmetric

    def energy(self, state: Tensor) -> Tensor:
        """The couplings' part of the Lyapunov function, `−½ sᵀWs`: `(..., N)` to `(...)`."""
        self._hop_require_instant()
        if has_values(state) and self.opaque and not self.linear:
            raise ValueError(
                f"{type(self).__name__} is not linear in the state, so −½ sᵀWs is not its energy; "
                "implement energy(state), or use hop.FastNeurons"
            )
        if has_values(state) and not self.symmetric:
            raise ValueError(
                f"these {type(self).__name__} couplings are not symmetric, so they have no energy "
                "(no Lyapunov function). Use symmetric weights, or .rescaled(post, pre) on them"
            )
        state = self._hop_broadcast(state)
        flat = self._flat(state)
        field = total_field(self._hop_terms_for(state.shape, flat.dtype), flat, None, exact=False)
        return -0.5 * (flat * field).sum(-1).reshape(state.shape[:-1])

    def energy_weights(self) -> Tensor | None:
        """The factors m, `(N,)`, in `m_i h_i = −∂E/∂s_i`. None stands for all ones."""
        return None

    def rescaled(self, post: ArrayLike, pre: ArrayLike) -> "Couplings":
        """`S_jk = post_j W_jk pre_k` for positive vectors. It keeps a Lyapunov function."""
        return self._hop_algebra["Rescaled"](self, post, pre)

    def delayed(self, steps: int) -> "Couplings":
        """`W s(t − steps)`, with silence before the start. One step is one of the dynamics."""
        return self._hop_algebra["Delayed"](self, steps)

    def filtered(self, tau: float) -> "Couplings":
        """`W a(t)`, where `τ da/dt = s − a` from `a = 0`. A discrete step lasts one time unit."""
        return self._hop_algebra["Filtered"](self, tau)

    def terms(self, dtype: torch.dtype) -> list[Term]:
        """The field as the kernels take it. It is built anew for each run."""
        if not hook(self, "instant"):
            raise ValueError(
                f"{type(self).__name__} has a field() of its own, so a run cannot delay or filter "
                "its parts; call .delayed() or .filtered() on the whole, or add the parts with +"
            )
        own, updated = check.placement(self)[1], update_parametrizations(self)

        def field(state: Tensor) -> Tensor:
            with frozen_parametrizations(updated):
                return self.field(state.to(own or dtype))

        term = FunctionTerm(field)
        term.batch_shape, term.module = self._hop_batch(), self
        # A subclass may say that it is not linear, and is then never probed.
        probed = not is_tracing() and (type(self).linear in _PROBED or self.linear is True)
        term.may_be_linear = probed
        return [term]

    def __add__(self, other: "Couplings") -> "Couplings":
        if isinstance(other, int) and other == 0:
            return self
        return (
            self._hop_algebra["Sum"](self, other)
            if isinstance(other, Couplings)
            else NotImplemented
        )

    __radd__ = __add__

    def __mul__(self, factor: float | Tensor) -> "Couplings":
        if not isinstance(factor, numbers.Real | Tensor):
            return NotImplemented
        return self._hop_algebra["Scaled"](self, factor)

    __rmul__ = __mul__
    __array_ufunc__ = None

    def __matmul__(self, other: "Couplings") -> "Couplings":
        if not isinstance(other, Couplings) or hasattr(type(other), "__rmatmul__"):
            return NotImplemented
        return self._hop_algebra["Product"](self, other)

    def __truediv__(self, divisor: float) -> "Couplings":
        return self * (1 / divisor)

    def __neg__(self) -> "Couplings":
        return self * -1.0

    def __sub__(self, other: "Couplings") -> "Couplings":
        return self + -other if isinstance(other, Couplings) else NotImplemented

    def extra_repr(self) -> str:
        return format_arguments(self, size=self.size)

    def _hop_built_batch(self) -> tuple[int, ...]:
        return self._hop_declared_batch

    def _hop_batch(self) -> tuple[int, ...]:
        """`batch_shape`, unless a subclass has used that name for something else."""
        built = self._hop_built_batch()
        if built or type(self).__module__.startswith("torch_hopfield."):
            return built
        own: Any = self.batch_shape
        if not (is_shape(own) and len(own)):
            return ()
        return tuple(own) if is_tracing() or self._hop_batch_of_field() != () else ()

    @contextmanager
    def _hop_trial(self) -> Iterator[None]:
        """For calls of a user's `field` on states that no run has reached."""
        if not self.opaque:
            yield
            return
        with trial(self), frozen_parametrizations(update_parametrizations(self)):
            yield

    def _hop_batch_of_field(self) -> tuple[int, ...] | None:
        device, dtype = check.placement(self)
        with self._hop_trial():
            return batch_of_field(self.field, torch.ones(1, self.size, device=device, dtype=dtype))

    def _hop_in_every_network(self, field: Callable[[Tensor], Tensor], states: Tensor) -> Tensor:
        """`field` from `(K, N)` to `(K, *batch_shape, N)`, also if a user's batch is undeclared."""
        tried = self.opaque and has_values(states)
        batch = self._hop_batch() or (self._hop_batch_of_field() if tried else ())
        if batch is None:
            require_any_batch(type(self).__name__, field, states[:1])
        if not batch:
            return field(states)
        if not self.opaque:
            return field(states.reshape(-1, *[1] * len(batch), self.size))
        return torch.stack([field(state.expand(*batch, -1)) for state in states])

    def _hop_broadcast(self, state: Tensor) -> Tensor:
        state = check.real("state", state, check.placement(self)[0])
        check.ends_with("state", state, (self.size,))
        return broadcast_state(state, self._hop_batch())

    def _hop_terms_for(self, shape: Sequence[int], dtype: torch.dtype) -> list[Term]:
        """The terms for the flat form of broadcast states of this `shape`."""
        return for_states(self.terms(dtype), shape[:-1])

    def _hop_is_directed(self) -> bool:
        """Whether the couplings lead a state along a path, rather than down to a fixed point.

        Built-in ones answer from how they were built, so no device is waited for.
        """
        if self._declared_symmetric is not None:
            return not self._declared_symmetric
        probe = torch.empty(0, device=check.placement(self)[0])
        try:
            return not has_values(probe) or not self.symmetric
        except UndeclaredBatchError:
            return True

    def _hop_hides_direction(self) -> bool:
        """Whether `_hop_is_directed` said no for want of values."""
        return False

    def _hop_has_blank_start(self) -> bool:
        """Whether some trained part counts as symmetric only because it started as zeros."""
        return False

    def _hop_warn_of_blank_start(self, occasion: str) -> None:
        """Warn once for each such part."""

    def _hop_is_plain(self) -> bool:
        """Whether tensors and numbers alone describe the terms."""
        return False

    def _hop_require_instant(self) -> None:
        if not hook(self, "instant"):
            raise ValueError(
                "delayed or filtered couplings have no energy (no Lyapunov function), since their "
                "field depends on the past. Take the energy of a network of the other terms alone"
            )

    @torch.no_grad()
    def _detect_symmetry(self) -> bool:
        device, dtype = check.placement(self)
        dtype = check.working_dtype(dtype)
        probes = torch.randn(4, self.size, generator=torch.Generator().manual_seed(0), device="cpu")
        probes = probes.to(torch.empty(0, device=device, dtype=dtype))

        def field(state: Tensor) -> Tensor:
            state = self._hop_broadcast(state)
            flat = self._flat(state)
            terms = self._hop_terms_for(state.shape, dtype)
            return total_field(terms, flat, None, True).reshape(state.shape)

        with full_precision(probes.device), self._hop_trial():
            fields = self._hop_in_every_network(field, probes).movedim(0, -1)
        wide = widest_float(probes.device)
        forms = probes.to(wide) @ fields.to(wide)
        rounding = 32 * torch.finfo(dtype).eps * fields.norm(dim=-2).amax(-1)
        if not ((forms - forms.mT).abs().amax((-2, -1)) <= rounding).all():
            return False
        if self.size > MAX_PROBED_SIZE or not (has_outliers(fields) and self.linear):
            return True
        return nearly_equal(matrix := self.dense(), matrix.mT, matrix.ndim - 2)

    def _flat(self, state: Tensor) -> Tensor:
        device, dtype = check.placement(self)
        state = check.real("state", state, device)
        count = math.prod(check.ends_with("state", state, (self.size,)))
        return state.reshape(count, self.size).to(check.working_dtype(state.dtype, dtype))


class Structured(Couplings, fast_path=True):
    """Couplings whose structure the kernels know."""

    _hop_bypassed = ("field",)

    def field(self, state: Tensor) -> Tensor:
        """`h_i = Σ_j W_ij s_j`, from `(..., N)` to `(..., N)`."""
        state = self._hop_broadcast(state)
        state = state if state.is_floating_point() else state.to(torch.get_default_dtype())
        flat = self._flat(state)
        with full_precision(flat.device):
            terms = for_states(self._structure(flat.dtype), state.shape[:-1])
            field = total_field(terms, flat, None, exact=False)
        return field.reshape(state.shape).to(state.dtype)

    @property
    def linear(self) -> bool:
        return not self._hop_overrides("field") or super().linear

    @property
    def opaque(self) -> bool:
        return self._hop_overrides("field")

    def terms(self, dtype: torch.dtype) -> list[Term]:
        return super().terms(dtype) if self._hop_overrides("field") else self._structure(dtype)

    def _hop_is_directed(self) -> bool:
        if self._hop_overrides("field") or self._declared_symmetric is not None:
            return super()._hop_is_directed()
        return self._hop_is_built_directed()

    def _hop_built_batch(self) -> tuple[int, ...]:
        parts = self._hop_operands()
        return (
            common_batch("the parts", *(p._hop_batch() for p in parts))
            if parts
            else self._hop_declared_batch
        )

    def _hop_is_built_directed(self) -> bool:
        return any(part._hop_is_directed() for part in self._hop_operands())

    def _hop_hides_direction(self) -> bool:
        undeclared = self._declared_symmetric is None
        return undeclared and any(part._hop_hides_direction() for part in self._hop_operands())

    def _hop_is_plain(self) -> bool:
        return not self.opaque and all(part._hop_is_plain() for part in self._hop_operands())

    def _hop_has_blank_start(self) -> bool:
        return any(part._hop_has_blank_start() for part in self._hop_operands())

    def _hop_warn_of_blank_start(self, occasion: str) -> None:
        for part in self._hop_operands():
            part._hop_warn_of_blank_start(occasion)

    def _hop_operands(self) -> list[Couplings]:
        """The couplings that these are a sum, a multiple or the like of."""
        return []

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        raise NotImplementedError


_PROBED = Couplings.linear, Structured.linear

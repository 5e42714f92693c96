"""Potentials for `FastNeurons`. Hidden units with inputs u add −Φ(u) to the energy."""

from collections.abc import Callable

import torch
from torch import Tensor

from ._support import checks as check
from ._support.differentiation import gradient_at
from ._support.registration import Device, TensorRegistry
from ._support.subclassing import Extensible
from .run.hidden import INHIBITION, LOG_SUM_EXP, POWER, RECTIFIED_POWER, Form

__all__ = ["Elementwise", "Inhibition", "LogSumExp", "Potential", "Power"]


class Potential(Extensible):
    """A subclass implements `forward`, Φ, from inputs `(..., K)` to `(...)`.

    Examples:
        >>> class Quadratic(hop.potentials.Potential):
        ...     def forward(self, inputs):
        ...         return inputs.square().sum(-1) / 2
        >>> Quadratic().derivative(torch.tensor([1.0, -2.0]))
        tensor([ 1., -2.])
    """

    def derivative(self, inputs: Tensor) -> Tensor:
        """The units' outputs `∂Φ/∂u`, `(..., K)`. The default differentiates `forward`."""
        if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
            return gradient_at(lambda u: self(u).sum(), inputs)
        with torch.inference_mode(False):
            return self.derivative(inputs.clone())


class Elementwise(Potential):
    """`Φ(u) = Σ_k F(u_k)` for a differentiable torch function F."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, inputs: Tensor) -> Tensor:
        values = self.function(inputs)
        if values.shape != inputs.shape:
            raise ValueError(
                f"potential must act on each entry, but it maps shape {tuple(inputs.shape)} to "
                f"{tuple(values.shape)}; subclass hop.potentials.Potential for any other"
            )
        return values.sum(-1)


class Builtin(Potential, fast_path=True):
    """A potential that the compiled kernels know, by its `form`."""

    _hop_bypassed = ("forward", "derivative")

    @property
    def form(self) -> Form:
        raise NotImplementedError

    def forward(self, inputs: Tensor) -> Tensor:
        return self.form.total(inputs)

    def derivative(self, inputs: Tensor) -> Tensor:
        # A subclass's own Φ has another derivative.
        return (
            super().derivative(inputs)
            if self._hop_overrides("forward")
            else self.form.slope(inputs)
        )

    def _hop_is_plain(self) -> bool:
        return not (self._hop_overrides("forward") or self._hop_overrides("derivative"))


class Power(Builtin):
    """`Φ(u) = Σ_k u_k^degree`, the dense associative memory. If `rectified`, u is `max(u, 0)`.

    Examples:
        >>> hop.potentials.Power(3, rectified=True)(torch.tensor([2.0, -1.0]))
        tensor(8.)
    """

    # A subclass of an earlier release may have an attribute `rectified` of its own.
    _hop_rectified = False

    def __init__(self, degree: int, rectified: bool = False) -> None:
        super().__init__()
        self.degree, self._hop_rectified = check.integer("degree", degree, 1), bool(rectified)

    @property
    def form(self) -> Form:
        return Form(RECTIFIED_POWER if self._hop_rectified else POWER, float(self.degree))

    def extra_repr(self) -> str:
        return f"degree={self.degree}" + ", rectified=True" * self._hop_rectified


class LogSumExp(Builtin):
    """`Φ(u) = ln Σ_k exp(u_k)`. It ranks states as `Σ exp(u)` does, and never overflows."""

    @property
    def form(self) -> Form:
        return Form(LOG_SUM_EXP)


class Inhibition(Builtin, TensorRegistry):
    """`f(u) = −strength · max(u − threshold, 0)`: it holds the state to one side of a plane.

    `threshold` is a number, or a tensor `(K,)` with one entry per unit. An `nn.Parameter` is
    trained.
    """

    threshold: Tensor

    def __init__(
        self,
        strength: float = 1.0,
        threshold: float | Tensor = 0.0,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.strength = check.positive("strength", strength)
        given = check.data("threshold", threshold, dtype)
        self._hop_register_tensor("threshold", given, device=check.device_for(threshold, device))

    def reset_parameters(self) -> None:
        """Set a trained threshold to zero."""
        if self._hop_is_trained("threshold"):
            torch.nn.init.zeros_(self.threshold)

    @property
    def form(self) -> Form:
        return Form(INHIBITION, self.strength, self.threshold)

    def extra_repr(self) -> str:
        return f"strength={self.strength:g}"

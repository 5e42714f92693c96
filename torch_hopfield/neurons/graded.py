import math
from typing import Any

import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.registration import read
from .._support.tracing import has_values
from ..hints import Activation
from ..run import activations
from ..run.activations import ACTIVATIONS, KINDS_BY_NAME
from ..run.responses import Response
from .base import Tabulated


class WithGain(Tabulated):
    """Neurons that multiply their field by a positive `gain`, which may be trained."""

    gain: Any
    _hop_first_gain = 1.0

    def _hop_register_gain(self, gain: float | Tensor) -> None:
        trained = isinstance(gain, nn.Parameter) or getattr(gain, "requires_grad", False)
        if not trained:
            self.gain = self._hop_first_gain = check.positive("gain", gain)
            return
        if not isinstance(gain, nn.Parameter) or gain.numel() != 1:
            raise TypeError(
                "a trained gain must be an nn.Parameter with one entry; for one for each neuron, "
                "train the factors of couplings.rescaled(post, pre)"
            )
        self.gain = gain
        if has_values(gain):
            self._hop_first_gain = check.positive("gain", gain.item())

    def reset_parameters(self) -> None:
        """Give a trained gain its first value."""
        if isinstance(self.gain, Tensor):
            nn.init.constant_(self.gain, self._hop_first_gain)

    @property
    def _hop_gain(self) -> float | Tensor:
        return self.gain if isinstance(self.gain, float | int) else read(self, "gain").reshape(())

    def _hop_shown_gain(self) -> str:
        return "<trained>" if isinstance(self.gain, Tensor) else f"{self.gain:g}"


class Graded(WithGain):
    """Neurons with a continuous activity `V = activation(gain · h)`.

    Their own energy is `G(V) = ∫₀^V g⁻¹`, and infinite outside the range of the activation. For
    another activation, subclass this and override `forward`; the inverse and the energy follow
    numerically unless they are overridden too.

    Args:
        activation: "tanh", "sigmoid", "relu", "hardtanh" or "identity".
        gain: The positive factor on the field. An `nn.Parameter` with one entry is trained.

    Examples:
        >>> hop.Graded("hardtanh", gain=2.0)(torch.tensor([0.25, 3.0]))
        tensor([0.5000, 1.0000])
    """

    def __init__(self, activation: Activation = "tanh", gain: float | Tensor = 1.0) -> None:
        super().__init__()
        self.activation = check.choice("activation", activation, KINDS_BY_NAME)
        self._hop_register_gain(gain)

    @property
    def _response(self) -> Response:
        return Response(KINDS_BY_NAME[self.activation], gain=self._hop_gain)

    @property
    def _hop_activation(self) -> activations.Activation:
        return ACTIVATIONS[KINDS_BY_NAME[self.activation]]

    def inverse(self, state: Tensor) -> Tensor:
        if self._hop_overrides("forward"):
            return super().inverse(state)
        potential, gain = self._hop_activation.inverse(state), self._hop_gain
        return potential if type(gain) is float and gain == 1 else potential / gain

    def energy(self, state: Tensor) -> Tensor:
        if self._hop_overrides("forward"):
            return super().energy(state)
        inside = self.confine(state)
        return torch.where(
            inside == state, self._hop_activation.energy(inside) / self._hop_gain, math.inf
        )

    def confine(self, state: Tensor) -> Tensor:
        return (
            state if self._hop_overrides("forward") else state.clamp(*self._hop_activation.limits)
        )

    def extra_repr(self) -> str:
        return f"activation={self.activation!r}, gain={self._hop_shown_gain()}"

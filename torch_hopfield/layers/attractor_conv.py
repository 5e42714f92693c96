from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.checkpoint import Checkpointed
from .._support.registration import Device
from .._support.representation import format_arguments
from ..couplings.local import Local, OnLattice
from ..dynamics import Dynamics, Synchronous
from ..gradients import methods
from ..hints import Boundary, Gradient
from ..network import HopfieldNetwork, Result
from ..neurons import Graded, Neurons
from .attractor import STEPS, contraction_limit


class AttractorConv2d(Checkpointed):
    """`AttractorLayer` for feature maps: the output is the settled state `V = g(K ∗ V + b + x)`.

    K is a trained convolution. It is symmetric, so the network has an energy, and its norm is
    capped so that there is one fixed point at any resolution, whatever training does.

    Args:
        channels: C. Input and output are `(..., C, H, W)`.
        kernel_size: An odd number, or one for the height and one for the width.
        neurons: `Graded()` by default. They must respond one by one.
        dynamics: `Synchronous` by default, for at most 50 steps. Dynamics number the neurons as
            in a flattened `(H, W, C)`.
        gradient: As in `HopfieldNetwork`.
        bias: Whether to learn b, which has one entry for each channel.
        boundary: "open" pads with zeros, and "periodic" wraps around.
        max_norm: The cap. By default it is 0.75 over the neurons' gain. From 1 over the gain on,
            there may be several fixed points.

    Attributes:
        couplings: `Local` couplings, whose `kernel` is `(C, C, *kernel_size)`.

    Examples:
        >>> model = nn.Sequential(nn.Conv2d(3, 8, 3), hop.AttractorConv2d(8))
        >>> model(torch.randn(5, 3, 12, 20)).shape
        torch.Size([5, 8, 10, 18])
    """

    def __init__(
        self,
        channels: int,
        kernel_size: int | tuple[int, int] = 3,
        *,
        neurons: Neurons | None = None,
        dynamics: Dynamics | None = None,
        gradient: Gradient = "auto",
        bias: bool = True,
        boundary: Boundary = "open",
        max_norm: float | None = None,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.channels = count = check.integer("channels", channels, 1)
        window = check.shape(kernel_size)
        if len(window) > 2 or any(width % 2 == 0 for width in window):
            raise ValueError(f"kernel_size must be one or two odd numbers, got {kernel_size}")
        self.kernel_size = window = (window * 2)[:2]
        self.neurons = Graded() if neurons is None else neurons
        self.dynamics = Synchronous(max_steps=STEPS) if dynamics is None else dynamics
        check.instance("neurons", self.neurons, Neurons, "hop.Graded()")
        check.instance("dynamics", self.dynamics, Dynamics, "hop.Synchronous()")
        if not self.neurons.elementwise or self.neurons.rules().groups is not None:
            raise ValueError(f"{self.neurons} do not respond one by one and alike; use hop.Graded")
        self.gradient = check.choice("gradient", gradient, methods.GRADIENTS)
        self.dynamics.check_neurons(self.neurons)
        methods.check_gradient(gradient, self.neurons, self.dynamics)
        self.couplings = Local(
            torch.zeros(count, count, *window, device=device, dtype=dtype),
            (count, *window),
            boundary=boundary,
            trainable=True,
            symmetric=True,
            self_coupling=False,
            max_norm=contraction_limit(self.neurons) if max_norm is None else max_norm,
        )
        self.bias = nn.Parameter(torch.zeros(count, device=device, dtype=dtype)) if bias else None
        self.couplings.reset_parameters()
        self._hop_place(device, dtype)

    def reset_parameters(self) -> None:
        """Draw the kernel anew, and set the bias to zero."""
        super().reset_parameters()
        if self.bias is not None:
            nn.init.zeros_(self.bias)

    def forward(self, input: Tensor) -> Tensor:
        """The state that `input` drives the network to, starting from zero."""
        network, external = self._hop_driven_network(input)
        return _maps_like(input, network(torch.zeros_like(external), external=external))

    if TYPE_CHECKING:
        __call__ = forward

    def run(
        self, input: Tensor, *, record: bool = False, generator: torch.Generator | None = None
    ) -> Result:
        """As `forward`, with the whole `Result`."""
        network, external = self._hop_driven_network(input)
        start = torch.zeros_like(external)
        result = network.run(start, external=external, record=record, generator=generator)
        trajectory = _maps_like(input, result.trajectory) if record else None
        return result._replace(state=_maps_like(input, result.state), trajectory=trajectory)

    def extra_repr(self) -> str:
        own = {"channels": self.channels, "kernel_size": self.kernel_size}
        return format_arguments(self, **own, bias=self.bias is not None)

    def _hop_driven_network(self, input: Tensor) -> tuple[HopfieldNetwork, Tensor]:
        """The network for this resolution, and its flat external field, with the channels last."""
        input = check.real("input", input, check.placement(self)[0])
        if input.ndim < 3 or input.shape[-3] != self.channels or 0 in input.shape[-2:]:
            raise ValueError(
                f"input must have shape (..., {self.channels}, H, W), got {tuple(input.shape)}; "
                "put the channels before the height and the width"
            )
        input = input if input.is_floating_point() else input.to(torch.get_default_dtype())
        external = input.movedim(-3, -1)
        if self.bias is not None:
            external = external + self._hop_read("bias").to(input.dtype)
        parts = OnLattice(self.couplings, input.shape[-2:]), self.neurons, self.dynamics
        return HopfieldNetwork(*parts, gradient=self.gradient, lenient=True), external.flatten(-3)


def _maps_like(input: Tensor, states: Tensor) -> Tensor:
    """Flat states as `(..., C, H, W)`, in the memory format of `input`, as `nn.Conv2d` has it."""
    channels, height, width = input.shape[-3:]
    maps = states.reshape(*states.shape[:-1], height, width, channels).movedim(-1, -3)
    return maps if input.stride(-3) == 1 and input.stride(-1) == channels else maps.contiguous()

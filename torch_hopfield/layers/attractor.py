from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor

from .._support import checks as check
from .._support.checkpoint import Checkpointed
from .._support.registration import Device
from .._support.representation import format_arguments
from ..couplings import Couplings, Dense
from ..couplings.dense import BetweenSites
from ..dynamics import Dynamics, Synchronous
from ..hints import Gradient
from ..network import HopfieldNetwork, Result
from ..neurons import Graded, Neurons, Softmax

# Each synchronous step shrinks the error by this factor at least, and 0.75⁵⁰ is below 1e-6.
CONTRACTION = 0.75
STEPS = 50


class AttractorLayer(Checkpointed):
    """The input x is the external field, and the output the settled state `V = g(WV + b + x)`.

    By default W is a trained symmetric matrix with a zero diagonal, whose norm is capped so that
    synchronous updates of tanh neurons reach the one fixed point, whatever training does.

    Args:
        features: N. Input and output are `(..., N)`.
        couplings: Any couplings of that size.
        neurons: `Graded()` by default.
        dynamics: With couplings or neurons of your own, the default of `HopfieldNetwork`.
        gradient: As in `HopfieldNetwork`.
        bias: Whether to learn b.
        lenient: As in `HopfieldNetwork`.

    Attributes:
        network: The `HopfieldNetwork` inside.

    Examples:
        >>> model = nn.Sequential(nn.Linear(8, 32), hop.AttractorLayer(32), nn.Linear(32, 2))
        >>> model(torch.randn(5, 8)).shape
        torch.Size([5, 2])
    """

    def __init__(
        self,
        features: int,
        *,
        couplings: Couplings | None = None,
        neurons: Neurons | None = None,
        dynamics: Dynamics | None = None,
        gradient: Gradient = "auto",
        bias: bool = True,
        lenient: bool = True,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        self.features = check.integer("features", features, 1)
        neurons = Graded() if neurons is None else neurons
        if couplings is None:
            couplings = _contracting(self.features, neurons, device, dtype)
            if dynamics is None and type(neurons) is Graded:
                dynamics = Synchronous(max_steps=STEPS)
        self.network = HopfieldNetwork(
            couplings,
            neurons,
            dynamics,
            bias=bool(bias),
            gradient=gradient,
            lenient=lenient,
            device=device,
            dtype=dtype,
        )
        if couplings.size != self.features:
            raise ValueError(
                f"features={features} but the couplings have {couplings.size} neurons; match them"
            )

    def forward(self, input: Tensor) -> Tensor:
        """The state that `input` drives the network to, starting from zero."""
        return self.run(input).state

    if TYPE_CHECKING:
        __call__ = forward

    def run(
        self,
        input: Tensor,
        *,
        start: Tensor | None = None,
        record: bool = False,
        generator: torch.Generator | None = None,
    ) -> Result:
        """As `forward`, with the whole `Result`, and from `start` if that is given."""
        input = check.real("input", input, check.placement(self)[0])
        check.ends_with("input", input, (self.features,))
        start = torch.zeros_like(input) if start is None else start
        return self.network.run(start, external=input, record=record, generator=generator)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self.network).setdefault("lenient", True)

    def extra_repr(self) -> str:
        bias, lenient = self.network.bias is not None, self.network.lenient
        return format_arguments(self, features=self.features, bias=bias, lenient=lenient)


def _contracting(size: int, neurons: Neurons, device: Device, dtype: torch.dtype | None) -> Dense:
    check.dense_size(size, "Pass structured couplings, such as hop.Hebbian or hop.Local.")
    gain = neurons.gain if isinstance(neurons, Graded) else 1.0
    limit = CONTRACTION / (
        cast(Graded, neurons)._hop_first_gain if isinstance(gain, Tensor) else gain
    )
    weight = torch.zeros(size, size, device=device, dtype=dtype)
    neurons.check_size(size)
    if neurons.rules().has_sites and not isinstance(neurons, Softmax):
        sites = torch.from_numpy(neurons.rules().sites(size).of_neurons)
        couplings: Dense = BetweenSites(weight, sites, limit)
    else:
        couplings = Dense(
            weight, symmetric=True, trainable=True, self_coupling=False, max_norm=limit
        )
    couplings.reset_parameters()
    return couplings

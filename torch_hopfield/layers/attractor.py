import warnings
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._support import checks as check
from .._support.checkpoint import Checkpointed
from .._support.registration import Device
from .._support.representation import format_arguments
from .._support.tracing import has_values
from ..couplings import Couplings, Dense
from ..couplings.dense import BetweenSites
from ..dynamics import Continuous, Dynamics, Synchronous
from ..errors import HopfieldWarning
from ..hints import CouplingsName, Gradient
from ..network import HopfieldNetwork, Result
from ..neurons import Graded, Neurons, Softmax, Spherical
from .named_couplings import NAMES, contracting_couplings

# Each synchronous step shrinks the error by this factor at least, and 0.75⁵⁰ is below 1e-6.
CONTRACTION = 0.75
STEPS = 50
# The default `Continuous` takes about 100 steps even with no couplings at all.
SLOW_STEPS = 120
_REMEDY = (
    "Pass dynamics=hop.Synchronous(), which takes about a tenth of the steps if the couplings' "
    "norm is below 1, as with max_norm=0.75 or couplings='hebbian'; or pass "
    "dynamics=hop.Continuous() to keep these without a warning"
)


class AttractorLayer(Checkpointed):
    """The input x is the external field, and the output the settled state `V = g(WV + b + x)`.

    By default W is a trained symmetric matrix with a zero diagonal, whose norm is capped so that
    synchronous updates of tanh neurons reach the one fixed point, whatever training does.

    Args:
        features: N. Input and output are `(..., N)`.
        couplings: Any couplings of that size, or a name for trained ones with the same cap:
            "hebbian" for patterns, "nonsymmetric" for a full matrix, or "transformation" for a
            shift of rings plus patterns.
        num_patterns: The patterns of "hebbian" and "transformation".
        neurons: `Graded()` by default.
        dynamics: With couplings or neurons of your own, the default of `HopfieldNetwork`. For
            graded neurons that is slow, and the layer warns once if it is, or if a sample does not
            settle.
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

    # The warnings about the default dynamics that have not been given yet.
    _hop_warnings: tuple[str, ...] = ()

    def __init__(
        self,
        features: int,
        *,
        couplings: Couplings | CouplingsName | None = None,
        num_patterns: int = 32,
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
        check.instance("neurons", neurons, Neurons, "hop.Graded()")
        fast = type(neurons) is Graded
        if couplings is None:
            couplings = _contracting(self.features, neurons, device, dtype)
        elif isinstance(couplings, str):
            name, limit = check.choice("couplings", couplings, NAMES), contraction_limit(neurons)
            count, site = check.integer("num_patterns", num_patterns, 1), neurons._hop_site_size
            where = {"device": device, "dtype": dtype}
            couplings = contracting_couplings(name, self.features, count, limit, site, **where)
            fast = neurons.smooth and not isinstance(neurons, Spherical)
        else:
            fast, self._hop_warnings = False, ("unsettled", "slow") if dynamics is None else ()
        if dynamics is None and fast:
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
        result = self.network.run(start, external=input, record=record, generator=generator)
        if self._hop_warnings and has_values(input) and type(self.network.dynamics) is Continuous:
            self._hop_warn_of_default_dynamics(result)
        return result

    def _hop_warn_of_default_dynamics(self, result: Result) -> None:
        if result.steps.numel() == 0:
            return
        finite = result.state.isfinite().all(-1)
        found = torch.stack([(finite & ~result.converged).sum(), (result.steps * finite).max()])
        unsettled, steps = found.tolist()
        if unsettled and "unsettled" in self._hop_warnings:
            problem = f"left {unsettled} of {finite.numel()} samples unsettled after {steps} steps"
            self._hop_warnings = ()
        elif steps > SLOW_STEPS and "slow" in self._hop_warnings:
            problem, self._hop_warnings = f"took {steps} steps to settle", ("unsettled",)
        else:
            return
        message = f"the default Euler dynamics of this AttractorLayer {problem}. {_REMEDY}"
        warnings.warn(message, HopfieldWarning, stacklevel=3)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        vars(self.network).setdefault("lenient", True)

    def extra_repr(self) -> str:
        bias, lenient = self.network.bias is not None, self.network.lenient
        return format_arguments(self, features=self.features, bias=bias, lenient=lenient)


def contraction_limit(neurons: Neurons) -> float:
    """The cap on the couplings' norm. A trained gain counts with its first value."""
    if not isinstance(neurons, Graded):
        return CONTRACTION
    return CONTRACTION / (
        neurons._hop_first_gain if isinstance(neurons.gain, Tensor) else neurons.gain
    )


def _contracting(size: int, neurons: Neurons, device: Device, dtype: torch.dtype | None) -> Dense:
    check.dense_size(size, "Pass structured couplings, such as hop.Hebbian or hop.Local.")
    limit = contraction_limit(neurons)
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

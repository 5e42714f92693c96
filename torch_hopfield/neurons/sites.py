"""Sites of several neurons, which update as one."""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support import checks as check
from .._support.tracing import has_values
from ..hints import ArrayLike
from ..run import site_updates
from ..run.activations import Kind, x_log_x
from ..run.responses import MAX_BETA, Response
from .base import Tabulated
from .graded import WithGain

# A sum or a length may miss 1 by this much, which allows for half precision.
ROUNDING = 0.02
# This field stands for −∞. It is far from overflow, and from counting as divergence.
MASKED = -1e12


class SiteNeurons(Tabulated, fast_path=True):
    """Neurons that form sites of a fixed number of consecutive neurons."""

    elementwise = False

    def forward(self, field: Tensor) -> Tensor:
        self._by_site(field)
        return super().forward(field)

    def check_size(self, size: int) -> None:
        if size % self._hop_site_size:
            raise ValueError(
                f"{self} makes sites of {self._hop_site_size} neurons, but there are {size}; use a "
                f"multiple of {self._hop_site_size}"
            )

    def _hop_moves_in_sites(self, like: Tensor | None) -> bool:
        return True

    def _hop_has_categories(self) -> bool:
        return self._response.kind != Kind.SPHERICAL

    def _hop_with_finite_masks(self, field: Tensor) -> Tensor:
        if not self._hop_has_categories():
            return field
        masked = self._by_site(field) == -math.inf
        return field.masked_fill((masked & ~masked.all(-1, keepdim=True)).flatten(-2), MASKED)

    def _by_site(self, values: Tensor) -> Tensor:
        if values.ndim == 0 or values.shape[-1] % self._hop_site_size:
            self.check_size(values.shape[-1] if values.ndim else 1)
        return values.unflatten(-1, (values.shape[-1] // self._hop_site_size, self._hop_site_size))


class SampledSites(SiteNeurons):
    """Sites that have a thermal update, and whose states can be stored as patterns."""

    def random(self, count: int, sites: int, *, generator: torch.Generator | None = None) -> Tensor:
        """Patterns of uniformly drawn sites, `(count, sites, neurons of a site)`."""
        shape = (
            check.integer("count", count, 0),
            check.integer("sites", sites, 1),
            self._hop_site_size,
        )
        return self(_draw(torch.randn, shape, generator))

    def corrupt(
        self, patterns: ArrayLike, fraction: float, *, generator: torch.Generator | None = None
    ) -> Tensor:
        """Give `round(fraction · M)` of the M sites of each of `patterns`, `(P, ...)`, new states.

        A Potts site takes one of its other states, and a spherical one a random direction.
        """
        given, fraction = (
            check.floats("patterns", patterns),
            check.number("fraction", fraction, 0, 1),
        )
        sites = self._by_site(given.flatten(1) if given.ndim > 1 else given[None])
        self._check_patterns(sites.flatten(1))
        fields = _draw(torch.randn, sites.shape, generator).to(sites)
        new = self(fields.masked_fill(sites > 0, -math.inf) if self.discrete else fields)
        ranks = _draw(torch.rand, sites.shape[:2], generator).argsort(-1).to(sites.device)
        changed = ranks[..., None] < round(fraction * sites.shape[1])
        return torch.where(changed, new, sites).reshape(given.shape)

    def energy(self, state: Tensor) -> Tensor:
        return torch.zeros_like(state)

    @property
    def thermal(self) -> bool:
        return self._hop_overrides("update") or not self._hop_overrides("forward")

    def _check_patterns(self, patterns: Tensor) -> None:
        """Raise unless every site of these flat patterns is in one of its states."""
        raise NotImplementedError

    def _refuse_sites(self, wrong: Tensor, sites: Tensor, needed: str, remedy: str) -> None:
        if has_values(wrong) and wrong.any():
            pattern, site = wrong.nonzero()[0].tolist()
            found = ", ".join(f"{value:g}" for value in sites[pattern, site, :8].tolist())
            raise ValueError(
                f"each site of a pattern for {self} must be {needed}, but site {site} of pattern "
                f"{pattern} is ({found}); {remedy}"
            )


class Potts(SampledSites):
    """Categorical sites: of each q consecutive neurons, one is 1 and the others are 0.

    A site turns on the neuron with the largest field, and keeps its state in a tie. At temperature
    T it draws one from `softmax(h / T)`. In a cue, a site of zeros is unknown. An input of −∞ rules
    out a state.

    Args:
        q: The number of states of a site, at least 2.

    Examples:
        >>> hop.Potts(3)(torch.tensor([0.1, 0.5, 0.2, 2.0, -1.0, 0.0]))
        tensor([0., 1., 0., 1., 0., 0.])
    """

    discrete = True

    def __init__(self, q: int) -> None:
        super().__init__()
        self.q = self._hop_site_size = check.integer("q", q, 2)

    @property
    def _response(self) -> Response:
        return Response(int(Kind.POTTS), (0.0, 1.0), site=self.q)

    def relaxed(self, field: Tensor, temperature: float) -> Tensor:
        stochastic = isinstance(temperature, Tensor) or temperature > 0
        return self._by_site(field / temperature if stochastic else field).softmax(-1).flatten(-2)

    def extra_repr(self) -> str:
        return f"q={self.q}"

    def _hop_log_prob(self, field: Tensor, state: Tensor, temperature: float | Tensor) -> Tensor:
        sites, logs = self._by_site(state), self._by_site(field / temperature).log_softmax(-1)
        one_hot = ((sites == 0) | (sites == 1)).all(-1, True) & (sites.sum(-1, True) == 1)
        return logs.where(sites == 1, 0).where(one_hot, math.nan).flatten(-2)

    def _check_patterns(self, patterns: Tensor) -> None:
        sites = self._by_site(patterns)
        wrong = ((sites != 0) & (sites != 1)).any(-1) | (sites.sum(-1) != 1)
        remedy = f"encode states with torch.nn.functional.one_hot(states, {self.q})"
        self._refuse_sites(wrong, sites, "one-hot", remedy)


class Spherical(SampledSites):
    """Vector sites: each d consecutive neurons are a unit vector, which points along its field.

    At temperature T a site draws its direction from the von Mises-Fisher density
    `∝ exp(h·s / T)`, and its gradient is that of the mean. With d = 2 a site is a phase,
    `(cos φ, sin φ)`, as in the XY model. Without a field, a site keeps its direction.

    Args:
        d: The dimension of a site, at least 2.

    Examples:
        >>> hop.Spherical(2)(torch.tensor([3.0, 4.0, 0.0, -2.0]))
        tensor([ 0.6000,  0.8000,  0.0000, -1.0000])
    """

    def __init__(self, d: int) -> None:
        super().__init__()
        self.d = self._hop_site_size = check.integer("d", d, 2)

    @property
    def _response(self) -> Response:
        return Response(int(Kind.SPHERICAL), site=self.d)

    def inverse(self, state: Tensor) -> Tensor:
        return state

    def confine(self, state: Tensor) -> Tensor:
        sites = self._by_site(state)
        return (sites / sites.norm(dim=-1, keepdim=True).clamp(min=1)).flatten(-2)

    def relaxed(self, field: Tensor, temperature: float) -> Tensor:
        beta: float | Tensor
        if isinstance(temperature, Tensor):
            beta = 1 / temperature[..., None]
        elif temperature > 0:
            beta = min(1 / temperature, MAX_BETA)
        else:
            return self(field)
        return site_updates.mean_direction(self._by_site(field), beta).flatten(-2)

    def extra_repr(self) -> str:
        return f"d={self.d}"

    def _check_patterns(self, patterns: Tensor) -> None:
        sites = self._by_site(patterns)
        wrong = (sites.float().norm(dim=-1) - 1).abs() > max(1e-3, 2 * torch.finfo(sites.dtype).eps)
        remedy = "normalise each site with torch.nn.functional.normalize(sites, dim=-1)"
        self._refuse_sites(wrong, sites, "of unit length", remedy)


class Softmax(SiteNeurons, WithGain):
    """Graded sites: each `size` consecutive neurons are `softmax(gain · h)`.

    Their own energy is the negative entropy `Σ V ln V / gain`, and infinite unless the activities
    of a site are probabilities. Beside `Graded("identity")` they make a modern Hopfield network.

    Args:
        size: The neurons of a site.
        gain: As in `Graded`.

    Examples:
        >>> hop.Softmax(2)(torch.tensor([0.0, 0.0, 0.0, 2.0]))
        tensor([0.5000, 0.5000, 0.1192, 0.8808])
    """

    def __init__(self, size: int, gain: float | Tensor = 1.0) -> None:
        super().__init__()
        self.size = self._hop_site_size = check.integer("size", size, 1)
        self._hop_register_gain(gain)

    @property
    def _response(self) -> Response:
        return Response(int(Kind.SOFTMAX), gain=self._hop_gain, site=self.size)

    def inverse(self, state: Tensor) -> Tensor:
        logits = self._by_site(state.clamp(min=torch.finfo(state.dtype).eps).log())
        return (logits - logits.mean(-1, keepdim=True)).flatten(-2) / self._hop_gain

    def energy(self, state: Tensor) -> Tensor:
        sites = self._by_site(state)
        outside = (sites < 0) | ((sites.sum(-1, keepdim=True) - 1).abs() > ROUNDING)
        return torch.where(outside, math.inf, x_log_x(sites) / self._hop_gain).flatten(-2)

    def confine(self, state: Tensor) -> Tensor:
        sites, counts = self._by_site(state), torch.arange(1, self.size + 1, device=state.device)
        cuts = (sites.sort(descending=True).values.cumsum(-1) - 1) / counts
        return F.relu(sites - cuts.amax(-1, keepdim=True)).flatten(-2)

    def extra_repr(self) -> str:
        return f"size={self.size}, gain={self._hop_shown_gain()}"


def _draw(
    source: Callable[..., Tensor], shape: tuple[int, ...], generator: torch.Generator | None
) -> Tensor:
    device = check.device_for(None, None)
    drawn = source(shape, generator=generator, device=getattr(generator, "device", device))
    return drawn.to(device)

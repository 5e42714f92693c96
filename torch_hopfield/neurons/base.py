import torch
from torch import Tensor

from .._support.subclassing import Extensible
from .._support.trials import trial
from ..run.neuron_updates import UpdateRules
from ..run.responses import Response
from . import numerical


class Neurons(Extensible):
    """How a neuron answers its field.

    A subclass implements `forward`, an increasing function. For graded neurons the inverse and the
    energy then follow numerically. Discrete neurons set `discrete = True`; they implement `energy`
    to have one, and `update` to run above zero temperature.

    Attributes:
        discrete: Whether the activity takes only a few values.
        levels: Those values, if they are known.
        elementwise: False for neurons that respond in groups, and so need the whole field.

    Examples:
        >>> class Softsign(hop.Neurons):
        ...     def forward(self, field):
        ...         return field / (1 + field.abs())
        >>> Softsign().inverse(torch.tensor([0.5]))
        tensor([1.])
    """

    discrete: bool = False
    levels: tuple[float, ...] = ()
    elementwise: bool = True
    _hop_site_size = 1

    def forward(self, field: Tensor) -> Tensor:
        """The activity `g(h)` at zero temperature."""
        raise NotImplementedError(f"{type(self).__name__} must implement forward(field)")

    def update(
        self, field: Tensor, state: Tensor, temperature: float, noise: Tensor | None
    ) -> Tensor:
        """The activity that replaces `state`. Above T = 0, `noise` is uniform on (0, 1)."""
        return self(field)

    def inverse(self, state: Tensor) -> Tensor:
        """The field `g⁻¹(V)` that causes an activity."""
        self._hop_require_alone(state)
        with trial(self):
            return numerical.inverse(self, state)

    def energy(self, state: Tensor) -> Tensor:
        """Each neuron's own energy `G(V) = ∫^V g⁻¹`."""
        if self.discrete:
            raise NotImplementedError(
                f"{type(self).__name__} has no energy; implement energy(state) = ∫ g⁻¹"
            )
        self._hop_require_alone(state)
        with trial(self):
            return numerical.integral_of_inverse(self, state)

    def confine(self, state: Tensor) -> Tensor:
        """The nearest activity within the range of `forward`."""
        return state

    def relaxed(self, field: Tensor, temperature: float) -> Tensor:
        """A smooth stand-in for `update`, whose slope the straight-through gradient uses."""
        return field if self.discrete else self(field)

    @property
    def smooth(self) -> bool:
        """Whether every neuron is graded, so that the dynamics can be differentiated."""
        return not self.discrete

    @property
    def thermal(self) -> bool:
        """Whether `update` follows the temperature."""
        return type(self).update is not Neurons.update

    def check_size(self, size: int) -> None:
        """Raise if these neurons cannot make up a network of `size`."""

    def rules(self) -> UpdateRules:
        """The neurons as the kernels take them."""
        return UpdateRules((self.update,), None, None, self.discrete, False)

    def _hop_is_plain(self) -> bool:
        """Whether the numbers in `rules()` say all about these neurons."""
        return False

    def _hop_has_categories(self) -> bool:
        """Whether a field of −∞ rules out a state of some site."""
        return False

    def _hop_with_finite_masks(self, field: Tensor) -> Tensor:
        """`field`, with a large negative number for each −∞ that rules out a state."""
        return field

    def _hop_log_prob(self, field: Tensor, state: Tensor, temperature: float | Tensor) -> Tensor:
        """Each neuron's share of `ln P(state | field)`. It is NaN where `state` is no activity."""
        raise NotImplementedError

    def _hop_moves_in_sites(self, like: Tensor | None) -> bool:
        """Whether each site can update alone. With a state `like`, user code is tried out."""
        return self.elementwise and (like is None or not numerical.responds_in_groups(self, like))

    def _hop_require_alone(self, like: Tensor) -> None:
        if not self._hop_moves_in_sites(like):
            raise ValueError(
                f"{type(self).__name__} neurons respond in groups, so they have no numerical "
                "inverse or energy; implement inverse() and energy(), or run them under "
                "Synchronous or Continuous(form='rate')"
            )


class Tabulated(Neurons, fast_path=True):
    """Neurons that the compiled kernels know, unless a subclass has changed their response."""

    _hop_bypassed = ("forward", "update")

    def _hop_is_plain(self) -> bool:
        # The operator of a compiled graph rebuilds the neurons, and would lose any override.
        return self._hop_overrides_nothing

    @property
    def _response(self) -> Response:
        raise NotImplementedError

    def forward(self, field: Tensor) -> Tensor:
        return self._response.update(
            field, torch.zeros_like(field) if self.discrete else field, 0.0, None
        )

    def update(
        self, field: Tensor, state: Tensor, temperature: float, noise: Tensor | None
    ) -> Tensor:
        if self._hop_overrides("forward"):
            return self(field)
        return self._response.update(field, state, temperature, noise)

    @property
    def thermal(self) -> bool:
        return self._hop_overrides("update") or (
            self.discrete and not self._hop_overrides("forward")
        )

    def rules(self) -> UpdateRules:
        response = self._response
        responses = (
            None if self._hop_overrides("forward") or self._hop_overrides("update") else (response,)
        )
        random, sizes = response.random_ties, (self._hop_site_size,)
        update = self.update if responses is None else response.update
        return UpdateRules((update,), responses, None, self.discrete, random, sizes)

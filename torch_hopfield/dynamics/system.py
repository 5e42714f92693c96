from collections.abc import Sequence

import torch
from torch import Tensor

from ..kernels.portable.whole import narrowed, noise_like, stays
from ..neurons import Neurons
from ..plan.hidden import HiddenTerm
from ..plan.terms import Term, total_field
from .descent import Descent


class System:
    """Couplings, neurons and input, bound together for one run on flat states `(B, N)`.

    Attributes:
        neurons: The network's neurons.
        drive: Bias plus external input, `(B, N)` or `(1, N)`, or None.
        clamp: The mask of held neurons, in the same shapes, or None.
        differentiable: Whether autograd has to see every step.
        lenient: Whether NaN and infinity in the input pass through their sample.
    """

    def __init__(
        self,
        terms: list[Term],
        neurons: Neurons,
        drive: Tensor | None,
        clamp: Tensor | None = None,
        generator: torch.Generator | None = None,
        tau: float = 1.0,
        tol: float = 0.0,
    ) -> None:
        self.neurons, self.drive, self.clamp, self.generator = neurons, drive, clamp, generator
        self.rules = neurons.rules()
        self.tau, self.tol = tau, 0.0 if neurons.discrete else tol
        self.differentiable = self.lenient = False
        levels = neurons.levels
        terms = self._summable(terms)
        self.terms = [term.between(*levels) for term in terms] if len(levels) == 2 else terms
        self._narrowed: list[Term] | None = None
        self.decider: Descent | None = None

    def field(self, state: Tensor) -> Tensor:
        """`W s + bias + external`."""
        if self._narrowed is None:
            self._narrowed = narrowed(self.terms, self.rules, state)
        return total_field(self._narrowed, state, self.drive, exact=not self.neurons.smooth)

    def respond(self, state: Tensor, temperature: float = 0.0) -> Tensor:
        """The activity that each neuron would take if it alone were updated now."""
        field = self._settled(self.field(state))
        noise = self.uniform(state) if temperature > 0 or self.rules.random else None
        # Adding zero times the field lets an overflow show as NaN, which the loop reports.
        return self.neurons.update(field, state, temperature, noise) + 0 * field.detach()

    def hold(self, new: Tensor, old: Tensor) -> Tensor:
        """`new`, with the clamped neurons as in `old`."""
        return new if self.clamp is None else torch.where(self.clamp, old, new)

    def is_fixed_point(self, state: Tensor, field: Tensor | None = None) -> Tensor:
        """Whether no free neuron would move at zero temperature: `(B,)`."""
        field = self._settled((self.field(state) if field is None else field).detach())
        kept = stays(
            self.neurons.update if self.decider is None else self.decider.aim,
            field,
            state.detach(),
            self.tol,
            self.rules.random,
        )
        return (kept if self.clamp is None else kept | self.clamp).all(-1)

    def uniform(self, like: Tensor) -> Tensor:
        """Noise on [0, 1) from the run's generator."""
        return noise_like(like, self.generator, normal=False)

    def normal(self, like: Tensor) -> Tensor:
        """Standard normal noise from the run's generator."""
        return noise_like(like, self.generator, normal=True)

    def move_singly(self) -> None:
        """Declare that coupled neurons never move together, so the energy must never rise."""
        hidden = [term for term in self.terms if isinstance(term, HiddenTerm)]
        if hidden and len(self.neurons.levels) != 2:
            self.decider = Descent(hidden, self.neurons)

    def with_terms(self, terms: list[Term]) -> "System":
        """The same neurons and input under other couplings."""
        return System(
            terms, self.neurons, self.drive, self.clamp, self.generator, self.tau, self.tol
        )

    def lowered_terms(self) -> list[Term]:
        """The terms as matrices, where they have that form."""
        lowered = [term.lowered() for term in self.terms]
        pairs = zip(lowered, self.terms, strict=True)
        return [new if new is old else self._summable([new])[0] for new, old in pairs]

    def _summable(self, terms: Sequence[Term]) -> list[Term]:
        levels = self.neurons.levels
        reach = 2 * max(abs(level) for level in levels) if levels else None
        return [term if reach is None else term.summable(reach) for term in terms]

    def _settled(self, field: Tensor) -> Tensor:
        return field if self.tau == 1 else self.tau * field

from collections.abc import Sequence

from torch import Tensor, nn

from ..couplings import Transformation
from ..run.plan import Plan
from ..run.terms import FunctionTerm, Term
from ..run.update_orders import Switching, UpdateOrder
from .synchronous import Synchronous


class Odometer(Synchronous):
    """Synchronous steps for couplings whose last term is a transformation, with further ones.

    That term acts in every step. Whenever it has come full circle, the first of `wheels` acts after
    it, and so on, as the digits of an odometer turn. A state then passes through every product.

    Args:
        settings: The temperature, the length and the other settings to take over.
        first: The length of the orbit of the couplings' own transformation.
        wheels: The further transformations.
    """

    def __init__(self, settings: Synchronous, first: int, wheels: Sequence[Transformation]) -> None:
        super().__init__(
            temperature=settings.temperature,
            max_steps=settings.max_steps,
            tol=settings.tol,
            stop_early=settings.stop_early,
            backend=settings.backend,
        )
        self.wheels = nn.ModuleList(wheels)
        self.lengths = [first, *(wheel.orbit_length() for wheel in wheels)]

    def _hop_lower(self, plan: Plan, state: Tensor) -> tuple[Sequence[Term], UpdateOrder]:
        *others, own = plan.terms
        wheels = [wheel.terms(state.dtype)[0] for wheel in self.wheels]  # type: ignore[operator]
        # Plan k applies the first k wheels after the couplings' own transformation.
        plans = [
            plan.with_terms([*others, _followed(own, wheels[:count])]) if count else plan
            for count in range(len(self.lengths))
        ]

        def turning(step: int) -> int:
            number, count = step + 1, 0
            while count < len(wheels) and number % self.lengths[count] == 0:
                number, count = number // self.lengths[count], count + 1
            return count

        # A state that the first transformation leaves unchanged may still move under the others.
        return plans[-1].terms, Switching([each.terms for each in plans], turning)


def _followed(first: Term, others: Sequence[Term]) -> Term:
    def product(state: Tensor) -> Tensor:
        for term in (first, *others):
            state = term.product(state)
        return state

    return FunctionTerm(product).scaled(first.scale)

"""The one description of a run."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._support.tensors import integer_bound_of
from .._support.tracing import has_values
from .carry import Carry, Report
from .descent import Descent
from .hidden import HiddenTerm
from .responses import Update
from .rules import Population
from .schedules import Grouped, Integrator, Schedule, Simultaneous, Sweep, TemperatureSchedule
from .terms import SparseTerm, Term, total_field


class System:
    """Couplings, neurons, input and schedule, bound together for one run on flat states `(B, N)`.

    Attributes:
        neurons: The network's neurons.
        drive: The bias and all input of the present step, `(B, N)` or `(1, N)`, or None.
        clamp: The mask of held neurons, in the same shapes, or None.
        step_number: The number of the present step. It counts from 0, and on through `carry=`.
        carried: What `Dynamics.start` gave, as the steps so far have left it.
        differentiable: Whether autograd has to see every step.
        lenient: Whether NaN and infinity in the input pass through their sample.
    """

    schedule: Schedule = Simultaneous()
    heat: TemperatureSchedule = TemperatureSchedule((0.0,), 0)
    stop_early: bool = True
    backend: str = "auto"
    inputs: Tensor | None = None
    past: Sequence[Term] = ()
    carry: Carry | None = None
    swaps: Any = None
    every: int = 1
    seed: int | None = None
    step_number: int = 0
    differentiable: bool = False
    lenient: bool = False
    decider: Descent | None = None

    def __init__(
        self,
        terms: list[Term],
        neurons: Population,
        drive: Tensor | None,
        clamp: Tensor | None = None,
        generator: torch.Generator | None = None,
        tau: float = 1.0,
        tol: float = 0.0,
    ) -> None:
        self.neurons, self.drive, self.clamp, self.generator = neurons, drive, clamp, generator
        self.rules, self.tau, self.tol = neurons.rules(), tau, 0.0 if neurons.discrete else tol
        self.carried_tol = tol
        self.terms, self.report = self._effective_terms(terms), Report()
        self.carried: dict[str, Tensor] = {}
        self._summed: tuple[list[Term], list[Term]] | None = None

    def field(self, state: Tensor) -> Tensor:
        """`W s + bias + input`."""
        if self._summed is None or self._summed[0] is not self.terms:
            self._summed = self.terms, self.narrowed_terms(state)
        return total_field(self._summed[1], state, self.drive, exact=not self.neurons.smooth)

    def respond(self, state: Tensor, temperature: float | Tensor = 0.0) -> Tensor:
        """The activity that each neuron would take if it alone were updated now."""
        field = self.settled(self.field(state))
        noise = self.uniform(state) if self.draws_at(temperature) else None
        new = self.decide(self.neurons.update, field, state, temperature, noise)
        # Adding zero times the field lets an overflow show as NaN, which the loop reports.
        return new + 0 * field.detach()

    def hold(self, new: Tensor, old: Tensor) -> Tensor:
        """`new`, with the clamped neurons as in `old`."""
        return new if self.clamp is None else torch.where(self.clamp, old, new)

    def is_fixed_point(self, state: Tensor, field: Tensor | None = None) -> Tensor:
        """Whether no free neuron would move at zero temperature, however a coin falls: `(B,)`."""
        field = self.settled((self.field(state) if field is None else field).detach())
        update = self.neurons.update if self.decider is None else self.decider.aim
        state, kept, tol = state.detach(), field.isfinite(), self.tol
        for coin in (0.25, 0.75) if self.rules.random else (0.25,):
            new = update(field, state, 0.0, field.new_full((), coin).expand_as(field))
            near = (new - state).abs() <= tol * state.abs().clamp(min=1) if tol else new == state
            kept = kept & near
        return (kept if self.clamp is None else kept | self.clamp).all(-1)

    def uniform(self, like: Tensor) -> Tensor:
        """Noise on [0, 1) from the run's generator."""
        return torch.rand_like(like) if self.generator is None else self._drawn(torch.rand, like)

    def normal(self, like: Tensor) -> Tensor:
        """Standard normal noise from the run's generator."""
        return torch.randn_like(like) if self.generator is None else self._drawn(torch.randn, like)

    def move_singly(self) -> None:
        """Declare that coupled neurons never move together, so the energy must never rise."""
        hidden = [term for term in self.terms if isinstance(term, HiddenTerm) and not term.lags]
        if hidden and len(self.neurons.levels) != 2:
            self.decider = Descent(hidden, self.neurons)

    def with_terms(self, terms: list[Term]) -> Self:
        """The same neurons and input under other couplings."""
        return self.but(terms=self._effective_terms(terms), decider=None)

    def but(self, **changes: Any) -> Self:
        """A copy with other attributes. It shares the `report`."""
        other = object.__new__(type(self))
        if torch.compiler.is_dynamo_compiling():
            for name, value in (*vars(self).items(), *changes.items()):
                setattr(other, name, value)
        else:
            other.__dict__ = vars(self) | changes
        return other

    def in_the_present(self, cue: Tensor) -> Self:
        """A copy in which the terms that read the past have moved from `terms` to `past`."""
        past, terms = [t for t in self.terms if t.lags], [t for t in self.terms if not t.lags]
        if not terms:
            nowhere = cue.new_zeros(0, dtype=torch.long)
            terms = [SparseTerm(nowhere, nowhere, cue.new_zeros(0))]
        return self.but(terms=terms, past=past)

    def lowered_terms(self) -> list[Term]:
        """The terms as matrices, where they have that form."""
        pairs = ((term, term.lowered()) for term in self.terms)
        return [old if new is old else self._effective_terms([new])[0] for old, new in pairs]

    def narrowed_terms(self, cue: Tensor) -> list[Term]:
        """The terms, each marked with whether single precision sums this run's states exactly.

        On an accelerator the cue is not inspected, since that would wait for the device. If it has
        values other than the neurons' levels, the first step may then round.
        """
        max_activity, readable = self.rules.max_activity, has_values(cue)
        if max_activity < math.inf and cue.is_cpu and readable:
            max_activity = max(max_activity, integer_bound_of(cue))
        return [
            t.narrowed(max_activity) if readable or t.bound is not None else t for t in self.terms
        ]

    def prepare(self, cue: Tensor) -> list[Term]:
        """Do once the conversions that `field` would repeat in every step."""
        exact = not self.neurons.smooth
        self._summed = self.terms, [t.prepared(cue, exact) for t in self.narrowed_terms(cue)]
        return self._summed[1]

    def settled(self, field: Tensor) -> Tensor:
        """The potential `τh` in which a constant field ends."""
        return field if self.tau == 1 else self.tau * field

    def draws_at(self, temperature: float | Tensor) -> bool:
        """Whether an update at this temperature needs noise."""
        return isinstance(temperature, Tensor) or temperature > 0 or self.rules.random

    def decide(
        self, update: Update, field: Tensor, state: Tensor, temperature: Any, noise: Tensor | None
    ) -> Tensor:
        """Call `update`. Only the built-in ones take a tensor of temperatures all at once."""
        if not isinstance(temperature, Tensor) or (self.rules.responses and not self.decider):
            return update(field, state, temperature, noise)
        new = state
        for each in set(temperature.flatten().tolist()):
            new = torch.where(temperature == each, update(field, state, each, noise), new)
        return new

    @property
    def first_stop(self) -> int:
        """The first step after which a sample may stop, counted from 0."""
        cold = self.heat.first_zero
        return cold if self.stop_early else max(cold, self.heat.steps - 1)

    @property
    def driven(self) -> bool:
        """Whether the drive changes from step to step."""
        return self.inputs is not None or len(self.past) > 0

    @property
    def noisy(self) -> bool:
        return self.heat.first_zero > 0 or self.rules.random

    @property
    def finds_cycles(self) -> bool:
        """Whether a cold step depends on the state alone, so that a return is a two-cycle."""
        return isinstance(self.schedule, Simultaneous) and not (self.driven or self.rules.random)

    @property
    def no_change_is_fixed_point(self) -> bool:
        """Whether a step without a change is itself proof of a fixed point."""
        schedule = self.schedule
        visits_all = isinstance(schedule, Simultaneous | Grouped) or (
            isinstance(schedule, Sweep) and schedule.order in ("random", "sequential")
        )
        return visits_all and self.rules.discrete and not self.rules.random

    @property
    def quiet_step_proves(self) -> bool:
        return self.no_change_is_fixed_point

    @property
    def integrates(self) -> bool:
        return isinstance(self.schedule, Integrator)

    def first_potential(self, cue: Tensor) -> Tensor:
        """The potential behind `cue`: the carried one, unless the state has been changed since."""
        potential = self.neurons.inverse(cue)
        if self.carry is None:
            return potential
        return torch.where(cue == self.carry.state, self.carry.tensors["potential"], potential)

    def _effective_terms(self, terms: Sequence[Term]) -> list[Term]:
        if not (levels := self.neurons.levels):
            return list(terms)
        max_activity = 2 * max(map(abs, levels))
        summable = [term.summable(max_activity) for term in terms]
        return [t.between(*levels) if len(levels) == 2 and not t.lags else t for t in summable]

    def _drawn(self, draw: Any, like: Tensor) -> Tensor:
        source: Any = self.generator
        noise = draw(like.shape, generator=source, dtype=like.dtype, device=source.device)
        return noise.to(like.device)

"""The one description of a run."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from .._support.tensors import integer_bound_of
from .._support.tracing import has_values
from .carry import Carry
from .descent import Descent
from .neuron_updates import Population, UpdateRules, for_each_temperature
from .responses import MAX_BETA, Update
from .stopping import is_near, relative_change
from .temperatures import TemperatureSchedule
from .terms import SparseTerm, Term, total_field
from .update_orders import Grouped, Integrator, Simultaneous, Sweep, UpdateOrder

Callback = Callable[[Tensor], Any]
Value = TypeVar("Value")


class Plan(NamedTuple):
    """All that an engine needs for one run on flat states `(B, N)`. Nothing changes it.

    The network makes it with `plan_for`, and the dynamics add their update order.

    Attributes:
        terms: The summands of the field.
        neurons: The network's neurons.
        rules: Their update rules, one by one.
        drive: The bias plus the constant input, `(B, N)` or `(1, N)`.
        clamp: The mask of held neurons, in the same shapes.
        generator: The source of randomness, or None for torch's global one.
        tau: The time constant of `Continuous`.
        tol: The relative change below which a neuron is at rest. It is 0 for discrete neurons.
        carried_tol: The same for the tensors that a run carries beside the state.
        descent: How single neurons move under `FastNeurons`, where the field alone cannot tell.
        past: The terms that read delayed or filtered states.
        inputs: What each step adds to the drive, `(steps, B, N)` or `(steps, 1, N)`.
        lengths: The steps that each sample takes, `(B,)`. Later inputs repeat its last one.
        update_order: Which neurons move when.
        temperatures: The number of steps, and their temperatures.
        call_temperature: The `temperature=` of the call, which overrides that of any dynamics.
        stop_early: Whether a sample stops once it has converged.
        backend: The engines that the user allows.
        seed: Of the visiting orders, and of the noise of discrete neurons.
        carry: What an earlier run left.
        first_step: The number of the first step, which counts on through a carry.
        carried: The first values of the tensors that a user's `step` keeps.
        swaps: The exchanges of parallel tempering.
        callback: Called with the state after each `every` steps.
        every: The steps between two calls of the callback.
        gradient: How the run is differentiated, or None.
        differentiable: Whether autograd has to see every step.
        lenient: Whether NaN and infinity in the input pass through their sample.
        keeps_previous: Whether the result needs the state before the last update.
        states_only: Whether the caller reads nothing but the final states.
        unchecked: Whether it also does without a check for divergence, and takes any noise.
        cache: Shared by all calls of the same structure, for the engines to keep what follows from
            it. Only eager runs of built-in parts have one.
    """

    terms: Sequence[Term]
    neurons: Population
    rules: UpdateRules
    drive: Tensor | None = None
    clamp: Tensor | None = None
    generator: torch.Generator | None = None
    tau: float = 1.0
    tol: float = 0.0
    carried_tol: float = 0.0
    descent: Descent | None = None
    past: Sequence[Term] = ()
    inputs: Tensor | None = None
    lengths: Tensor | None = None
    update_order: UpdateOrder = Simultaneous()
    temperatures: TemperatureSchedule = TemperatureSchedule((0.0,), 0)
    call_temperature: Any = None
    stop_early: bool = True
    backend: str = "auto"
    seed: int | None = None
    carry: Carry | None = None
    first_step: int = 0
    carried: dict[str, Tensor] | None = None
    swaps: Any = None
    callback: Callback | None = None
    every: int = 1
    gradient: str | None = None
    differentiable: bool = False
    lenient: bool = False
    keeps_previous: bool = False
    states_only: bool = False
    unchecked: bool = False
    cache: dict[Any, Any] | None = None

    def replace(self, **changes: Any) -> "Plan":
        """`_replace`, in a form that `torch.compile` can trace."""
        if torch.compiler.is_dynamo_compiling():
            values: list[Any] = [changes.get(name, self[at]) for name, at in _PLACES.items()]
            return Plan(*values)
        values = list(self)
        for name in changes:
            values[_PLACES[name]] = changes[name]
        return tuple.__new__(Plan, values)

    def with_terms(self, terms: Sequence[Term]) -> "Plan":
        """The same neurons and input under other couplings."""
        return self.replace(terms=_effective_terms(terms, self.neurons), descent=None)

    def with_past_split_off(self, cue: Tensor) -> "Plan":
        """The plan with its delayed and filtered terms moved from `terms` to `past`."""
        past = [term for term in self.terms if term.lags]
        if not past:
            return self
        terms = [term for term in self.terms if not term.lags]
        if not terms:
            nowhere = cue.new_zeros(0, dtype=torch.long)
            terms = [SparseTerm(nowhere, nowhere, cue.new_zeros(0))]
        return self.replace(terms=terms, past=past)

    def with_plain_numbers(self) -> "Plan":
        """The plan with trained gains and temperatures read out, as the kernels take them."""
        plan, responses = self, self.rules.responses or ()
        if not self.rules.discrete and any(isinstance(each.gain, Tensor) for each in responses):
            responses = tuple(
                r._replace(gain=float(torch.as_tensor(r.gain).detach())) for r in responses
            )
            plan = plan.replace(rules=self.rules._replace(responses=responses))
        if self.temperatures.trained is not None:
            plan = plan.replace(temperatures=self.temperatures.without_gradient())
        return plan

    def matrix_terms(self) -> list[Term]:
        """The terms as matrices, where they have that form."""
        pairs = [(term, term.lowered()) for term in self.terms]
        return [
            old if new is old else _effective_terms([new], self.neurons)[0] for old, new in pairs
        ]

    def narrowed_terms(self, cue: Tensor) -> list[Term]:
        """The terms, each marked with whether single precision sums this run's states exactly.

        On an accelerator the cue is not inspected, since that would wait for the device. If it has
        values other than the neurons' levels, the first step may then round.
        """
        largest, readable = self.rules.max_activity, has_values(cue)
        if largest < math.inf and cue.is_cpu and readable:
            largest = max(largest, integer_bound_of(cue))
        return [t.narrowed(largest) if readable or t.bound is not None else t for t in self.terms]

    def prepared_terms(self, cue: Tensor) -> list[Term]:
        """The terms, with the conversions done once that every step would repeat."""
        # An annealed run on an accelerator converts them only in its few last steps.
        exact = self.sums_exactly(cue) and (cue.is_cpu or max(self.temperatures.values) == 0)
        return [term.prepared(cue, exact) for term in self.narrowed_terms(cue)]

    def sums_exactly(self, cue: Tensor) -> bool:
        """Whether real weights are summed in double precision, so that all engines decide alike.

        Ties matter only at zero temperature. Above it, only the CPU's engines promise to agree.
        """
        return not self.neurons.smooth and (cue.is_cpu or self.temperatures.has_zero)

    def work(self, size: int) -> int:
        """The multiply-adds in one sample's field."""
        return sum(term.entries_for(size) for term in self.terms)

    def field(self, state: Tensor) -> Tensor:
        """`W s + drive`, once. An engine prepares the terms instead, and calls `total_field`."""
        return total_field(self.narrowed_terms(state), state, self.drive, self.sums_exactly(state))

    def user_modules(self) -> list[Any]:
        """The parts that run a user's code. A field that no step needs is a `trial` of them."""
        modules = [term.module for term in (*self.terms, *self.past) if term.module is not None]
        return [*modules, self.neurons] if self.rules.responses is None else modules

    def hold(self, new: Tensor, old: Tensor) -> Tensor:
        """`new`, with the clamped neurons as in `old`."""
        return new if self.clamp is None else torch.where(self.clamp, old, new)

    def is_fixed_point(self, state: Tensor, field: Tensor) -> Tensor:
        """Whether no free neuron would move at zero temperature, however a tie falls: `(B,)`."""
        state, field = state.detach(), self.steady_potential(field.detach())
        update = self.neurons.update if self.descent is None else self.descent.full_update
        kept, tol = field.abs() < math.inf, self.tol
        tosses = self.rules.random or self.rules.responses is None
        for noise in (0.25, 0.75) if self.rules.random else (0.25,):
            uniforms = field.new_full((), noise).expand_as(field) if tosses else None
            new = update(field, state, 0.0, uniforms)
            kept = kept & (is_near(new, state, tol) if tol else new == state)
        return (kept if self.clamp is None else kept | self.clamp).all(-1)

    def residual(self, state: Tensor, field: Tensor) -> Tensor:
        """How far the free neurons are from `g(τh)`, relative to their size: `(B,)`."""
        target = self.neurons.update(self.steady_potential(field), state, 0.0, None)
        return relative_change(self.hold(target, state), state)

    def steady_potential(self, field: Tensor) -> Tensor:
        """The potential `τh` in which a constant field ends."""
        return field if self.tau == 1 else self.tau * field

    def first_potential(self, cue: Tensor) -> Tensor:
        """The potential behind `cue`: the carried one, unless the state has been changed since."""
        potential, carry = self.neurons.inverse(cue), self.carry
        if carry is None:
            return potential
        carried, same = carry.tensors["potential"], carry.matches(cue)
        if cue.requires_grad:
            # The potential follows any change of the state, so it has a derivative by that change.
            # A state that hides its potential, as a silent ReLU does, has none.
            change = potential - self.neurons.inverse(carry.state)
            shown = torch.isclose(potential.detach(), carried.detach(), rtol=0.1, atol=1e-3)
            carried = carried + torch.where(shown, change - change.detach(), 0)
        return torch.where(same, carried, potential)

    def needs_noise(self, temperature: float | Tensor) -> bool:
        """Whether an update at this temperature draws random numbers."""
        return isinstance(temperature, Tensor) or temperature > 0 or self.rules.random

    def decide(
        self,
        update: Update,
        field: Tensor,
        state: Tensor,
        temperature: Any,
        noise: Tensor | None,
        group: int | None = None,
    ) -> Tensor:
        """Call `update`, for all neurons or for some of one `group`."""
        given, held = field, temperature
        if self.stepwise:
            given, state = field.detach(), state.detach()
            held = temperature.detach() if isinstance(temperature, Tensor) else temperature
        # Only the built-in updates take a tensor of temperatures all at once.
        if not isinstance(held, Tensor) or (self.rules.responses and not self.descent):
            new = update(given, state, held, noise)
        else:
            new = for_each_temperature(lambda each: update(given, state, each, noise), held)
        return self.with_slope(new, field, temperature, group) if self.stepwise else new

    def with_slope(
        self, new: Tensor, field: Tensor, temperature: Any, group: int | None = None
    ) -> Tensor:
        """`new`, unchanged in value, with the gradient of the smooth stand-in for its update."""
        relaxed = self.relaxed(field, temperature, group)
        return new.detach() + (relaxed - relaxed.detach())

    def relaxed(self, field: Tensor, temperature: Any, group: int | None = None) -> Tensor:
        neurons: Any = self.neurons
        if group is not None and self.rules.groups is not None:
            neurons = neurons.kinds[group]
        given = self.temperatures
        if not isinstance(temperature, Tensor) or (given.trained is not None and not given.unread):
            return neurons.relaxed(field, temperature)
        if not neurons._hop_is_plain():
            return for_each_temperature(lambda each: neurons.relaxed(field, each), temperature)
        thermal = temperature.to(field.dtype).clamp(min=1 / MAX_BETA)
        if given.samples is not None and not given.has_zero:
            return neurons.relaxed(field, thermal)
        hot = temperature > 0
        return neurons.relaxed(field, thermal.where(hot, 1)).where(hot, neurons.relaxed(field, 0.0))

    @property
    def stepwise(self) -> bool:
        """Whether each discrete update has the gradient of its smooth stand-in."""
        return self.gradient == "stepwise"

    @property
    def first_stop(self) -> int:
        """The first step after which a sample may stop, counted from 0."""
        first = self.temperatures.first_zero
        return first if self.stop_early else max(first, self.temperatures.steps - 1)

    @property
    def driven(self) -> bool:
        """Whether the drive changes from step to step."""
        return self.inputs is not None or len(self.past) > 0

    @property
    def noisy(self) -> bool:
        return self.temperatures.first_zero > 0 or self.rules.random

    @property
    def integrates(self) -> bool:
        return isinstance(self.update_order, Integrator)

    @property
    def finds_cycles(self) -> bool:
        """Whether a step at T = 0 depends on the state alone, so that a return is a two-cycle."""
        return isinstance(self.update_order, Simultaneous) and not (
            self.driven or self.rules.random
        )

    @property
    def no_change_is_fixed_point(self) -> bool:
        """Whether a step in which no neuron moves proves a fixed point."""
        update_order = self.update_order
        visits_all = isinstance(update_order, Simultaneous | Grouped) or (
            isinstance(update_order, Sweep) and update_order.order in ("random", "sequential")
        )
        return visits_all and self.rules.discrete and not self.rules.random


_PLACES = {name: place for place, name in enumerate(Plan._fields)}


def per_structure(function: Callable[[Plan, Any], Value]) -> Callable[[Plan, Any], Value]:
    """Cache what `function` derives from the structure, never the values, of a plan and a cue."""

    def cached(plan: Plan, cue: Any) -> Value:
        if plan.cache is None:
            return function(plan, cue)
        if function not in plan.cache:
            plan.cache[function] = function(plan, cue)
        return plan.cache[function]

    return cached


def plan_for(
    terms: Sequence[Term],
    neurons: Population,
    tol: float = 0.0,
    one_at_a_time: bool = False,
    rules: UpdateRules | None = None,
    **fields: Any,
) -> Plan:
    """A plan with the `fields` given, and those that follow from the terms and the neurons.

    `one_at_a_time` says that coupled neurons never move together, so the energy must never rise.
    """
    terms = _effective_terms(terms, neurons)
    # Up to torch 2.11, the compiler cannot take these defaults from the class.
    fields.setdefault("update_order", Simultaneous())
    fields.setdefault("temperatures", TemperatureSchedule((0.0,), 0))
    return Plan(
        terms,
        neurons,
        rules or neurons.rules(),
        tol=0.0 if neurons.discrete else tol,
        carried_tol=tol,
        descent=descent_for(terms, neurons) if one_at_a_time else None,
        **fields,
    )


def descent_for(terms: Sequence[Term], neurons: Population) -> Descent | None:
    hidden: Any = [term for term in terms if term.kind == "hidden" and not term.lags]
    if hidden and neurons.rules().has_sites:
        raise ValueError(
            f"FastNeurons couple the neurons within a site of {neurons}, so one site at a time "
            "would not follow the energy; use Synchronous or Continuous dynamics"
        )
    return Descent(hidden, neurons) if hidden and len(neurons.levels) != 2 else None


def _effective_terms(terms: Sequence[Term], neurons: Population) -> list[Term]:
    """The terms as they act on these neurons."""
    if not (levels := neurons.levels):
        return list(terms)
    largest, two = 2 * max(map(abs, levels)), len(levels) == 2
    return [
        term.summable(largest).between(*levels) if two and not term.lags else term.summable(largest)
        for term in terms
    ]

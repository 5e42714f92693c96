"""The members that `System` had when it described a run. Released programs may still use them."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import wraps
from types import SimpleNamespace
from typing import Any, Self

from torch import Tensor

from .plan import Plan, descent_for
from .terms import Term


def _field(name: str) -> Any:
    def read(system: "LegacyMembers") -> Any:
        return system._assigned.get(name, getattr(system._plan, name))

    return property(read, lambda system, value: system._assign(**{name: value}))


def _derived(name: str) -> Any:
    return property(lambda system: getattr(system._current_plan(), name))


def _method(function: Callable[..., Any]) -> Any:
    @wraps(function)
    def call(system: "LegacyMembers", *args: Any, **kwargs: Any) -> Any:
        return function(system._current_plan(), *args, **kwargs)

    return call


class LegacyMembers:
    """Each member reads the `Plan`, under its earlier name."""

    _plan: Plan
    # The plan's terms, once they have been prepared.
    _terms: Sequence[Term] | None
    # The fields of the plan that were assigned through the system. They override the plan's.
    _assigned: dict[str, Any]
    # The results of the built-in runs that a user's `run` has made. Copies share the list.
    _results: list[Any]

    backend = _field("backend")
    carried_tol = _field("carried_tol")
    carry = _field("carry")
    decider = _field("descent")
    every = _field("every")
    generator = _field("generator")
    heat = _field("temperatures")
    inputs = _field("inputs")
    past = _field("past")
    rules = _field("rules")
    schedule = _field("update_order")
    seed = _field("seed")
    stop_early = _field("stop_early")
    swaps = _field("swaps")
    tau = _field("tau")
    terms = _field("terms")
    tol = _field("tol")

    driven = _derived("driven")
    finds_cycles = _derived("finds_cycles")
    first_stop = _derived("first_stop")
    integrates = _derived("integrates")
    noisy = _derived("noisy")
    quiet_step_proves = _derived("no_change_is_fixed_point")

    decide = _method(Plan.decide)
    draws_at = _method(Plan.needs_noise)
    first_potential = _method(Plan.first_potential)
    lowered_terms = _method(Plan.matrix_terms)
    narrowed_terms = _method(Plan.narrowed_terms)
    prepare = _method(Plan.prepared_terms)
    settled = _method(Plan.steady_potential)

    @property
    def report(self) -> Any:
        return self._results[-1] if self._results else SimpleNamespace(engine=None, carry=None)

    def but(self, **changes: Any) -> Self:
        other = copy(self)
        for name, value in changes.items():
            setattr(other, name, value)
        return other

    def with_terms(self, terms: Any) -> Self:
        return self.but(terms=self._current_plan().with_terms(terms).terms, decider=None)

    def in_the_present(self, cue: Tensor) -> Self:
        plan = self._current_plan().with_past_split_off(cue)
        return self.but(terms=plan.terms, past=plan.past)

    def move_singly(self) -> None:
        self.decider = descent_for(self.terms, self._current_plan().neurons)

    def _assign(self, **fields: Any) -> None:
        self._assigned, self._terms = {**self._assigned, **fields}, None

    def _current_plan(self, **changes: Any) -> Plan:
        raise NotImplementedError

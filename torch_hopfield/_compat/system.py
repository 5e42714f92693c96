"""Members of `System` and `Dynamics` that describe a run, which is now the job of a `Plan`."""

from collections.abc import Callable
from copy import copy
from functools import wraps
from typing import Any

from torch import Tensor

from ..dynamics import Dynamics
from ..run import neuron_updates as rules
from ..run import temperatures as schedules
from ..run.plan import Plan, descent_for
from ..run.system import System, plan_of

# From the old name of each member to the plan's.
_FIELDS = {"heat": "temperatures", "decider": "descent", "schedule": "update_order"} | {
    name: name
    for name in (
        *("backend", "carried_tol", "carry", "every", "generator", "inputs", "past", "rules"),
        *("seed", "stop_early", "swaps", "tau", "terms", "tol"),
    )
}
_PROPERTIES = {"quiet_step_proves": "no_change_is_fixed_point"} | {
    name: name for name in ("driven", "finds_cycles", "first_stop", "integrates", "noisy")
}
_METHODS = {
    "decide": "decide",
    "draws_at": "needs_noise",
    "first_potential": "first_potential",
    "lowered_terms": "matrix_terms",
    "narrowed_terms": "narrowed_terms",
    "prepare": "prepared_terms",
    "settled": "steady_potential",
}


def _field(name: str) -> property:
    def assign(system: System, value: Any) -> None:
        system._plan, system._terms = system._plan.replace(**{name: value}), None
        if name in ("temperatures", "stop_early"):
            system._pinned = (*system._pinned, name)

    return property(lambda system: getattr(system._plan, name), assign)


def _method(name: str) -> Callable[..., Any]:
    @wraps(getattr(Plan, name))
    def call(system: System, *args: Any, **kwargs: Any) -> Any:
        return getattr(plan_of(system), name)(*args, **kwargs)

    return call


def _with_plan(system: System, plan: Plan) -> System:
    other = copy(system)
    other._plan, other._terms = plan, None
    return other


def but(self: System, **changes: Any) -> System:
    other = copy(self)
    for name, value in changes.items():
        setattr(other, name, value)
    return other


def with_terms(self: System, terms: Any) -> System:
    return _with_plan(self, self._plan.with_terms(terms))


def in_the_present(self: System, cue: Tensor) -> System:
    return _with_plan(self, self._plan.with_past_split_off(cue))


def move_singly(self: System) -> None:
    self._plan = self._plan.replace(descent=descent_for(self._plan.terms, self.neurons))


def heat(self: Dynamics) -> schedules.TemperatureSchedule:
    return self._temperature_schedule()


def install() -> None:
    schedule, update_rules = schedules.TemperatureSchedule, rules.UpdateRules
    members: dict[Any, dict[str, Any]] = {
        System: {
            **{old: _field(new) for old, new in (_FIELDS | _PROPERTIES).items()},
            **{old: _method(new) for old, new in _METHODS.items()},
            **{each.__name__: each for each in (but, with_terms, in_the_present, move_singly)},
            "report": _alias("_report"),
        },
        Dynamics: {"heat": heat},
        schedule: {
            "temperatures": _alias("values"),
            "first_cold": _alias("first_zero"),
            "coolness": schedule.sample_betas,
        },
        update_rules: {"reach": _alias("max_activity")},
    }
    for owner, named in members.items():
        for name, member in named.items():
            setattr(owner, name, member)


def _alias(name: str) -> property:
    return property(lambda own: getattr(own, name), lambda own, value: setattr(own, name, value))

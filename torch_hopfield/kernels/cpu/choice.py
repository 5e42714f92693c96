"""Which CPU kernel runs a plan."""

from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from ...plan.run import Plan
from ...plan.schedules import Grouped, Integrator
from ...plan.terms import DenseTerm, FunctionTerm, LowRankTerm, SparseTerm, Term
from ..loop import Engine
from .engine import LEAST_FOR_LANES, NumbaEngine
from .orders import colour_greedily, fill_orders
from .step_engine import NumbaStepEngine
from .strip_engines import GroupEngine, IntegerStepEngine

__all__ = ["colour_greedily", "fill_orders", "stepping_engine", "sweeping_engine"]

# `steps.advance` takes as long for one sample as for 32. Below this many samples torch's matrix
# products are faster, unless a step is so small that the overhead of calling torch dominates.
LEAST_FOR_STEPS = 16
SMALL_STEP = 1 << 16
# Larger networks outgrow the processor's caches, and torch's matrix products handle that better.
MOST_NEURONS = 1 << 16
MOST_WEIGHTS = 1 << 22


def sweeping_engine(plan: Plan, state: Tensor, seed: int) -> Engine:
    sparse = len(plan.terms) == 1 and isinstance(plan.terms[0], SparseTerm)
    if isinstance(plan.schedule, Grouped) and sparse and _levels(plan) == 2:
        engine = GroupEngine(plan, state, seed)
        if engine.suitable and (engine.mostly_regular or len(state) < LEAST_FOR_LANES):
            return engine
    return NumbaEngine(plan, state, seed)


def stepping_engine(plan: Plan, state: Tensor, seed: Callable[[], int]) -> Engine | None:
    """A compiled engine for whole-state steps, where there is one that beats torch."""
    if isinstance(plan.schedule, Grouped):
        return sweeping_engine(plan, state, seed() if plan.noisy else 0)
    known = _levels(plan) is not None and (_levels(plan) == 2 or plan.heat.first_cold == 0)
    if not known or state.dtype != torch.float32:
        return None
    if isinstance(plan.schedule, Integrator) and plan.schedule.method != "euler":
        return None
    forms, sizes = zip(*map(_form_and_size, plan.terms), strict=True)
    if None in forms or len(set(forms)) < len(forms):
        return None
    if state.shape[1] > MOST_NEURONS or sum(sizes) > MOST_WEIGHTS:
        return None
    number = seed() if plan.noisy else 0
    if _levels(plan) == 2 and LowRankTerm in forms and DenseTerm not in forms:
        term = cast(LowRankTerm, plan.terms[forms.index(LowRankTerm)])
        if (engine := IntegerStepEngine(plan, state, number, term)).suitable:
            return engine
    if len(state) < LEAST_FOR_STEPS and not (plan.rules.discrete and sum(sizes) <= SMALL_STEP):
        return None
    return NumbaStepEngine(plan, state, number)


def _levels(plan: Plan) -> int | None:
    """How many levels the neurons have, if they are all alike and toss no coins at ties."""
    responses = plan.rules.responses or ()
    return len(responses[0].levels) if len(responses) == 1 and not plan.rules.random else None


def _form_and_size(term: Term) -> tuple[type | None, int]:
    if isinstance(term, DenseTerm):
        return DenseTerm, term.weight.numel()
    if isinstance(term, LowRankTerm):
        return LowRankTerm, 2 * term.pre.numel()
    if isinstance(term, SparseTerm):
        return SparseTerm, len(term.values)
    return (SparseTerm, term.entries) if isinstance(term, FunctionTerm) else (None, 0)

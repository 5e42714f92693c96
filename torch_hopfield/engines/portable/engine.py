"""The engine that accepts every run."""

from torch import Tensor

from ...run.loop import Engine
from ...run.plan import Plan
from ...run.update_orders import Sweep
from .recall import RecallEngine, is_recall
from .recurrence import RecurrenceEngine, is_recurrence
from .steps import StepEngine
from .sweeps import SweepEngine


def start(plan: Plan, cue: Tensor, watched: bool) -> Engine:
    """`watched` says whether a callback must see each state as it arises."""
    if not watched and is_recurrence(plan, cue):
        return RecurrenceEngine(plan, cue)
    if isinstance(plan.update_order, Sweep):
        return SweepEngine(plan, cue)
    return RecallEngine(plan, cue) if is_recall(plan, cue) else StepEngine(plan, cue)

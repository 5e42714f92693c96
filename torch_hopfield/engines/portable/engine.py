"""The engine that accepts every run."""

from torch import Tensor

from ...run.loop import Engine
from ...run.plan import Plan
from ...run.schedules import Sweep
from .recall import RecallEngine, is_recall
from .steps import StepEngine
from .sweeps import SweepEngine


def start(plan: Plan, cue: Tensor) -> Engine:
    if isinstance(plan.schedule, Sweep):
        return SweepEngine(plan, cue)
    return RecallEngine(plan, cue) if is_recall(plan, cue) else StepEngine(plan, cue)

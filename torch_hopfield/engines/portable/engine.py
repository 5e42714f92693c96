"""The engine that accepts every run."""

from torch import Tensor

from ...run.loop import Engine
from ...run.plan import Plan
from ...run.schedules import Sweep
from .steps import StepEngine
from .sweeps import SweepEngine


def start(plan: Plan, cue: Tensor) -> Engine:
    return (SweepEngine if isinstance(plan.schedule, Sweep) else StepEngine)(plan, cue)

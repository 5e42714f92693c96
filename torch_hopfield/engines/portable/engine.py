"""The engine that accepts every run."""

from torch import Tensor

from ...run.loop import Engine
from ...run.schedules import Sweep
from ...run.system import System
from .steps import StepEngine
from .sweeps import SweepEngine


def start(system: System, cue: Tensor) -> Engine:
    return (SweepEngine if isinstance(system.schedule, Sweep) else StepEngine)(system, cue)

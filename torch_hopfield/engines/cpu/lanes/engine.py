"""Prepares a batch for the lane kernel."""

from typing import Any

import numpy as np
from torch import Tensor

from ....run.loop import Span
from ....run.plan import Plan
from ...table import packer
from ..support.arrays import aligned_zeros
from ..support.decisions import compiled_rule
from ..support.host import Steps, clamp_of
from ..support.pool import run_in_threads
from ..support.sums import SumRequirements
from ..support.sweeping import HostSweepingEngine
from ..support.tiles import SamplesInLanes
from ..support.vectors import WIDTH
from . import kernel


class LaneEngine(HostSweepingEngine):
    def __init__(self, plan: Plan, cue: Tensor) -> None:
        self._layout = layout = SamplesInLanes(*cue.shape)
        super().__init__(plan, cue)
        term = plan.terms[0].lowered()
        self._operator = packer("lanes", term)(term, SumRequirements(plan, self.cue))
        self._rule, self._fresh = compiled_rule(plan.rules, self.cue.dtype, self.size), True
        sample_betas = plan.temperatures.sample_betas(len(cue))
        self._tiles = layout.tiles(clamp_of(plan, self.size), self.sample_keys(), sample_betas)
        self._batch = kernel.Batch(
            self.cue, self.values, self._status, self._steps, plan.no_change_is_fixed_point
        )

    def arranged(self, drives: np.ndarray) -> np.ndarray:
        return self._layout.drives(drives)

    def run(self, steps: Steps, span: Span) -> None:
        given = self._operator, self._rule, self._batch, self._tiles, steps, self.orders(span)
        fresh, self._fresh = self._fresh, False

        def task(*control: Any) -> None:
            scratch = aligned_zeros((self.size, WIDTH), self.cue.dtype)
            kernel.advance(*given, scratch, fresh, *control)

        run_in_threads(task, self._layout.count, self.work * max(1, len(steps.betas)))

"""What the CPU engines for sweeps share."""

import numpy as np
from torch import Tensor

from ...._support.tensors import as_array
from ....run.plan import Plan, per_structure
from ...orders import SweepingEngine
from . import graphs
from .host import HostEngine

# A visit costs as much as this many multiply-adds, beside those of its field.
VISIT_COST = 256


@per_structure
def _work_of(plan: Plan, cue: Tensor) -> int:
    """The multiply-adds in a sweep of the batch."""
    return cue.shape[0] * (VISIT_COST * cue.shape[1] + plan.work(cue.shape[1]))


class HostSweepingEngine(HostEngine, SweepingEngine):
    """`values` is the state. The kernel fills it from `cue` in its first call."""

    fill_orders = staticmethod(graphs.fill_orders)

    def __init__(self, plan: Plan, cue: Tensor) -> None:
        super().__init__(plan, cue)
        self.cue = as_array(cue)
        self.values = np.empty(self.cue.shape, self.cue.dtype)
        self.work = _work_of(plan, cue)
        self.start(cue, self.cue.dtype)

    @property
    def state(self) -> Tensor:  # type: ignore[override]
        return self.sent(self.values)

    def snapshot(self) -> Tensor:
        return self.sent(self.values.copy())

"""What the portable engines share."""

import numpy as np
import torch
from torch import Tensor

from ..._support.precision import widest_float
from ...run.loop import Engine
from ...run.plan import Plan
from ...run.schedules import TemperatureSchedule
from ...run.system import System


class PortableEngine(Engine):
    """`sample_temperatures` is `(B, 1)`, or None if all samples have the step's temperature."""

    plan: Plan
    system: System
    sample_temperatures: Tensor | None = None

    def set_temperatures(self, temperatures: np.ndarray | None) -> None:
        if temperatures is None:
            return
        schedule = TemperatureSchedule((1.0,), self.plan.temperatures.steps, temperatures)
        self.system._plan = self.plan = self.plan.replace(temperatures=schedule)
        given = torch.from_numpy(temperatures[:, None]).to(widest_float(self.state.device))
        self.sample_temperatures = given.to(self.state.device, non_blocking=True)

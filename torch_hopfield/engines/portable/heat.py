"""Temperatures that differ from sample to sample."""

import numpy as np
import torch
from torch import Tensor

from ..._support.precision import widest_float
from ...run.loop import Engine
from ...run.schedules import TemperatureSchedule
from ...run.system import System


class PortableEngine(Engine):
    """`sample_temperatures` is the temperature of each sample, `(B, 1)`, if they have their own."""

    system: System
    sample_temperatures: Tensor | None = None

    def set_temperatures(self, temperatures: np.ndarray | None) -> None:
        if temperatures is not None:
            self.system.heat, device = (
                TemperatureSchedule((1.0,), self.system.heat.steps, temperatures),
                self.state.device,
            )
            given = torch.from_numpy(temperatures[:, None]).to(widest_float(device))
            self.sample_temperatures = given.to(device, non_blocking=True)

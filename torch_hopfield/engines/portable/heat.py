"""Temperatures that differ from sample to sample."""

import numpy as np
import torch
from torch import Tensor

from ..._support.precision import widest_float
from ...run.loop import Engine
from ...run.schedules import Heat
from ...run.system import System


class HeatedEngine(Engine):
    """`own_heat` is the temperature of each sample, `(B, 1)`, if they have their own."""

    system: System
    own_heat: Tensor | None = None

    def reheat(self, temperatures: np.ndarray | None) -> None:
        if temperatures is not None:
            self.system.heat, device = (
                Heat((1.0,), self.system.heat.steps, temperatures),
                self.state.device,
            )
            given = torch.from_numpy(temperatures[:, None]).to(widest_float(device))
            self.own_heat = given.to(device, non_blocking=True)

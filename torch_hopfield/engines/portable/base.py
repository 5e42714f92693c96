"""What the portable engines share."""

import numpy as np
import torch
from torch import Tensor

from ..._support.tensors import to_device
from ...run.loop import Engine, Span
from ...run.plan import Plan


class PortableEngine(Engine):
    """`sample_temperatures` is `(B, 1)`, or None if all samples have the step's temperature."""

    plan: Plan
    sample_temperatures: Tensor | None = None

    def temperature_in(self, span: Span, step: int) -> float | Tensor:
        """A number, or a tensor that broadcasts to `(B, 1)`."""
        if (trained := self.plan.temperatures.trained) is not None:
            now = trained[min(span.first - self.plan.first_step + step, len(trained) - 1)]
            return now.reshape(()) if len(now) == 1 else now
        own = self.sample_temperatures
        return span.temperatures[step] if own is None else own

    def set_temperatures(self, temperatures: np.ndarray | None) -> None:
        if temperatures is not None:
            given, state = torch.from_numpy(temperatures[:, None]), self.state
            self.sample_temperatures = (
                given if state.is_cpu else to_device(given.to(state.dtype), state.device)
            )

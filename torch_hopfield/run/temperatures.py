"""The temperature of each step of a run, or of each sample."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._support.tensors import to_device
from .responses import MAX_BETA


class TemperatureSchedule:
    """One temperature for all `steps`, or one for each. Its size does not grow with unused steps.

    Attributes:
        first_zero: The step from which on the temperature stays zero; `steps` if there is none.
        samples: A temperature for each sample, `(B,)` on the host. `values` is then (1,).
        trained: Temperatures that stay a tensor, `(steps or 1, B or 1, 1)`, since they have a
            gradient or lie on an accelerator. `values` is then (1,) too.
        unread: Whether `trained` may hold zeros.
    """

    def __init__(
        self,
        values: tuple[float, ...],
        steps: int,
        samples: np.ndarray | None = None,
        trained: Tensor | None = None,
        unread: bool = False,
    ) -> None:
        self.trained, self.unread = trained, unread
        self.values, self.steps, self.samples = values, steps, samples
        hot = len(values)
        while hot > 0 and values[hot - 1] == 0:
            hot -= 1
        self.first_zero = steps if hot == len(values) else hot

    def without_gradient(self) -> "TemperatureSchedule":
        """The same in plain numbers, which an accelerator has to wait for."""
        if self.trained is None:
            return self
        given = self.trained.detach().cpu().double().numpy()[..., 0]
        if not self.unread:
            require_positive(given.min(initial=1))
        if given.shape[1] != 1:
            return TemperatureSchedule((1.0,), self.steps, given[0])
        return TemperatureSchedule(tuple(given[:, 0].tolist()), self.steps)

    @property
    def has_zero(self) -> bool:
        """Whether some step or sample is known to be at zero temperature."""
        return 0 in self.values or not (self.samples is None or self.samples.all())

    @property
    def may_be_zero(self) -> bool:
        return self.unread or self.has_zero

    def as_tensor(self, like: Tensor) -> Tensor:
        """`(steps or 1, B or 1, 1)`, in the type and on the device of `like`."""
        if self.trained is not None:
            return self.trained.to(like.dtype)
        if self.samples is None and len(self.values) == 1:
            return like.new_full((1, 1, 1), self.values[0])
        given = np.array(self.values)[:, None] if self.samples is None else self.samples[None]
        return to_device(torch.from_numpy(given[..., None]).to(like.dtype), like.device)

    def at(self, step: int) -> float:
        return self.values[step if len(self.values) > 1 else 0]

    def span(self, first: int, count: int) -> tuple[float, ...]:
        given = self.values
        return given[first : first + count] if len(given) > 1 else given * count

    def sample_betas(self, samples: int) -> np.ndarray:
        """Each sample's factor on the inverse temperature of a step, `(samples,)`."""
        return np.ones(samples) if self.samples is None else inverse_temperatures(self.samples)

    # Earlier names, which released programs reach through `System.heat`.
    temperatures = property(lambda self: self.values)
    first_cold = property(lambda self: self.first_zero)
    coolness = sample_betas


def require_positive(lowest: float) -> None:
    if not lowest > 0:
        raise ValueError(
            f"a trained temperature must be positive, got {lowest:g}; clamp it after each "
            "optimiser step, or parametrise it, e.g. with nn.Softplus"
        )


def inverse_temperatures(temperatures: Any) -> np.ndarray:
    """1 / T, but 0 at T = 0, which the kernels take for the deterministic update."""
    given = np.array(temperatures, np.float64)
    return (given > 0) / np.maximum(given, 1 / MAX_BETA)

"""What every CPU engine does: it keeps its batch in NumPy arrays, and calls one kernel."""

from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...._support.tensors import as_array
from ....run import noise
from ....run.loop import Engine, Span
from ....run.plan import Plan
from ....run.stopping import FAILED, RESTING, RUNNING
from ....run.temperatures import inverse_temperatures


class Steps(NamedTuple):
    """A `Span` as the kernels take it. With no steps, they look for fixed points instead.

    `betas` `(S,)` are inverse temperatures, or 0, and `keys` `(S, 2)` those of the noise. `drives`
    is `(S, B, N)`, with a length of 1 where steps or samples share them, and N = 0 for none.
    """

    betas: np.ndarray
    keys: np.ndarray
    drives: np.ndarray
    first_stop: int
    first_cycle: int


# The kernels only read these, so all runs share them.
@cache
def _no_drives(dtype: np.dtype) -> np.ndarray:
    return np.zeros((1, 1, 0), dtype)


@lru_cache(64)
def _no_noise(steps: int) -> tuple[np.ndarray, np.ndarray]:
    return np.zeros(steps), np.zeros((steps, 2), np.uint32)


class HostEngine(Engine):
    """A batch from another device is copied to the host, and its results are sent back."""

    plan: Plan

    def start(self, cue: Tensor, dtype: np.dtype) -> None:
        self._device, drive = None if cue.is_cpu else cue.device, self.plan.drive
        samples = cue.shape[0]
        self._status, self._steps = np.zeros(samples, np.int8), np.zeros(samples, np.int64)
        self._drives = _no_drives(dtype) if drive is None else self.arranged(as_array(drive)[None])

    def arranged(self, drives: np.ndarray) -> np.ndarray:
        """Drives in the order in which the kernel reads them."""
        return drives

    def run(self, steps: Steps, span: Span) -> None:
        raise NotImplementedError

    def advance(self, span: Span) -> None:
        if span.drives is not None and isinstance(span.drives, Tensor):
            self._drives = self.arranged(as_array(span.drives))
        count = len(span.temperatures)
        betas, keys = _no_noise(count)
        if self.plan.noisy:
            betas = inverse_temperatures(span.temperatures)
            keys = noise.step_keys(self.plan.seed or 0, span.first, count)
        self.run(Steps(betas, keys, self._drives, span.first_stop, span.first_cycle), span)

    def verify(self) -> None:
        self._drives = self._drives[-1:]
        self.advance(Span(0, (), None, 0, 0))

    def pause(self, ended: Tensor) -> None:
        self._status[as_array(ended) & (self._status == RUNNING)] = RESTING

    def longest(self) -> int:
        return self._steps[self._steps.argmax()].item()

    def poll(self) -> tuple[bool, bool]:
        statuses = self._status.tobytes()
        return RUNNING in statuses, FAILED in statuses

    @property
    def status(self) -> Tensor:  # type: ignore[override]
        return self.sent(self._status.astype(np.int64))

    @property
    def steps(self) -> Tensor:  # type: ignore[override]
        return self.sent(self._steps)

    def sent(self, values: np.ndarray) -> Tensor:
        tensor = torch.from_numpy(values)
        return tensor if self._device is None else tensor.to(self._device)

    def sample_keys(self) -> np.ndarray:
        if self.plan.noisy:
            return noise.sample_keys(self.plan.seed or 0, len(self._status))
        return np.zeros(len(self._status), np.uint32)


def clamp_of(plan: Plan, size: int) -> Any:
    """The clamp, with no rows if there is none."""
    return np.zeros((0, size), np.bool_) if plan.clamp is None else as_array(plan.clamp)

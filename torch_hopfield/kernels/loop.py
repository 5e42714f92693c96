"""The one loop of a run. It feeds steps to an engine, records them, and stops."""

import torch
from torch import Tensor

from .._support.tracing import has_values
from ..errors import diverged
from ..plan.run import Callback, Outcome, Plan
from ..plan.stopping import FAILED, RUNNING
from ..plan.terms import total_field


class Engine:
    """One batch on one back end. `state` is `(B, N)`; `status` and `steps` are `(B,)`."""

    state: Tensor
    status: Tensor
    steps: Tensor

    @property
    def cause(self) -> Tensor:
        return self.state

    def stride(self, first: int) -> int:
        """How many steps the next call of `advance` should take, starting at step `first`."""
        raise NotImplementedError

    def advance(self, first: int, count: int) -> None:
        """Take these steps with every sample that still runs."""
        raise NotImplementedError

    def verify(self) -> None:
        """Mark as resting the samples that are at a fixed point, and no others."""
        raise NotImplementedError

    def survey(self) -> tuple[bool, bool]:
        """Whether some sample still runs, and whether some has failed. It waits for the device."""
        if len(self.status) == 0:
            return False, False
        lowest, highest = torch.stack(self.status.aminmax()).tolist()
        return lowest == RUNNING, highest == FAILED

    def snapshot(self) -> Tensor:
        """The state, in a tensor that later steps leave alone."""
        return self.state.clone()


def never_waits(state: Tensor, stops_early: bool) -> bool:
    """A run of fixed length reads nothing back from an accelerator, so a CUDA graph can hold it."""
    return not has_values(state) or not (state.is_cpu or stops_early)


def drive_engine(engine: Engine, plan: Plan, cue: Tensor, callback: Callback | None) -> Outcome:
    total, first_stop = plan.heat.steps, plan.first_stop
    blind = never_waits(cue, first_stop < total - 1)
    step, running, failed = 0, True, False
    while running and step < total:
        count = 1 if callback else min(engine.stride(step), total - step)
        engine.advance(step, count)
        step += count
        if not blind and (step > first_stop or step == total or cue.is_cpu):
            running, broken = engine.survey()
            failed = failed or broken
            if broken:
                _report_divergence(engine, plan, cue)
        if callback:
            callback(engine.snapshot())
    # For graded neurons, one small simultaneous step does not prove that the next is small.
    unproven = plan.finds_cycles and not plan.quiet_step_proves
    if plan.heat.first_cold < total and (running or unproven):
        engine.verify()
    state, status = engine.state, engine.status
    if blind or failed:
        # Multiplying by NaN also puts it in the gradient, where a gradient scaler looks for it.
        state = state * torch.where(status == FAILED, torch.nan, 1.0).to(state.dtype)[:, None]
        status = torch.where(status == FAILED, RUNNING, status)
    return Outcome(state, status, engine.steps, engine.cause)


@torch.no_grad()
def _report_divergence(engine: Engine, plan: Plan, cue: Tensor) -> None:
    """Raise, unless each failed sample was given a NaN or an infinity that may pass through."""
    if not plan.lenient:
        raise diverged()
    # Zero times a number that is not finite is NaN, be that in the cue, the input or a weight.
    sound = (0 * cue + total_field(plan.terms, 0 * cue, plan.drive, exact=False)).isfinite().all(-1)
    if (sound & (engine.status == FAILED)).any():
        raise diverged()

"""What the engines share that take all steps unseen by autograd, and then attach a gradient."""

import torch
from torch import Tensor

from ...run.activations import ACTIVATIONS, UNBOUNDED
from ...run.loop import Engine
from ...run.plan import Plan
from ...run.update_orders import Integrator
from .backprop import Recurrence, ThroughTime
from .linear_maps import MapSum, times


class WholeRunEngine(Engine):
    """Synchronous or Euler steps of neurons that are all alike, on linear couplings.

    Fields and potentials are kept multiplied by the gain and by τ.

    Attributes:
        ends: For each sample the step at which it is read, or None if that is the last for all.
        sources: The drive of all steps, the first state and the first potential.
    """

    takes_whole_run = True
    # The temperatures of two-level neurons as `as_tensor` gives them, or None if all are zero.
    temperatures: Tensor | None = None
    _attached: tuple[Tensor, Tensor, Tensor] | None = None

    def __init__(self, plan: Plan, cue: Tensor) -> None:
        (response,), order, drive = plan.rules.responses or (), plan.update_order, plan.drive
        self.plan, self.gain, self.scale = plan, response.gain, plan.tau * response.gain
        self.stops_early = plan.first_stop < plan.temperatures.steps - 1
        self.unbounded, self.ends = response.kind in UNBOUNDED, plan.lengths
        form, rate, self.forgets = "synchronous", 1.0, False
        if isinstance(order, Integrator):
            form, rate, self.forgets = order.form, order.dt / plan.tau, order.forgets
        if plan.inputs is not None:
            drive = plan.inputs if drive is None else plan.inputs + drive
        state, potential = cue, None
        if form == "potential":
            potential = times(plan.first_potential(cue), self.gain)
            state = plan.hold(ACTIVATIONS[response.kind].function(potential), cue)
        self.sources = None if drive is None else times(drive, self.scale), state, potential
        self.recurrence = Recurrence(form, response, rate, plan.clamp, self.couplings_for(cue))
        if response.levels and plan.temperatures.first_zero > 0:
            self.temperatures = plan.temperatures.as_tensor(cue)
            self.recurrence = self.recurrence._replace(cold=plan.temperatures.may_be_zero)

    def couplings_for(self, cue: Tensor) -> MapSum:
        """`scale` times the terms."""
        raise NotImplementedError

    def outputs(self) -> tuple[Tensor, Tensor, Tensor]:
        """All states, the final one and the final potential, as `with_gradient` gives them."""
        raise NotImplementedError

    def stride(self, unchecked: int) -> int:
        return self.plan.temperatures.steps

    def verify(self) -> None:
        """The samples have been verified with their steps."""

    @property
    def state(self) -> Tensor:  # type: ignore[override]
        self._attached = self._attached or self.outputs()
        return self._attached[1]

    def trajectory(self) -> Tensor:
        self._attached = self._attached or self.outputs()
        states = self._attached[0]
        if self.ends is None:
            return states
        steps = torch.arange(len(states), device=states.device)[:, None].minimum(self.ends)
        return states.gather(0, steps[..., None].expand_as(states))

    def carried(self) -> dict[str, Tensor]:
        if self.sources[2] is None:
            return {}
        self._attached = self._attached or self.outputs()
        return {"potential": times(self._attached[2], 1 / self.gain)}

    def with_gradient(self, states: Tensor, others: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """The `outputs`, from the steps as `ThroughTime` takes them."""
        ends, recurrence = self.ends, self.recurrence
        if ends is not None and self.unbounded:
            # A sample may overflow after it has stopped, and zero times that would be NaN.
            late = torch.arange(len(states), device=ends.device)[:, None] > ends
            states.masked_fill_(late[..., None], 0)
        sources = *self.sources, self.temperatures, *recurrence.couplings.weights
        states, potentials, state, potential = ThroughTime.apply(
            recurrence, (states, others), ends is not None, *sources
        )
        if ends is not None:
            state = at_steps(states, ends)
            potential = at_steps(potentials, ends) if recurrence.form == "potential" else state
        return states, state, potential


def at_steps(steps: Tensor, ends: Tensor) -> Tensor:
    """Row b of `steps[ends[b]]`."""
    rows = torch.arange(len(ends), device=ends.device).add_(ends, alpha=len(ends))
    return steps.flatten(0, 1).index_select(0, rows)

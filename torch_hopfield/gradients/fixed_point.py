"""The map `Φ` whose fixed point a run has reached, for the implicit gradient."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support.tracing import has_values
from ..dynamics import Dynamics
from ..dynamics.execution import completed_plan
from ..engines.portable.steppers import CustomStepper, Point
from ..run.loop import FlatResult
from ..run.plan import Plan
from ..run.temperatures import TemperatureSchedule

Map = Callable[[Tensor], Tensor]


def response_map(plan: Plan, cue: Tensor) -> Map:
    """`V → g(τh)`, at whose fixed points all built-in dynamics rest."""

    def update(state: Tensor) -> Tensor:
        new = plan.neurons(plan.steady_potential(plan.field(state)))
        return plan.hold(new + 0 * cue if cue.requires_grad else new, cue)

    return update


@torch.no_grad()
def rests_elsewhere(plan: Plan, result: FlatResult) -> bool:
    """Whether some sample has converged far from `g(τh)`."""
    if not has_values(result.state):
        return False
    residual = plan.residual(result.state, plan.field(result.state))
    return bool(((residual > 100 * max(plan.tol, 1e-6)) & (result.period == 1)).any())


class StepMap:
    """A user's `step`, on rows that hold the state and then the carried tensors that it changes.

    Attributes:
        rest: Those rows at the fixed point.
        is_autonomous: Whether the step depends on nothing else, such as noise.
    """

    def __init__(self, dynamics: Dynamics, plan: Plan, cue: Tensor, result: FlatResult) -> None:
        plan = plan.replace(
            # At a fixed point the past equals the present.
            terms=[term._with(lags=()) for term in plan.terms],
            temperatures=TemperatureSchedule((0.0,), 1),
            gradient="unrolled",
            differentiable=True,
            callback=None,
        )
        self._plan, self._cue = completed_plan(dynamics, plan, cue).replace(backend="auto"), cue
        last = {} if result.carry is None else result.carry.tensors
        self._last = {name: last.get(name, x) for name, x in (self._plan.carried or {}).items()}
        given = {name: value.detach().clone() for name, value in self._last.items()}
        with torch.no_grad():
            stepper = self._stepped(result.state, given)[1]
        self.is_autonomous = stepper.is_autonomous
        written = [k for k, x in given.items() if stepper.carried()[k] is not x or x._version]
        self._moving = [name for name in written if given[name].is_floating_point()]
        # What the step only reads keeps the gradient that `start` gave it.
        self._fixed = (self._plan.carried or {}) | {name: self._last[name] for name in written}
        self.rest = self._joined(result.state, self._last).detach()

    def __call__(self, rows: Tensor) -> Tensor:
        cue, shapes = self._cue, [self._last[name].shape for name in self._moving]
        state, *parts = rows.split([cue.shape[1], *(shape[1:].numel() for shape in shapes)], 1)
        moving = {
            k: x.reshape(shape) for k, x, shape in zip(self._moving, parts, shapes, strict=True)
        }
        carried = {name: value.clone() for name, value in (self._fixed | moving).items()}
        new, stepper = self._stepped(self._plan.hold(state, cue).clone(), carried)
        return self._joined(new + 0 * cue if cue.requires_grad else new, stepper.carried())

    def _stepped(self, state: Tensor, carried: dict[str, Tensor]) -> tuple[Tensor, CustomStepper]:
        stepper = CustomStepper(self._plan.replace(carried=carried), state)
        return stepper.step(Point(state, state, state), 0.0).state, stepper

    def _joined(self, state: Tensor, carried: dict[str, Tensor]) -> Tensor:
        others = [carried[name].unsqueeze(-1).flatten(1).to(state.dtype) for name in self._moving]
        return torch.cat([state, *others], 1)

"""Gradients at a fixed point `V = Φ(V)`, by the implicit function theorem.

With `J = ∂Φ/∂V` held at its present value, a correction `V ← V + (1 − J)⁻¹ (Φ(V) − V)` leaves the
fixed point's value alone and makes one more of its derivatives exact. The result carries two such
corrections. Memory does not depend on the number of steps.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from .._support import checks as check
from .._support.precision import full_precision
from .._support.tracing import has_values
from .._support.trials import trial
from ..dynamics import Dynamics
from ..dynamics.execution import has_own_step
from ..errors import HopfieldWarning
from ..run.loop import FlatResult
from ..run.plan import Plan
from .fixed_point import Map, StepMap, response_map, rests_elsewhere
from .linear import solve


def run(dynamics: Dynamics, plan: Plan, cue: Tensor) -> FlatResult:
    if plan.inputs is not None:
        raise ValueError(
            "gradient='implicit' needs a fixed point, which a run with inputs= does not seek; use "
            "gradient='unrolled', or torch.no_grad()"
        )
    with torch.no_grad():
        result = dynamics._hop_run_plan(plan, cue.detach())
    plan = plan if result.system is None else result.system._current_plan()
    _warn_of_doubts(plan, cue, result)
    own = has_own_step(dynamics) or result.system is not None
    with trial(*plan.user_modules(), dynamics if own else None):
        step = _own_step(dynamics, plan, cue, result) if own else None
        if step is None:
            state = _attached(response_map(plan, cue), result.state.detach())
        else:
            state = _attached(step, step.rest)[:, : cue.shape[1]]
    return result._replace(state=state)


def _own_step(dynamics: Dynamics, plan: Plan, cue: Tensor, result: FlatResult) -> StepMap | None:
    """The user's step, unless `g(τh)` has the same fixed points, and is better conditioned."""
    elsewhere = rests_elsewhere(plan, result)
    trained = any(own.requires_grad for own in check.tensors_of(dynamics))
    if has_own_step(dynamics) and (elsewhere or trained):
        step = StepMap(dynamics, plan, cue, result)
        if step.is_autonomous:
            return step
    if elsewhere:
        raise ValueError(
            f"{type(dynamics).__name__} rests elsewhere than at s = g(h), so gradient='implicit' "
            "needs a step() that depends on the state alone; implement one, or use 'unrolled'"
        )
    return None


def _attached(update: Map, rest: Tensor) -> Tensor:
    """`rest`, unchanged in value, with the first and second derivatives of the fixed point."""
    jacobian = _Jacobian(update, rest)
    once = rest + _Correction.apply(update(rest), jacobian, True)
    return once + _Correction.apply(update(once) - once, jacobian, False) + _Limit.apply(once, 2)


def _warn_of_doubts(plan: Plan, cue: Tensor, result: FlatResult) -> None:
    rest, unsettled = result.state, result.period != 1
    if has_values(rest) and (missed := int((unsettled & ~rest[:, 0].isnan()).sum())):
        _warn(
            f"{missed} of {len(rest)} samples reached no fixed point, so their implicit "
            "gradient is unreliable. Raise max_steps, or use gradient='unrolled'"
        )
    if cue.requires_grad and plan.clamp is None:
        _warn(
            "a fixed point does not depend on where the run starts, so the implicit gradient to "
            "the cue is zero. Pass the input as external=, detach the cue, or use "
            "gradient='unrolled'"
        )


def _warn(message: str) -> None:
    warnings.warn(message, HopfieldWarning, stacklevel=6)


class _Jacobian:
    """J, as a graph from the forward pass. By the backward pass, Φ may have been changed."""

    def __init__(self, update: Map, rest: Tensor) -> None:
        # These hooks keep the graph, which is used many times, from a checkpoint's own hooks.
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(_pack, _unpack):
            self.source = rest.detach().requires_grad_()
            self.image = update(self.source)
        if not self.image.requires_grad:
            raise ValueError(
                "gradient='implicit' needs a step that autograd can follow; take no_grad and "
                "detach out of it"
            )

    def product(self, transposed: bool) -> Map:
        image, source = self.image, self.source
        if not transposed:
            with torch.enable_grad():
                probe = torch.zeros_like(image, requires_grad=True)
                (image,) = torch.autograd.grad(image, source, probe, create_graph=True)
            source = probe
        return lambda vector: torch.autograd.grad(image, source, vector, retain_graph=True)[0]


def _pack(tensor: Tensor) -> tuple[Tensor, int]:
    return tensor.detach(), tensor._version


def _unpack(packed: tuple[Tensor, int]) -> Tensor:
    tensor, version = packed
    if tensor._version != version:
        raise RuntimeError(
            "a tensor that the implicit gradient needs has been modified by an inplace operation; "
            "call backward() before you change it"
        )
    return tensor


class _Correction(torch.autograd.Function):
    """A term whose value is zero and whose derivative is that of `(1 − J)⁻¹ miss`."""

    @staticmethod
    def forward(context: Any, miss: Tensor, jacobian: _Jacobian, first: bool) -> Tensor:
        context.jacobian, context.first = jacobian, first
        return miss.new_zeros(()).expand_as(miss)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, None, None]:
        # The second correction has no first derivative, so only a gradient with a graph needs it.
        if not (context.first or torch.is_grad_enabled()):
            return None, None, None
        return _Solve.apply(gradient, context.jacobian, True), None, None


class _Solve(torch.autograd.Function):
    """`(1 − J)⁻¹ vector`, or the same with Jᵀ. Each is the gradient of the other."""

    @staticmethod
    def forward(context: Any, vector: Tensor, jacobian: _Jacobian, transposed: bool) -> Tensor:
        context.jacobian, context.transposed = jacobian, transposed
        with full_precision(vector.device):
            return solve(jacobian.product(transposed), vector)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Solve.apply(gradient, context.jacobian, not context.transposed), None, None


class _Limit(torch.autograd.Function):
    """A term that is zero, like its first `order` derivatives. Asking for the next one raises."""

    @staticmethod
    def forward(context: Any, state: Tensor, order: int) -> Tensor:
        context.save_for_backward(state)
        context.order = order
        return state.new_zeros(()).expand_as(state)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, None]:
        if context.order == 0:
            raise RuntimeError(
                "gradient='implicit' has a first and a second derivative, but no third; use "
                "gradient='unrolled'"
            )
        if not torch.is_grad_enabled():
            return None, None
        return gradient * _Limit.apply(*context.saved_tensors, context.order - 1), None

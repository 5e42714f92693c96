"""Gradients at a fixed point `V = Φ(V)`, by the implicit function theorem.

With `J = ∂Φ/∂V` held at its present value, a correction `V ← V + (1 − J)⁻¹ (Φ(V) − V)` leaves the
fixed point's value alone and makes one more of its derivatives exact. The result carries two such
corrections. Memory does not depend on the number of steps.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from .._support.precision import full_precision
from .._support.tracing import has_values
from ..dynamics import Dynamics
from ..errors import HopfieldWarning
from ..run.loop import FlatResult
from ..run.plan import Plan
from .linear import Linear, solve


def run(dynamics: Dynamics, plan: Plan, cue: Tensor) -> FlatResult:
    if plan.inputs is not None:
        raise ValueError(
            "gradient='implicit' needs a fixed point, which a run with inputs= does not seek; use "
            "gradient='unrolled', or torch.no_grad()"
        )
    with torch.no_grad():
        result = dynamics._hop_run_plan(plan, cue.detach())
    plan = plan if result.system is None else result.system._current_plan()
    return result._replace(state=attach(plan, cue, result.state, result.period == 1))


def attach(plan: Plan, cue: Tensor, rest: Tensor, converged: Tensor) -> Tensor:
    """`rest`, unchanged in value, with the first and second derivatives of the fixed point."""
    if has_values(rest) and (missed := int((~converged & ~rest[:, 0].isnan()).sum())):
        _warn(
            f"{missed} of {len(converged)} samples reached no fixed point, so their implicit "
            "gradient is unreliable. Raise max_steps, or use gradient='unrolled'"
        )
    if cue.requires_grad and plan.clamp is None:
        _warn(
            "a fixed point does not depend on where the run starts, so the implicit gradient to "
            "the cue is zero. Pass the input as external=, detach the cue, or use "
            "gradient='unrolled'"
        )

    def update(state: Tensor) -> Tensor:
        new = plan.neurons(plan.steady_potential(plan.field(state)))
        return plan.hold(new + 0 * cue if cue.requires_grad else new, cue)

    rest = rest.detach()
    once = rest + _Correction.apply(update(rest), rest, update, True)
    return (
        once + _Correction.apply(update(once) - once, rest, update, False) + _Limit.apply(once, 2)
    )


def _warn(message: str) -> None:
    warnings.warn(message, HopfieldWarning, stacklevel=6)


class _Correction(torch.autograd.Function):
    """A term whose value is zero and whose derivative is that of `(1 − J)⁻¹ miss`."""

    @staticmethod
    def forward(context: Any, miss: Tensor, rest: Tensor, update: Linear, first: bool) -> Tensor:
        context.save_for_backward(rest)
        context.update, context.first = update, first
        return miss.new_zeros(()).expand_as(miss)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, None, None, None]:
        # The second correction has no first derivative, so only a gradient with a graph needs it.
        if not (context.first or torch.is_grad_enabled()):
            return None, None, None, None
        return (
            _Solve.apply(gradient, *context.saved_tensors, context.update, True),
            None,
            None,
            None,
        )


class _Solve(torch.autograd.Function):
    """`(1 − J)⁻¹ vector`, or the same with Jᵀ. Each is the gradient of the other."""

    @staticmethod
    def forward(
        context: Any, vector: Tensor, rest: Tensor, update: Linear, transposed: bool
    ) -> Tensor:
        context.save_for_backward(rest)
        context.update, context.transposed = update, transposed
        with full_precision(vector.device):
            with torch.enable_grad():
                source = rest.detach().requires_grad_()
                image = update(source)
                if not transposed:
                    probe = torch.zeros_like(image, requires_grad=True)
                    (image,), source = (
                        torch.autograd.grad(image, source, probe, create_graph=True),
                        probe,
                    )
            return solve(
                lambda x: torch.autograd.grad(image, source, x, retain_graph=True)[0], vector
            )

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        solved = _Solve.apply(
            gradient, *context.saved_tensors, context.update, not context.transposed
        )
        return solved, None, None, None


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

"""Gradients at a fixed point `V = Φ(V)`, by the implicit function theorem.

The gradient v at the output becomes the solution u of `u = v + Jᵀu`, with `J = ∂Φ/∂V`, and then
passes through one update. Memory does not depend on the number of steps.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .._support.precision import without_autocast
from .._support.tracing import has_values
from ..dynamics import System
from ..errors import HopfieldWarning

KRYLOV_SIZE = 20
RESTARTS = 25

Linear = Callable[[Tensor], Tensor]


def attach(system: System, cue: Tensor, rest: Tensor, converged: Tensor) -> Tensor:
    """`rest`, unchanged in value, with the gradient of the fixed point."""
    if has_values(rest) and not converged.all():
        _warn(
            f"{int((~converged).sum())} of {len(converged)} samples reached no fixed point, so "
            "their implicit gradient is unreliable. Raise max_steps, or use gradient='unrolled'"
        )
    if cue.requires_grad and system.clamp is None:
        _warn(
            "a fixed point does not depend on where the run starts, so the implicit gradient to "
            "the cue is zero. Pass the input as external=, detach the cue, or use "
            "gradient='unrolled'"
        )

    def update(state: Tensor) -> Tensor:
        new = system.neurons(system.tau * system.field(state))
        return system.hold(new + 0 * cue, cue)

    rest = rest.detach()
    return _FixedPoint.apply(update(rest), rest, update)


def _warn(message: str) -> None:
    warnings.warn(message, HopfieldWarning, stacklevel=4)


class _FixedPoint(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, updated: Tensor, rest: Tensor, update: Linear) -> Tensor:
        context.save_for_backward(rest)
        context.update = update
        return rest.clone()

    @staticmethod
    @once_differentiable
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        with without_autocast(gradient.device):
            with torch.enable_grad():
                state = context.saved_tensors[0].detach().requires_grad_()
                updated = context.update(state)

            def operator(vector: Tensor) -> Tensor:
                return vector - torch.autograd.grad(updated, state, vector, retain_graph=True)[0]

            return solve(operator, gradient), None, None


def solve(operator: Linear, target: Tensor) -> Tensor:
    """Solve `operator(x) = target` for each row, by restarted conjugate residuals (GCR).

    Plain iteration fails where `|J| > 1`, as it is at many stable points of continuous dynamics.
    """
    if not has_values(target) or target.numel() == 0:
        return operator(target)
    info = torch.finfo(target.dtype)
    size = target.abs().amax(-1, keepdim=True).clamp(min=info.tiny)
    solution, residual = torch.zeros_like(target), target / size
    goal = info.eps**0.75 * residual.norm(dim=-1, keepdim=True)
    for restart in range(RESTARTS):
        searched: list[tuple[Tensor, Tensor]] = []
        for _ in range(KRYLOV_SIZE):
            unsolved = residual.norm(dim=-1, keepdim=True) > goal
            if not unsolved.any():
                return solution * size
            # After a step without progress the residual would repeat itself; its image does not.
            direction = searched[-1][1] if searched and restart % 2 else residual
            image = operator(direction)
            for old_direction, old_image in searched:
                shared = (image * old_image).sum(-1, keepdim=True)
                direction, image = direction - shared * old_direction, image - shared * old_image
            length = image.norm(dim=-1, keepdim=True)
            scale = torch.where(unsolved & (length > goal * 1e-3), 1 / length, 0)
            searched.append((direction * scale, image * scale))
            stride = (residual * searched[-1][1]).sum(-1, keepdim=True)
            solution = solution + stride * searched[-1][0]
            residual = residual - stride * searched[-1][1]
    if (residual.norm(dim=-1, keepdim=True) > 100 * goal).any():
        _warn(
            "the implicit gradient did not converge: the fixed point is close to losing its "
            "stability. Use smaller weights, or gradient='unrolled'"
        )
    return solution * size

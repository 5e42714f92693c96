"""The linear systems of implicit gradients, one for each sample."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from .._support.tracing import has_values
from ..errors import HopfieldWarning

TERMS_PER_SYNC = 4
SLOWEST_SHRINKING = 0.5
KRYLOV_SIZE = 20
RESTARTS = 25

Linear = Callable[[Tensor], Tensor]


def solve(jacobian: Linear, target: Tensor) -> Tensor:
    """Solve `x = target + jacobian(x)` for each row.

    The series `Σ Jᵏ target` is the cheapest way while it shrinks fast. It fails where `|J| > 1`, as
    it is at many stable points of continuous dynamics, and conjugate residuals then take over.
    """
    if not has_values(target) or target.numel() == 0:
        return target + jacobian(target)
    info = torch.finfo(target.dtype)
    size = target.abs().amax(-1, keepdim=True).clamp(min=info.tiny)
    solution, residual = torch.zeros_like(target), target / size
    length = residual.norm(dim=-1, keepdim=True)
    goal = info.eps**0.75 * length
    while True:
        grown, term = solution.clone(), residual
        for _ in range(TERMS_PER_SYNC):
            grown += term
            term = jacobian(term)
        previous, length = length, term.norm(dim=-1, keepdim=True)
        unsolved = ~(length <= goal) & previous.isfinite()
        slow = unsolved & ~(length < SLOWEST_SHRINKING * previous)
        any_unsolved, any_slow = torch.stack([unsolved.any(), slow.any()]).tolist()
        if any_slow:
            return size * _conjugate_residuals(lambda x: x - jacobian(x), solution, residual, goal)
        if not any_unsolved:
            return size * (grown + term)
        solution, residual = grown, term


def _conjugate_residuals(
    operator: Linear, solution: Tensor, residual: Tensor, goal: Tensor
) -> Tensor:
    """Improve a `solution` that leaves `residual`, by restarted GCR."""
    for restart in range(RESTARTS):
        searched: list[tuple[Tensor, Tensor]] = []
        for _ in range(KRYLOV_SIZE):
            unsolved = residual.norm(dim=-1, keepdim=True) > goal
            if not unsolved.any():
                return solution
            # After a step without progress the residual is no new direction, so search its image.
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
        warnings.warn(
            "the implicit gradient did not converge: the fixed point is close to losing its "
            "stability. Use smaller weights, or gradient='unrolled'",
            HopfieldWarning,
            stacklevel=2,
        )
    return solution

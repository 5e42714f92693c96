"""Inverses of triangular matrices. ONNX has no solver, so for it they are built from halves."""

import sys
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.precision import full_precision
from .._support.tracing import has_values, is_exporting, is_transformed


def unit_lower_inverse(matrix: Tensor, decay: Tensor | None = None) -> Tensor:
    """`(I + the part of decay · matrix below its diagonal)⁻¹`, for a `Decay.between`."""
    if has_values(matrix) and not is_transformed():
        return _UnitLowerInverse.apply(matrix, decay)
    return _unit_lower_inverse(matrix if decay is None else decay * matrix)


class _UnitLowerInverse(torch.autograd.Function):
    """Two products give the gradient faster than the solver's own backward pass does."""

    @staticmethod
    def forward(context: Any, matrix: Tensor, decay: Tensor | None) -> Tensor:
        if decay is None:
            inverse = _unit_lower_inverse(matrix)
        elif matrix.is_cpu and bool((matrix.diagonal(0, -2, -1) <= 2.001).all()):
            # The decay rescales rows and columns alone, so it may come last, and the solver meets
            # no denormals. That needs a rule which is stable without the decay.
            inverse = decay * _unit_lower_inverse(matrix)
        else:
            inverse = _unit_lower_inverse(decay * matrix)
        context.save_for_backward(inverse, decay)
        return inverse

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        inverse, decay = context.saved_tensors
        with full_precision(inverse.device):
            found = inverse.mT @ gradient @ inverse.mT
        below = found.new_full(found.shape[-2:], -1).tril(-1)
        return (found if decay is None else found.mul_(decay)).mul_(below), None


def _unit_lower_inverse(matrix: Tensor) -> Tensor:
    size = matrix.shape[-1]
    if not _for_onnx():
        identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
        return torch.linalg.solve_triangular(matrix, identity, upper=False, unitriangular=True)
    if size == 1:
        return torch.ones_like(matrix)
    first, below, second = _blocks(matrix)
    return _joined(_unit_lower_inverse(first), below, _unit_lower_inverse(second))


def inverse_cholesky(matrix: Tensor) -> Tensor:
    """`L⁻¹` for `L Lᵀ = matrix`. It is NaN if there is no such L, and never waits for the host."""
    size = matrix.shape[-1]
    if not _for_onnx():
        factor, failure = torch.linalg.cholesky_ex(matrix)
        identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device)
        identity = identity.masked_fill(failure[..., None, None] != 0, torch.nan)
        return torch.linalg.solve_triangular(factor, identity, upper=False)
    if size == 1:
        return matrix.rsqrt()
    first, below, second = _blocks(matrix)
    first = inverse_cholesky(first)
    below = below @ first.mT
    return _joined(first, below, inverse_cholesky(second - below @ below.mT))


def _for_onnx() -> bool:
    return is_exporting() and "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def _blocks(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    half = matrix.shape[-1] // 2
    return matrix[..., :half, :half], matrix[..., half:, :half], matrix[..., half:, half:]


def _joined(first: Tensor, below: Tensor, second: Tensor) -> Tensor:
    """The inverse of `[[A, 0], [below, B]]`, from the inverses of A and B."""
    lower = torch.cat([-second @ below @ first, second], -1)
    return torch.cat([F.pad(first, (0, second.shape[-1])), lower], -2)

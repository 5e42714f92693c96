"""A cap on a matrix's spectral norm, through the Schatten 8-norm, which bounds it and is smooth."""

import math
from typing import Any

import torch
from torch import Tensor

from .._support.precision import full_precision, matmul
from .._support.tracing import has_values, is_transformed


def capped(weight: Tensor, limit: float) -> Tensor:
    """`weight`, shrunk where needed to a Schatten 8-norm of `limit`."""
    if not has_values(weight) or is_transformed():
        return weight / _parts(*_gram(weight, limit), limit)[0]
    size, unit, gram = _gram(weight.detach(), limit)
    # The Schatten 4-norm bounds the 8-norm, and on the CPU it costs no sync to read.
    readable = weight.is_cpu and weight.ndim == 2
    if readable and size.item() * torch.linalg.vector_norm(gram).item() ** 0.5 < limit:
        return weight
    return _Capped.apply(weight, limit, (size, unit, gram))


def _gram(weight: Tensor, limit: float) -> tuple[Tensor, Tensor, Tensor]:
    """A scale, `weight` divided by it, and the Gram matrix of that."""
    # Dividing first keeps the eighth powers in range.
    size = torch.linalg.vector_norm(weight.detach(), dim=(-2, -1), keepdim=True).clamp(min=limit)
    unit = weight / size
    return size, unit, matmul(unit.mT, unit)


def _parts(size: Tensor, unit: Tensor, gram: Tensor, limit: float) -> tuple[Tensor, ...]:
    """The factor to divide by, and what its gradient needs."""
    square = matmul(gram, gram)
    # This floor is far below the limit, and it keeps the root's slope finite at zero.
    power = square.square().sum((-2, -1), keepdim=True).clamp(min=1e-30)
    return (size * power**0.125).clamp(min=limit) / limit, unit, gram, square, power


class _Capped(torch.autograd.Function):
    """The same with its gradient written out, which takes half the products and launches."""

    @staticmethod
    def forward(
        context: Any, weight: Tensor, limit: float, known: tuple[Tensor, Tensor, Tensor]
    ) -> Tensor:
        excess, *parts = _parts(*known, limit)
        context.save_for_backward(weight, excess, *parts)
        context.limit = limit
        return weight / excess

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        weight, excess, unit, gram, square, power = context.saved_tensors
        with full_precision(weight.device):
            if torch.is_grad_enabled():
                again = weight / _parts(*_gram(weight, context.limit), context.limit)[0]
                return (
                    torch.autograd.grad(again, weight, gradient, create_graph=True)[0],
                    None,
                    None,
                )
            along = (gradient * unit).sum((-2, -1), keepdim=True) * (excess > 1) / power
            return gradient.addcmul(unit @ gram @ square, along, value=-1) / excess, None, None


def factor_excess(post: Tensor, pre: Tensor, limit: float) -> Tensor:
    """By how much the Schatten 8-norm of `postᵀ pre` exceeds `limit`, and at least 1.

    The factors are `(..., p, N)`, and the result `(..., 1, 1)`. Only p × p matrices are formed.
    """
    sizes = [
        torch.linalg.vector_norm(x.detach(), dim=(-2, -1), keepdim=True).clamp(min=1e-15)
        for x in (post, pre)
    ]
    first, second = (matmul(x, x.mT) for x in (post / sizes[0], pre / sizes[1]))
    # The eigenvalues of this product are the squared singular values.
    product = matmul(first, second)
    square = matmul(product, product)
    power = (square * square.mT).sum((-2, -1), keepdim=True).clamp(min=1e-30)
    return (sizes[0] * sizes[1] * power**0.125).clamp(min=limit) / limit


def capped_kernel(kernel: Tensor, limit: float) -> Tensor:
    """A kernel `(C, C, *window)`, shrunk so that its convolution's norm is at most `limit`.

    At each frequency the convolution is `Uᴴ M V`, where M holds the kernel, and the norms of U and
    V multiply to the root of the window's size.
    """
    by_rows = kernel.transpose(1, 2)
    matrix = by_rows.reshape(kernel.shape[0] * kernel.shape[2], -1)
    matrix = capped(matrix, limit / math.sqrt(math.prod(kernel.shape[2:])))
    return matrix.reshape(by_rows.shape).transpose(1, 2)

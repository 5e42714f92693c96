"""The term of a convolution between the channels of a lattice."""

import math
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from .._support.precision import convolve
from .._support.tensors import integer_bound_of
from . import lattice
from .sites import Sites
from .terms import FunctionTerm, SparseTerm, Term

# For a wider kernel, the CPU is many times slower to pad within the convolution than before it.
MAX_WIDTH_PADDED_WITHIN = 7


class ConvolutionTerm(Term):
    """`kernel` is `(C, C, *window)`, and a state is `(C, *shape)`, flattened."""

    kind = "convolution"

    def __init__(self, kernel: Tensor, shape: Sequence[int], boundary: str) -> None:
        self.kernel, self.shape, self.boundary = kernel, tuple(shape), boundary

    @property
    def kernel_kind(self) -> str:
        """Torch convolves faster than a kernel follows so many links."""
        return ""

    def product(self, state: Tensor) -> Tensor:
        images, padding = self.padded(state)
        return convolve(images, self.kernel.to(state.dtype), padding=padding).reshape(state.shape)

    def padded(self, state: Tensor) -> tuple[Tensor, list[int]]:
        """States as `(B, C, *shape)`, and the padding that is left to the convolution."""
        images, window = (
            state.reshape(state.shape[0], self.kernel.shape[0], *self.shape),
            self.kernel.shape[2:],
        )
        if self.boundary == "open" and max(window) <= MAX_WIDTH_PADDED_WITHIN:
            return images, [width // 2 for width in window]
        return lattice.pad(images, window, self.boundary), [0] * len(window)

    def transposed(self) -> "ConvolutionTerm":
        return self._with(kernel=mirrored(self.kernel))

    def lowered(self) -> Term:
        links = lattice.links(self.kernel, self.shape, self.boundary, None)
        return SparseTerm(*links)._with(scale=self.scale, bound=self.bound, narrow=self.narrow)

    def sparsity(self) -> tuple[Hashable, list[Tensor]]:
        return (self.shape, self.boundary), [self.kernel != 0]

    def rescaled(self, post: Tensor, pre: Tensor) -> Term:
        return self.weighted(post[None], pre[None])

    def weighted(self, post: Tensor, pre: Tensor) -> FunctionTerm:
        """The term of `Σ_μ post[μ] * field(pre[μ] * state)`, for factors `(p, N)`."""

        def function(state: Tensor) -> Tensor:
            sources = state[:, None] * pre
            return (self.product(sources.flatten(0, 1)).reshape(sources.shape) * post).sum(1)

        def lower() -> Term:
            return SparseTerm(*lattice.links(self.kernel, self.shape, self.boundary, (post, pre)))

        term = FunctionTerm(function, lower, self.entries_for(pre.shape[1]))
        return term._with(scale=self.scale, lags=self.lags)

    def within_sites(self, sites: Sites, like: Tensor) -> Tensor | None:
        fits = all(
            width <= side for width, side in zip(self.kernel.shape[2:], self.shape, strict=True)
        )
        if sites.largest > 1 or not fits:
            return self.lowered().within_sites(sites, like)
        own = self.kernel.flatten(2)[..., math.prod(self.kernel.shape[2:]) // 2].diagonal()
        return self.finish(own.repeat_interleave(math.prod(self.shape)), like.dtype)

    def integer_bound(self) -> float:
        return integer_bound_of(self.kernel) * self.kernel[0].numel()

    def entries_for(self, size: int) -> int:
        return size * math.prod(self.kernel.shape[1:])

    def _converted(self, dtype: torch.dtype) -> dict[str, Tensor]:
        return {"kernel": self.kernel.to(dtype)}


def mirrored(kernel: Tensor) -> Tensor:
    """The kernel of the transposed convolution."""
    return kernel.transpose(0, 1).flip(list(range(2, kernel.ndim)))

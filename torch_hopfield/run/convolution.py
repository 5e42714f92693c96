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
    """`kernel` is `(C, C, *window)`, and a state is `(C, *shape)`, flattened.

    With `channels_last` a state is `(*shape, C)`, on which torch convolves up to twice as fast.
    """

    kind = "convolution"

    def __init__(
        self, kernel: Tensor, shape: Sequence[int], boundary: str, channels_last: bool = False
    ) -> None:
        self.kernel, self.shape, self.boundary = kernel, tuple(shape), boundary
        self.channels_last = channels_last

    @property
    def kernel_kind(self) -> str:
        """Torch convolves faster than a kernel follows so many links."""
        return ""

    def product(self, state: Tensor) -> Tensor:
        images, padding = self.padded(state)
        fields = convolve(images, self.kernel.to(state.dtype), padding=padding)
        return (fields.movedim(1, -1) if self.channels_last else fields).reshape(state.shape)

    def images(self, state: Tensor) -> Tensor:
        """States as `(B, C, *shape)`."""
        samples, channels = state.shape[0], self.kernel.shape[0]
        if self.channels_last:
            return state.reshape(samples, *self.shape, channels).movedim(-1, 1)
        return state.reshape(samples, channels, *self.shape)

    def padded(self, state: Tensor) -> tuple[Tensor, list[int]]:
        """The `images`, and the padding that is left to the convolution."""
        images, window = self.images(state), self.kernel.shape[2:]
        if self.boundary == "open" and max(window) <= MAX_WIDTH_PADDED_WITHIN:
            return images, [width // 2 for width in window]
        if self.channels_last:
            images = lattice.pad(images.movedim(1, -1), (*window, 1), self.boundary).movedim(-1, 1)
        else:
            images = lattice.pad(images, window, self.boundary)
        return images, [0] * len(window)

    def transposed(self) -> "ConvolutionTerm":
        return self._with(kernel=mirrored(self.kernel))

    def lowered(self) -> Term:
        return self._listed(None)._with(scale=self.scale, bound=self.bound, narrow=self.narrow)

    def sparsity(self) -> tuple[Hashable, list[Tensor]]:
        return (self.shape, self.boundary, self.channels_last), [self.kernel != 0]

    def rescaled(self, post: Tensor, pre: Tensor) -> Term:
        return self.weighted(post[None], pre[None])

    def weighted(self, post: Tensor, pre: Tensor) -> FunctionTerm:
        """The term of `Σ_μ post[μ] * field(pre[μ] * state)`, for factors `(p, N)`."""

        def function(state: Tensor) -> Tensor:
            sources = state[:, None] * pre
            return (self.product(sources.flatten(0, 1)).reshape(sources.shape) * post).sum(1)

        entries = self.entries_for(pre.shape[1])
        term = FunctionTerm(function, lambda: self._listed((post, pre)), entries)
        return term._with(scale=self.scale, lags=self.lags)

    def within_sites(self, sites: Sites, like: Tensor) -> Tensor | None:
        fits = all(
            width <= side for width, side in zip(self.kernel.shape[2:], self.shape, strict=True)
        )
        if sites.largest > 1 or not fits:
            return self.lowered().within_sites(sites, like)
        own = self.kernel.flatten(2)[..., math.prod(self.kernel.shape[2:]) // 2].diagonal()
        own = own.expand(math.prod(self.shape), -1)
        return self.finish((own if self.channels_last else own.T).flatten(), like.dtype)

    def integer_bound(self) -> float:
        return integer_bound_of(self.kernel) * self.kernel[0].numel()

    def entries_for(self, size: int) -> int:
        return size * math.prod(self.kernel.shape[1:])

    def _listed(self, factors: tuple[Tensor, Tensor] | None) -> SparseTerm:
        form = self.shape, self.boundary, factors, self.channels_last
        return SparseTerm(*lattice.links(self.kernel, *form))

    def _converted(self, dtype: torch.dtype) -> dict[str, Tensor]:
        return {"kernel": self.kernel.to(dtype)}


def mirrored(kernel: Tensor) -> Tensor:
    """The kernel of the transposed convolution."""
    return kernel.transpose(0, 1).flip(list(range(2, kernel.ndim)))

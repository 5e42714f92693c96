"""The term of couplings between consecutive layers."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .terms import FunctionTerm, Term


class LayeredTerm(FunctionTerm):
    """`on_layer(k, layers)` is the product on layer k, which reads its two neighbours alone."""

    kind = "layered"

    def __init__(
        self, sizes: tuple[int, ...], on_layer: Callable[[int, Sequence[Tensor]], Tensor]
    ) -> None:
        def product(state: Tensor) -> Tensor:
            layers = state.split(sizes, -1)
            return torch.cat([on_layer(place, layers) for place in range(len(sizes))], -1)

        super().__init__(product)
        self.sizes, self.on_layer = sizes, on_layer

    def rescaled(self, post: Tensor, pre: Tensor) -> Term:
        posts, pres = post.split(self.sizes), pre.split(self.sizes)

        def on_layer(place: int, layers: Sequence[Tensor]) -> Tensor:
            sent = [factor * layer for factor, layer in zip(pres, layers, strict=True)]
            return posts[place] * self.on_layer(place, sent)

        return self._with(**vars(LayeredTerm(self.sizes, on_layer)))


def layers_of(terms: Sequence[Term]) -> tuple[int, ...] | None:
    """The sizes of the layers, if all terms couple the same ones."""
    found = [getattr(term, "sizes", None) for term in terms]
    return found[0] if all(sizes == found[0] for sizes in found) else None


def colours_of(sizes: tuple[int, ...]) -> np.ndarray:
    """The odd layers move first, so that they read a cue in the first layer."""
    return np.repeat(1 - np.arange(len(sizes), dtype=np.int32) % 2, sizes)

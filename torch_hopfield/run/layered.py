"""The term of couplings between consecutive layers."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._support.precision import convolve, matmul
from .sites import Sites
from .terms import Term


class Link(NamedTuple):
    """A convolution from a layer of the shape `below` to one of the shape `above`."""

    below: Sequence[int]
    above: Sequence[int]
    stride: Sequence[int]
    padding: Sequence[int]
    dilation: Sequence[int]
    groups: int
    output_padding: Sequence[int]


class LayeredTerm(Term):
    """`weights[k]` joins layers k and k + 1: by a product, or by `convolutions[k]` if it is given.

    With `factors`, which are `post` and `pre`, it is the term of `post * field(pre * state)`.
    """

    kind = "layered"

    def __init__(
        self,
        sizes: tuple[int, ...],
        weights: Sequence[Tensor],
        convolutions: Sequence[Link | None],
        factors: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        self.sizes, self.weights, self.convolutions = sizes, weights, convolutions
        self.factors = factors

    @property
    def kernel_kind(self) -> str:
        return ""

    def product(self, state: Tensor) -> Tensor:
        layers = state.split(self.sizes, -1)
        return torch.cat([self.on_layer(place, layers) for place in range(len(layers))], -1)

    def on_layer(self, place: int, layers: Sequence[Tensor]) -> Tensor:
        """The product on one layer, which reads its two neighbours alone."""
        if self.factors is not None:
            pairs = zip(self.factors[1].split(self.sizes), layers, strict=True)
            layers = [factor * layer for factor, layer in pairs]
        fields = [self.across(place - 1, layers[place - 1], True)] if place > 0 else []
        if place < len(self.weights):
            fields.append(self.across(place, layers[place + 1], False))
        field = sum(fields[1:], fields[0])
        return field if self.factors is None else self.factors[0].split(self.sizes)[place] * field

    def across(self, place: int, layer: Tensor, upward: bool) -> Tensor:
        """The field that a link carries from the layer below it to the one above, or back."""
        weight, link = self.weights[place].to(layer.dtype), self.convolutions[place]
        if link is None:
            return matmul(layer, weight.T if upward else weight)
        images = layer.unflatten(1, link.below if upward else link.above)
        form = link.stride, link.padding, link.dilation, link.groups
        return convolve(images, weight, *form, None if upward else link.output_padding).flatten(1)

    def rescaled(self, post: Tensor, pre: Tensor) -> Term:
        if self.factors is not None:
            post, pre = post * self.factors[0], pre * self.factors[1]
        return self._with(factors=(post, pre))

    def within_sites(self, sites: Sites, like: Tensor) -> Tensor | None:
        """A site that lies in two layers counts as coupled within itself."""
        return None if np.isin(np.cumsum(self.sizes), sites.starts).all() else like.new_ones(1)

    def entries_for(self, size: int) -> int:
        return 2 * sum(weight.numel() for weight in self.weights)

    def sum_type(self, state: Tensor, exact: bool) -> torch.dtype:
        return state.dtype


def layers_of(terms: Sequence[Term]) -> tuple[int, ...] | None:
    """The sizes of the layers, if all terms couple the same ones."""
    found = [getattr(term, "sizes", None) for term in terms]
    return found[0] if all(sizes == found[0] for sizes in found) else None


def colours_of(sizes: tuple[int, ...]) -> np.ndarray:
    """The odd layers move first, so that they read a cue in the first layer."""
    return np.repeat(np.array([1 - place % 2 for place in range(len(sizes))], np.int32), sizes)

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._support import checks as check
from .._support.registration import Device, keep_initialisation
from ..hints import ArrayLike
from ..run.layered import LayeredTerm, Link
from ..run.terms import Term
from .base import Structured
from .links import Convolution, base_of, check_link, weight_of


class Layered(Structured):
    """Symmetric couplings between consecutive layers: `E = −Σ_l s_(l+1) · link_l(s_l)`.

    A layer's field is the link from below plus the transposed link from above, and no N × N matrix
    is formed. States are flat, `(..., N)`; `split` and `join` convert. `Blocks()` updates the odd
    layers and then the even ones.

    Args:
        shapes: The shape of each layer: a number, or such as `(channels, height, width)`.
        links: An `nn.Linear`, which sees its layers flat, or a convolution for each pair of
            consecutive layers, with `bias=False`. None makes new `nn.Linear` links.

    Examples:
        >>> links = [nn.Conv2d(1, 4, 3, bias=False), nn.Linear(144, 10, bias=False)]
        >>> layers = hop.Layered([(1, 8, 8), (4, 6, 6), 10], links)
        >>> network = hop.HopfieldNetwork(layers, hop.Graded(), hop.Blocks(), bias=True)
        >>> [tuple(part.shape) for part in layers.split(network(torch.zeros(5, layers.size)))]
        [(5, 1, 8, 8), (5, 4, 6, 6), (5, 10)]
    """

    def __init__(
        self,
        shapes: Sequence[int | Sequence[int]],
        links: Sequence[nn.Module] | None = None,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        if not isinstance(shapes, Sequence) or len(shapes) < 2:
            raise ValueError(f"shapes must list at least two layers, such as [784, 64]: {shapes!r}")
        own = tuple(map(check.shape, shapes))
        sizes = tuple(map(math.prod, own))
        super().__init__(sum(sizes))
        self.shapes, self.sizes = own, sizes
        if links is None:
            links = [nn.Linear(*pair, False, device, dtype) for pair in itertools.pairwise(sizes)]
            keep_initialisation(*links)
        if isinstance(links, nn.Linear | Convolution) or len(links) != len(own) - 1:
            raise ValueError(f"{len(own)} layers need a list of {len(own) - 1} links")
        self.links = nn.ModuleList(links)
        self._margins = tuple(
            check_link(base_of(link), *pair)
            for link, pair in zip(links, itertools.pairwise(own), strict=True)
        )
        self._hop_place(device, dtype)

    def split(self, state: ArrayLike) -> tuple[Tensor, ...]:
        """From `(..., N)` to one view `(..., *shape)` for each layer."""
        state = check.real("state", state, check.placement(self)[0])
        check.ends_with("state", state, (self.size,))
        parts = zip(state.split(self.sizes, -1), self.shapes, strict=True)
        return tuple(part.unflatten(-1, shape) for part, shape in parts)

    def join(self, *layers: ArrayLike | None) -> Tensor:
        """The inverse of `split`. Batches broadcast, and None stands for zeros (or False).

        The layers may also come as one list.
        """
        if len(layers) == 1 and isinstance(layers[0], list | tuple):
            layers = tuple(layers[0])
        if len(layers) != len(self.shapes) or all(layer is None for layer in layers):
            raise ValueError(
                f"pass one tensor or None for each of the {len(self.shapes)} layers, and at least "
                f"one tensor; got {len(layers)}"
            )
        given = {}
        for place, (layer, shape) in enumerate(zip(layers, self.shapes, strict=True)):
            if layer is not None:
                layer = check.real(f"layer {place}", layer, check.placement(self)[0])
                check.ends_with(f"layer {place}", layer, shape)
                given[place] = layer.flatten(-len(shape))
        batch = torch.broadcast_shapes(*(part.shape[:-1] for part in given.values()))
        zero = next(iter(given.values())).new_zeros(())
        parts = [
            given.get(place, zero).expand(*batch, size) for place, size in enumerate(self.sizes)
        ]
        return torch.cat(parts, -1)

    def energy(self, state: Tensor) -> Tensor:
        if self._hop_overrides("field"):
            return super().energy(state)
        flat = self._flat(state)
        term, layers = self._hop_term(flat.dtype), flat.split(self.sizes, -1)
        first, *others = [
            (term.across(place, layers[place], True) * layers[place + 1]).sum(-1)
            for place in range(len(layers) - 1)
        ]
        return -sum(others, first).reshape(state.shape[:-1])

    def extra_repr(self) -> str:
        return f"shapes={list(self.shapes)}"

    def _detect_symmetry(self) -> bool:
        return True

    def _structure(self, dtype: torch.dtype) -> list[Term]:
        return [self._hop_term(dtype)]

    def _hop_term(self, dtype: torch.dtype) -> LayeredTerm:
        weights = [weight_of(link).to(dtype) for link in self.links]
        return LayeredTerm(self.sizes, weights, [self._hop_link(k) for k in range(len(weights))])

    def _hop_link(self, place: int) -> Link | None:
        if (margins := self._margins[place]) is None:
            return None
        own: Any = base_of(self.links[place])
        below, above = self.shapes[place : place + 2]
        return Link(below, above, own.stride, margins[0], own.dilation, own.groups, margins[1])

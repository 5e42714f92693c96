"""Block Gibbs sampling of layers of two-level neurons, with none of a run's bookkeeping.

A step of contrastive divergence is so short that the bookkeeping would be most of its time.
"""

from typing import Any

import torch
from torch import Tensor

from .._support.tracing import has_values
from ..run.layered import LayeredTerm
from ..run.responses import Response


@torch.no_grad()
def sample_layers(
    term: LayeredTerm,
    response: Response,
    temperatures: Any,
    state: Tensor,
    drive: Tensor | None,
    free: Tensor | None,
    generator: torch.Generator | None,
) -> Tensor:
    """One step for each of `temperatures`, in the order of `Blocks()`. Only `free` neurons move.

    A neuron ends high if `h − threshold + logit(u) · T / (high − low) > 0` for uniform noise u.
    """
    (low, high), (threshold,), count = response.levels, response.thresholds, len(term.sizes)
    layers, lowest = list(state.split(term.sizes, -1)), state.new_full((), low)
    drives = [None] * count if drive is None else drive.split(term.sizes, -1)
    masks: Any = [None] * count if free is None else free.split(term.sizes, -1)
    places = [*range(1, count, 2), *range(0, count, 2)]
    if free is not None and free.is_cpu and has_values(free):
        places = [place for place in places if masks[place].any()]
        masks = [None if mask.all() else mask for mask in masks]
    for temperature in temperatures:
        for place in places:
            field, old = term.finish(term.on_layer(place, layers), state.dtype), layers[place]
            field = field if drives[place] is None else field.add_(drives[place])
            noise = _uniform(field, generator).logit_()
            if isinstance(temperature, Tensor):
                field.addcmul_(noise, temperature, value=1 / (high - low))
            else:
                field.add_(noise, alpha=temperature / (high - low))
            new = field.gt_(threshold)
            if (low, high) != (0, 1):
                new = torch.add(lowest, new, alpha=high - low)
            layers[place] = new if masks[place] is None else new.where(masks[place], old)
    return torch.cat(layers, -1)


def _uniform(like: Tensor, generator: torch.Generator | None) -> Tensor:
    if generator is None:
        return torch.rand_like(like)
    drawn = torch.rand(like.shape, generator=generator, dtype=like.dtype, device=generator.device)
    return drawn.to(like.device)

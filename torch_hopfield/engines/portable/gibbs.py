"""Block Gibbs sampling of layers of two-level neurons, for callers that need the states alone.

A step of contrastive divergence is so short that checking for convergence and divergence would be
most of its time.
"""

from typing import Any, cast

import torch
from torch import Tensor

from ..._support.tracing import has_values
from ...run import noise
from ...run.layered import LayeredTerm
from ...run.loop import Span
from ...run.plan import Plan
from .base import PortableEngine


class GibbsEngine(PortableEngine):
    """A neuron ends high if `h − threshold + logit(u) · T / (high − low) > 0`, for uniform u."""

    def __init__(self, plan: Plan, cue: Tensor) -> None:
        self.plan, self.state, self._term = plan, cue, cast(LayeredTerm, plan.terms[0])
        sizes, count, held = self._term.sizes, len(self._term.sizes), plan.clamp
        self._drives: Any = [None] * count if plan.drive is None else plan.drive.split(sizes, -1)
        self._held: Any = [None] * count if held is None else held.split(sizes, -1)
        self._places = [*range(1, count, 2), *range(0, count, 2)]
        if held is not None and held.is_cpu and has_values(held):
            self._places = [place for place in self._places if not self._held[place].all()]
            self._held = [mask if mask.any() else None for mask in self._held]

    def stride(self, unchecked: int) -> int:
        return self.plan.temperatures.steps

    def poll(self) -> tuple[bool, bool]:
        return True, False

    def advance(self, span: Span) -> None:
        layers = list(self.state.split(self._term.sizes, -1))
        for step in range(len(span.temperatures)):
            for place in self._places:
                new = self._drawn(place, layers, self.temperature_in(span, step))
                held = self._held[place]
                layers[place] = new if held is None else layers[place].where(held, new)
        self.state = torch.cat(layers, -1)

    def _drawn(self, place: int, layers: list[Tensor], temperature: float | Tensor) -> Tensor:
        (response,), term = self.plan.rules.responses or (), self._term
        (low, high), (threshold,) = response.levels, response.thresholds
        field = term.finish(term.on_layer(place, layers), self.state.dtype)
        field = field if self._drives[place] is None else field.add_(self._drives[place])
        logits = noise.draw(torch.rand, field, self.plan.generator).logit_()
        if isinstance(temperature, Tensor):
            field.addcmul_(logits, temperature, value=1 / (high - low))
        else:
            field.add_(logits, alpha=temperature / (high - low))
        above = field.gt_(threshold)
        if (low, high) == (0, 1):
            return above
        return torch.add(above.new_full((), low), above, alpha=high - low)

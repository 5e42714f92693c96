"""The term of instantaneous hidden units, whose energy is −Φ(weight @ state)."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support.chunks import chunks
from .terms import Term

Function = Callable[[Tensor], Tensor]


class HiddenTerm(Term):
    """`weight` is `(K, N)`; `total` maps inputs `(..., K)` to Φ `(...)`, `slope` to its gradient.

    With `levels`, the field is the energy difference between them over their distance, so a
    two-level neuron that follows its sign takes the level of lower energy.
    """

    def __init__(self, weight: Tensor, total: Function, slope: Function) -> None:
        self.weight, self.total, self.slope = weight, total, slope
        self.levels: tuple[float, float] | None = None
        self.gain: Tensor | None = None

    def between(self, low: float, high: float) -> Term:
        return self._with(levels=(low, high))

    def rescaled(self, post: Tensor, pre: Tensor) -> Term:
        gain = post / pre if self.gain is None else self.gain * post / pre
        return self._with(weight=self.weight * pre, gain=gain)

    def finish(self, product: Tensor, dtype: torch.dtype) -> Tensor:
        if self.levels is not None and product.dtype != dtype:
            # Energy differences of a high degree outgrow single precision; their sign decides.
            limit = torch.finfo(dtype).max ** 0.5
            product = torch.where(product.isfinite(), product.clamp(-limit, limit), product)
        return super().finish(product, dtype)

    def product(self, state: Tensor) -> Tensor:
        weight = self.weight.to(state.dtype)
        inputs = state @ weight.T
        parts = chunks(state.shape[-1], 1 if self.levels is None else inputs.numel())
        return torch.cat([self.field_on(part, weight, inputs, state) for part in parts], -1)

    def field_on(self, neurons: slice, weight: Tensor, inputs: Tensor, state: Tensor) -> Tensor:
        columns = weight[:, neurons]
        if self.levels is None:
            field = self.slope(inputs) @ columns
        else:
            low, high = (
                self.total(inputs[:, None] + (level - state[:, neurons, None]) * columns.T)
                for level in self.levels
            )
            field = (high - low) / (self.levels[1] - self.levels[0])
        return field if self.gain is None else field * self.gain[neurons]

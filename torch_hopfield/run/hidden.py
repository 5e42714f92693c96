"""The term of instantaneous hidden units, whose energy is −Φ(weight @ state)."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._support.chunks import chunks
from .._support.precision import matmul
from .terms import Term

Function = Callable[[Tensor], Tensor]

POWER, LOG_SUM_EXP, INHIBITION, RECTIFIED_POWER = range(4)
# Two logarithms of sums that are equal on paper differ by rounding alone, and less than this.
LOG_SUM_TIE = 1e-11


class Form(NamedTuple):
    """A built-in potential. `number` is the degree of a power, or the strength of an inhibition."""

    kind: int
    number: float = 0.0
    threshold: Tensor | None = None

    def total(self, inputs: Tensor) -> Tensor:
        if self.kind == LOG_SUM_EXP:
            return inputs.logsumexp(-1)
        if self.threshold is None:
            base = inputs.relu() if self.kind == RECTIFIED_POWER else inputs
            return (base ** int(self.number)).sum(-1)
        return -0.5 * self.number * (inputs - self.threshold).relu().square().sum(-1)

    def slope(self, inputs: Tensor) -> Tensor:
        if self.kind == LOG_SUM_EXP:
            return inputs.softmax(-1)
        if self.threshold is None:
            slope = self.number * inputs ** (int(self.number) - 1)
            return slope.masked_fill(inputs <= 0, 0) if self.kind == RECTIFIED_POWER else slope
        return -self.number * (inputs - self.threshold).relu()


class HiddenTerm(Term):
    """`weight` is `(K, N)`; `total` maps inputs `(..., K)` to Φ `(...)`, `slope` to its gradient.

    With `levels`, the field is the energy difference between them over their distance, so a
    two-level neuron that follows its sign takes the level of lower energy. With `form`, compiled
    engines know the potential.
    """

    kind = "hidden"

    def __init__(
        self, weight: Tensor, total: Function, slope: Function, form: Form | None = None
    ) -> None:
        self.weight, self.total, self.slope, self.form = weight, total, slope, form
        self.levels: tuple[float, float] | None = None
        self.gain: Tensor | None = None

    @property
    def kernel_kind(self) -> str:
        return "" if self.form is None else self.kind

    def between(self, low: float, high: float) -> Term:
        return self._with(levels=(low, high))

    def rescaled(self, post: Tensor, pre: Tensor) -> Term:
        gain = post / pre if self.gain is None else self.gain * post / pre
        return self._with(weight=self.weight * pre, gain=gain)

    def entries_for(self, size: int) -> int:
        return 8 * self.weight.numel()

    def finish(self, product: Tensor, dtype: torch.dtype) -> Tensor:
        if self.levels is not None and product.dtype != dtype:
            # Energy differences of a high degree outgrow single precision; their sign decides.
            limit = torch.finfo(dtype).max ** 0.5
            product = torch.where(product.isfinite(), product.clamp(-limit, limit), product)
        return super().finish(product, dtype)

    def product(self, state: Tensor) -> Tensor:
        weight = self.weight.to(state.dtype)
        inputs = matmul(state, weight.T)
        parts = chunks(state.shape[-1], 1 if self.levels is None else inputs.numel())
        return torch.cat([self.field_on(part, weight, inputs, state) for part in parts], -1)

    def field_on(self, neurons: slice, weight: Tensor, inputs: Tensor, state: Tensor) -> Tensor:
        columns = weight[:, neurons]
        if self.levels is None:
            field = matmul(self.slope(inputs), columns)
        else:
            low, high = (
                self.total(inputs[:, None] + (level - state[:, neurons, None]) * columns.T)
                for level in self.levels
            )
            field = (high - low) / (self.levels[1] - self.levels[0])
            if self.form is not None and self.form.kind == LOG_SUM_EXP:
                field = field - torch.where(field.abs() < LOG_SUM_TIE, field, 0).detach()
        return field if self.gain is None else field * self.gain[neurons]

"""Storkey's rule, carried on from one call of `store` to the next."""

import torch
from torch import Tensor

from .._support.precision import widest_float
from ..rules.one_shot import add_by_storkey


class StorkeyProgress:
    """The weights for `patterns` before rounding, and the fields that they cause in each pattern.

    It is a cache: it is never saved, and starts anew unless the patterns extend its own.
    """

    def __init__(self) -> None:
        self.patterns = self.weight = self.fields = torch.empty(0, 0, device="cpu")

    def learn(self, patterns: Tensor) -> Tensor:
        """The weights for ±1 `patterns`, `(P, N)`."""
        rows, done = patterns.to(widest_float(patterns.device), copy=True), self.patterns
        # An interruption must not leave weights that belong to other patterns.
        self.patterns = rows[:0]
        if done.device != rows.device or not torch.equal(done, rows[: len(done)]) or not len(done):
            self.weight, self.fields, done = rows.new_zeros(2 * rows.shape[1:]), rows[:0], rows[:0]
        weight, fields = self.weight, self.fields
        for count in range(len(done) + 1, len(rows) + 1):
            field, left, right, growth = add_by_storkey(weight, rows[count - 1])
            if len(done):
                learned, fields = rows[:count], torch.cat([fields, field[None]])
                fields.addmm_(learned @ left, right, beta=growth)
                fields.addcmul_(learned, 2 * right[0] * right[1], value=-1)
        # With no fields to carry on, one product gives them all sooner.
        self.fields, self.patterns = fields if len(done) else rows @ weight, rows
        return weight

    def holds_clearly(self) -> bool:
        """Whether every pattern is stable, by a margin that no rounding of the weights can undo."""
        return len(self.patterns) > 0 and bool((self.patterns * self.fields).min() > 1e-3)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return StorkeyProgress, ()

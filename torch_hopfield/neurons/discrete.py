"""Neurons with a finite number of levels."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support import checks as check
from ..hints import TieRule
from ..run.activations import Kind
from ..run.responses import Response, Tie
from .base import Tabulated


class Quantized(Tabulated):
    """Multi-level neurons: level `Y_l` for `t_l < h ≤ t_(l+1)`.

    The neuron's own energy G is piecewise linear, with slope `t_l` between `Y_(l−1)` and `Y_l`. At
    temperature T it draws level Y in proportion to `exp((hY − G(Y)) / T)`.

    Args:
        levels: Two or more increasing activities.
        thresholds: One increasing threshold for each gap between levels; None takes the midpoints.

    Examples:
        >>> hop.Quantized([-3, -1, 1, 3])(torch.tensor([-5.0, 0.5, 2.0, 2.1]))
        tensor([-3.,  1.,  1.,  3.])
    """

    discrete = True

    def __init__(self, levels: Sequence[float], thresholds: Sequence[float] | None = None) -> None:
        super().__init__()
        self.levels = _increasing("levels", levels)
        if len(self.levels) < 2:
            raise ValueError(f"a neuron needs at least two levels, got {self.levels}")
        if thresholds is None:
            thresholds = [(low + high) / 2 for low, high in pairwise(self.levels)]
        self.thresholds = _increasing("thresholds", thresholds)
        if len(self.thresholds) != len(self.levels) - 1:
            raise ValueError(
                f"{len(self.levels)} levels need {len(self.levels) - 1} thresholds, one for each "
                f"gap; got {len(self.thresholds)}"
            )

    @property
    def _response(self) -> Response:
        return Response(int(Kind.LEVELS), self.levels, self.thresholds)

    def energy(self, state: Tensor) -> Tensor:
        edges = pairwise((-math.inf, *self.levels[1:-1], math.inf))
        energy = torch.zeros_like(state)
        for slope, (low, high) in zip(self.thresholds, edges, strict=True):
            if slope != 0:
                energy = energy + slope * (state.clamp(low, high) - min(max(0.0, low), high))
        return energy

    def relaxed(self, field: Tensor, temperature: float) -> Tensor:
        if isinstance(temperature, Tensor) or temperature > 0:
            above = self._response.probabilities_above(field, temperature)
        else:
            # Softsign's tails never reach zero, so a large field still passes a gradient.
            above = [(1 + F.softsign(field - t)) / 2 for t in self.thresholds]
        mean = torch.full_like(field, self.levels[0])
        for share, low, high in zip(above, self.levels, self.levels[1:], strict=False):
            mean = mean + (high - low) * share
        return mean

    def extra_repr(self) -> str:
        return f"levels={self.levels}, thresholds={self.thresholds}"

    def _hop_log_prob(self, field: Tensor, state: Tensor, temperature: float | Tensor) -> Tensor:
        gaps = [high - low for low, high in pairwise(self.levels)]
        gains = [
            (field - t) * gap / temperature for t, gap in zip(self.thresholds, gaps, strict=True)
        ]
        if len(gains) == 1:
            logs = [F.logsigmoid(-gains[0]), F.logsigmoid(gains[0])]
        else:
            logs = list(torch.stack([0 * gains[0], *gains]).cumsum(0).log_softmax(0).unbind())
        found = torch.full_like(field, math.nan)
        for level, log in zip(self.levels, logs, strict=True):
            # The margin allows for a level that was rounded to half precision.
            found = log.where((state - level).abs() <= min(gaps) / 64, found)
        return found


class Binary(Quantized):
    """Two-level neurons: high for a positive field, low for a negative one.

    At temperature T, `P(high) = sigmoid((high − low) h / T)`, which is Glauber's rule.

    Args:
        values: The low and the high activity, such as `(-1, 1)` or `(0, 1)`.
        tie: What a zero field does: "keep" the activity, go "high" or "low", or toss a coin
            ("random"). Under "keep", a cue between the levels takes the nearer one, high if even.

    Examples:
        >>> hop.Binary((0, 1), tie="low")(torch.tensor([-2.0, 0.0, 3.0]))
        tensor([0., 0., 1.])
    """

    def __init__(self, values: Sequence[float] = (-1, 1), tie: TieRule = "keep") -> None:
        levels = _increasing("values", values)
        if len(levels) != 2:
            raise ValueError(f"values must be a pair (low, high), got {levels}; or use Quantized")
        super().__init__(levels, (0.0,))
        self.tie = check.choice("tie", tie, _TIES)

    @property
    def values(self) -> tuple[float, ...]:
        return self.levels

    @property
    def _response(self) -> Response:
        return Response(int(Kind.LEVELS), self.levels, self.thresholds, _TIES[self.tie])

    def extra_repr(self) -> str:
        return f"values={self.levels}, tie={self.tie!r}"


_TIES = {tie.name.lower(): int(tie) for tie in Tie}


def _increasing(name: str, values: Any) -> tuple[float, ...]:
    if getattr(values, "requires_grad", False):
        raise TypeError(
            f"{name} cannot be trained; pass plain numbers. To train a shift or a scale of the "
            "thresholds, give the network a trained bias, or the couplings a trained factor"
        )
    given = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(given, Sequence):
        raise TypeError(f"{name} must be a sequence of numbers, got {values!r}")
    numbers = tuple(check.number(f"every entry of {name}", entry) for entry in given)
    if any(low >= high for low, high in pairwise(numbers)):
        raise ValueError(f"{name} must be a strictly increasing sequence, got {values}; sort them")
    return numbers

"""Replica-symmetric theory of the Hebbian network at a load α = p/N (Amit, Gutfreund, Sompolinsky).

    m = ⟨tanh((m + σz) / T)⟩,   q = ⟨tanh²((m + σz) / T)⟩,   C = (1 − q) / T,   α = σ² (1 − C)² / q

with z standard normal. Each crosstalk variance σ² gives one m and one α, so the retrieval states
form a curve, and the critical load is the top of it.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..hints import ArrayLike
from ._numerics import at_least, largest_root, like

LEAST_VARIANCE = 1e-14
MOST_VARIANCE = 2 / math.pi

Load = Callable[[Tensor, Tensor, Tensor], Tensor]


def critical_load(temperature: ArrayLike = 0.0) -> Any:
    """The highest load α at which a retrieval state exists. It is zero from T = 1 on.

    Examples:
        >>> round(hop.theory.critical_load(), 5)
        0.13791
    """
    return like(_peak(_static_load, at_least("temperature", temperature))[1], temperature)


def critical_sequence_load(temperature: ArrayLike = 0.0) -> Any:
    """The highest load for a sequence, from `α = σ² (1 − C²)` (Düring, Coolen, Sherrington).

    Examples:
        >>> round(hop.theory.critical_sequence_load(), 3)
        0.269
    """
    return like(_peak(_sequence_load, at_least("temperature", temperature))[1], temperature)


def retrieval_overlap(load: ArrayLike, temperature: ArrayLike = 0.0) -> Any:
    """The overlap m of the retrieval state, or 0 where there is none. The arguments broadcast.

    At zero load it solves `m = tanh(m / T)`.

    Examples:
        >>> round(hop.theory.retrieval_overlap(0.1), 4)
        0.998
    """
    goal, heat = at_least("load", load), at_least("temperature", temperature)
    device = goal.device if isinstance(load, Tensor) else heat.device
    goal, heat = goal.to(device), heat.to(device)
    with torch.no_grad():
        high, most = _peak(_static_load, heat)
        # Rounding the critical load to single precision must not carry it over the edge.
        exists = (goal <= most * (1 + 1e-7)) & (heat < 1)
        low, start = torch.full_like(high, LEAST_VARIANCE), torch.ones_like(high)
        for _ in range(45):
            middle = (low + high) / 2
            overlap, reached = _solve(_static_load, middle, heat, start)
            below = reached < goal
            low, high = torch.where(below, middle, low), torch.where(below, high, middle)
            start = torch.where(below, overlap, start)
        slope = (
            _solve(_static_load, 1.0001 * low, heat)[1]
            - _solve(_static_load, 0.9999 * low, heat)[1]
        )
        slope = (slope / (0.0002 * low)).clamp(min=1e-9)
    # Zero in value, the miss gives the variance the gradient of the implicit function.
    miss = goal - _solve(_static_load, low, heat)[1]
    overlap = _solve(_static_load, low + (miss - miss.detach()) / slope, heat)[0]
    return like(torch.where(exists, overlap, 0), load, temperature)


def spin_glass_temperature(load: ArrayLike) -> Any:
    """`T = 1 + √α`, above which no state is frozen.

    Examples:
        >>> hop.theory.spin_glass_temperature(0.04)
        1.2
    """
    return like(1 + at_least("load", load).sqrt(), load)


def _static_load(variance: Tensor, response: Tensor, heat: Tensor) -> Tensor:
    return variance * (1 - response) ** 2 / (1 - heat * response).clamp(min=1e-300)


def _sequence_load(variance: Tensor, response: Tensor, heat: Tensor) -> Tensor:
    return variance * (1 - response**2)


def _averages(overlap: Tensor, variance: Tensor, heat: Tensor) -> tuple[Tensor, Tensor]:
    """`⟨tanh⟩` and its slope C.

    A thermal neuron is a sign with logistic noise. The broader of the two noises is integrated in
    closed form, which leaves a smooth integrand for the trapezoid rule at any temperature.
    """
    nodes = torch.linspace(-16, 16, 81, dtype=overlap.dtype, device=overlap.device)
    overlap, spread, heat = overlap[..., None], variance.sqrt()[..., None], heat[..., None]
    warm = heat > spread
    scaled = torch.where(warm, overlap + spread * nodes, overlap + heat * nodes)
    width = torch.where(warm, heat, spread * math.sqrt(2))
    scaled = scaled / width
    weights = torch.where(
        warm, (-nodes.square() / 2).softmax(0), (-2 * nodes.cosh().log()).softmax(0)
    )
    mean = torch.where(warm, scaled.tanh(), scaled.erf())
    slope = torch.where(
        warm, 1 - mean.square(), (-scaled.square()).exp() * (2 / math.sqrt(math.pi))
    )
    return (weights * mean).sum(-1), (weights * slope / width).sum(-1)


def _solve(
    load: Load, variance: Tensor, heat: Tensor, start: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The overlap and the load that go with a variance. Both are zero if nothing is retrieved."""
    retrieves = _averages(torch.zeros_like(variance), variance, heat)[1] > 1
    start = retrieves * (torch.ones_like(variance) if start is None else start)
    overlap = largest_root(lambda m: _averages(m, variance, heat), start)
    response = _averages(overlap, variance, heat)[1]
    return overlap * retrieves, torch.where(retrieves, load(variance, response, heat), 0)


def _peak(load: Load, heat: Tensor) -> tuple[Tensor, Tensor]:
    """The variance at the highest load, and that load."""
    grid = torch.linspace(-1, 1, 9, dtype=heat.dtype, device=heat.device)
    best, reach = torch.full_like(heat, MOST_VARIANCE / 2)[..., None], MOST_VARIANCE / 2
    with torch.no_grad():
        for _ in range(14):
            tried = (best + reach * grid).clamp(min=LEAST_VARIANCE)
            best = tried.gather(-1, _solve(load, tried, heat[..., None])[1].argmax(-1, True))
            reach /= 4
    return best[..., 0], _solve(load, best[..., 0], heat)[1]

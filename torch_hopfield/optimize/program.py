"""A convex program: its scaling, and the evidence that it is solved or has no solution."""

from typing import NamedTuple

import torch
from torch import Tensor

from .scale import largest, sizes

CERTAINTY = 1e-8


class Program(NamedTuple):
    """Minimise `½ xᵀQx + cᵀx + Σ shrink |x|` with `lower ≤ Ax ≤ upper` and `low ≤ x ≤ high`."""

    quadratic: Tensor | None
    linear: Tensor
    rows: Tensor
    lower: Tensor
    upper: Tensor
    low: Tensor
    high: Tensor
    shrink: Tensor


def equilibrated(program: Program, zoom: float) -> tuple[Program, Tensor, Tensor]:
    """The same program with entries near one, and the units of its variables and prices.

    `zoom` magnifies the variables beyond what the typical limit suggests.
    """
    quadratic, linear, rows, lower, upper, low, high, shrink = program
    units, weights = torch.ones_like(linear), torch.ones_like(lower)
    if len(rows):
        for _ in range(3):
            weights = _inverse((rows * units).abs().amax(1))
            units = _inverse((weights[:, None] * rows).abs().amax(0))
        weights = _inverse((rows * units).norm(dim=1))
    elif quadratic is not None:
        even = _inverse(quadratic.diagonal()).sqrt()
        rank = torch.linalg.matrix_rank(even[:, None] * quadratic * even, hermitian=True)
        # Of many minima, a descent from zero finds the shortest only in the given units.
        units = even if rank == len(units) else units
    curvature = 0.0 if quadratic is None else float((quadratic.diagonal() * units**2).max())
    limits = sizes(lower * weights, upper * weights)
    if len(limits) == 0 and curvature > 0:
        limits = sizes(linear * units / curvature).sort().values[-1:]
    limits = limits if len(limits) else sizes(low / units, high / units)
    typical = (float(limits.median()) if len(limits) else 1.0) / zoom
    units, weights = units * typical, weights / typical
    cost = max(float((linear * units).abs().max()), curvature * typical**2) or 1.0
    scaled = Program(
        None if quadratic is None else units[:, None] * quadratic * units / cost,
        linear * units / cost,
        weights[:, None] * rows * units,
        lower * weights,
        upper * weights,
        low / units,
        high / units,
        shrink * units / cost,
    )
    return scaled, units, cost * weights


def is_ray(program: Program, move: Tensor) -> bool:
    """Whether the objective falls for ever along `move`."""
    move = move / largest(move)
    sides = (move, program.low, program.high), (program.rows @ move, program.lower, program.upper)
    blocked = any(
        (((step < -CERTAINTY) & low.isfinite()) | ((step > CERTAINTY) & high.isfinite())).any()
        for step, low, high in sides
    )
    curved = program.quadratic is not None and (program.quadratic @ move).abs().max() > 1e-14
    return not (blocked or curved) and bool(
        program.linear @ move + program.shrink @ move.abs() < -CERTAINTY
    )


def is_contradiction(program: Program, rise: Tensor) -> bool:
    """Whether the constraints, added up with the weights `rise`, can never hold (Farkas)."""
    rise = rise / largest(rise)

    def most(weights: Tensor, low: Tensor, high: Tensor) -> Tensor:
        return (weights * torch.where(weights > 0, high, low))[weights.abs() > CERTAINTY].sum()

    allowed = most(rise, program.lower, program.upper)
    return bool(allowed + most(-rise @ program.rows, program.low, program.high) < -100 * CERTAINTY)


def _inverse(values: Tensor) -> Tensor:
    return 1 / torch.where(values > 0, values, 1)

"""Convex energies on graded neurons.

Neurons `V = clip(h)` have the own energy V²/2, so with `W = 1 − ηQ` the network's energy is
`η (½ VᵀQV + cᵀV)`. Each constraint is a fast neuron. A finite penalty alone would leave it a little
violated, so between runs its threshold moves by that violation: the method of multipliers.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..couplings import Couplings, Dense, FastNeurons, Transformation
from ..dynamics import Dynamics, System
from ..dynamics.base import Outcome, Watch
from ..network import HopfieldNetwork
from ..neurons import Neurons
from ..potentials import Potential
from .program import Program, equilibrated, is_contradiction, is_ray
from .scale import largest, sizes

FIRST_RUN_STEPS = 1000
# A weak pull towards the last state gives every run a minimum, even in an unbounded problem.
ANCHOR = 1e-4


class Minimum(NamedTuple):
    """`prices` are the Lagrange multipliers of the rows."""

    x: Tensor
    prices: Tensor
    optimal: bool


class Clipped(Neurons):
    """Linear neurons with a dead zone around zero, and bounds."""

    def __init__(self, low: Tensor, high: Tensor, dead_zone: Tensor) -> None:
        super().__init__()
        self.low, self.high, self.dead_zone = low, high, dead_zone

    def forward(self, field: Tensor) -> Tensor:
        return (field - field.clamp(-self.dead_zone, self.dead_zone)).clamp(self.low, self.high)


class Corridor(Potential):
    """Inhibition from both sides: it holds each input between two thresholds."""

    def __init__(self, strength: float, lower: Tensor, upper: Tensor) -> None:
        super().__init__()
        self.strength, self.lower, self.upper = strength, lower, upper

    def forward(self, inputs: Tensor) -> Tensor:
        return self.derivative(inputs).square().sum(-1) / (-2 * self.strength)

    def derivative(self, inputs: Tensor) -> Tensor:
        return self.strength * (inputs.clamp(self.lower, self.upper) - inputs)


class Inertial(Dynamics):
    """Synchronous updates of one sample, which keeps its speed until it starts to climb.

    A valley whose curvatures differ κ-fold then takes √κ steps instead of κ (Nesterov).
    """

    def run(self, system: System, state: Tensor, watch: Watch | None) -> Outcome:
        ahead, age, steps, rests = state, 0, 0, False
        while steps < self.max_steps and not rests:
            new = system.neurons(system.field(ahead))
            push, speed = (new - ahead).flatten(), new - state
            residual, along = torch.stack([push.abs().max(), push @ speed.flatten()]).tolist()
            age, steps, rests = 0 if along < 0 else age + 1, steps + 1, residual <= self.tol
            state, ahead = new, new.add(speed, alpha=age / (age + 3))
        period, taken = state.new_tensor([[rests], [steps]], dtype=torch.long)
        return Outcome(state, period, taken, state)


@torch.no_grad()
def descend(given: Program, max_steps: int, tolerance: float = 1e-10) -> Minimum:
    """Run until the conditions of optimality hold to `tolerance`, relative to the data's scale."""
    if (given.low > given.high).any():
        return Minimum(torch.zeros_like(given.linear), torch.zeros_like(given.lower), False)
    zoom = 1.0
    while True:
        program, units, price_units = equilibrated(given, zoom)
        x, prices, optimal = _settle(program, max_steps, tolerance)
        # Loose limits can make the scale so coarse that the tight ones vanish in the tolerance.
        limits = sizes(program.lower, program.upper, program.low, program.high)
        finest = max(float(x.abs().max()), float(limits.min()) if len(limits) else 1.0)
        if not optimal or finest > 1e-2 or zoom > 1e200:
            return Minimum(x * units, prices * price_units, optimal)
        zoom /= finest


def _settle(program: Program, max_steps: int, tolerance: float) -> Minimum:
    state = torch.zeros_like(program.linear).clamp(program.low, program.high)
    prices, penalty, accuracy = torch.zeros_like(program.lower), 1.0, 1e-3
    curvatures = _norm(program.quadratic), _norm(program.rows) ** 2
    constrained = len(prices) > 0 or program.quadratic is None
    pull, factor = ANCHOR, 1.0
    patience = FIRST_RUN_STEPS if constrained else max_steps // 2 + 1
    while max_steps > 0:
        anchor = pull * penalty if constrained else 0.0
        rate = 1 / (curvatures[0] + penalty * curvatures[1] + anchor or 1)
        walls = Corridor(
            penalty, program.lower - prices / penalty, program.upper - prices / penalty
        )
        size = max(1.0, largest(state))
        dynamics = Inertial(
            tol=max(rate * accuracy, 1e-15 * size) if constrained else 1e-14 * size,
            max_steps=min(max_steps, patience),
        )
        network = HopfieldNetwork(
            _couplings(program, walls, rate, anchor),
            Clipped(program.low, program.high, rate * program.shrink),
            dynamics,
            bias=rate * (anchor * state - program.linear),
        )
        result = network.run(state)
        patience *= 1 if result.converged else 2
        new_prices = -walls.derivative(program.rows @ result.state)
        move, rise = result.state - state, new_prices - prices
        state, prices, max_steps = result.state, new_prices, max_steps - 20 - int(result.steps)
        violation, slope = float(rise.norm()) / penalty, _slope(program, state, prices)
        if max(violation, slope) <= tolerance:
            return Minimum(state, prices, True)
        if is_ray(program, move) or is_contradiction(program, rise):
            break
        accuracy = max(tolerance / 10, min(accuracy, max(violation, slope) / 30))
        if max(violation, slope) > 5 * min(violation, slope) and constrained:
            factor, previous = 2 if violation > slope else 0.5, factor
            penalty = min(max(penalty * factor, 1e-9), 1e9)
            # If state and prices circle each other, the penalty keeps going up and down. A weaker
            # anchor damps that.
            pull = max(pull / 4, 1e-9) if factor * previous == 1 else pull
    return Minimum(state, prices, False)


def _couplings(program: Program, walls: Corridor, rate: float, anchor: float) -> Couplings:
    itself = Transformation(torch.arange(len(program.linear), device=program.linear.device))
    couplings = (1 - rate * anchor) * itself
    if program.quadratic is not None:
        couplings = couplings + Dense(-rate * program.quadratic)
    return couplings + rate * FastNeurons(program.rows, walls) if len(program.rows) else couplings


def _norm(matrix: Tensor | None) -> float:
    return 0.0 if matrix is None or len(matrix) == 0 else float(torch.linalg.matrix_norm(matrix, 2))


def _slope(program: Program, state: Tensor, prices: Tensor) -> float:
    """How steeply the Lagrangian still falls within the bounds."""
    gradient = program.linear + prices @ program.rows
    gradient = gradient if program.quadratic is None else gradient + program.quadratic @ state
    free = Clipped(program.low, program.high, program.shrink)
    return float((free(state - gradient) - state).abs().max())

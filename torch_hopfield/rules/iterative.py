"""Rules that train symmetric weights until the stabilities `ξ_i h_i` of all patterns are positive.

Both start from zero and draw nothing at random, so the weights depend on the patterns alone.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._support import checks as check
from .._support.precision import widest_float
from ..hints import ArrayLike
from ._input import as_spins

Penalty = Callable[[Tensor], tuple[Tensor, Tensor]]


def perceptron(patterns: ArrayLike, *, margin: float = 1.0, max_steps: int = 1000) -> Tensor:
    """Symmetric weights with `ξ_i h_i ≥ margin` for every pattern and neuron, if there are any.

    Each entry that falls short adds `ξ_i ξ_j` to the weights, in proportion to its shortfall. This
    descends `Σ max(0, 1.1 margin − ξ_i h_i)²`, which L-BFGS speeds up.

    Examples:
        >>> patterns = hop.patterns.random(50, 50)
        >>> bool((patterns * (patterns @ hop.rules.perceptron(patterns))).min() >= 1)
        True
    """
    margin = check.positive("margin", margin)

    def shortfall(stabilities: Tensor) -> tuple[Tensor, Tensor]:
        missing = (1.1 - stabilities).relu()
        return missing.square().sum() / 2, -missing

    return margin * _train(as_spins(patterns, square=True), shortfall, 1.001, max_steps)


def mpf(patterns: ArrayLike, *, max_steps: int = 1000) -> Tensor:
    """Minimum probability flow: minimise `Σ_ξ Σ_i exp((E(ξ) − E(ξ with bit i flipped)) / 2)`.

    It stops once every flow is below e⁻³, and stores at least N random patterns.

    Examples:
        >>> patterns = hop.patterns.random(50, 50)
        >>> torch.equal((patterns @ hop.rules.mpf(patterns)).sign(), patterns)
        True
    """

    def flow(stabilities: Tensor) -> tuple[Tensor, Tensor]:
        # Far above its starting value of 1 the flow goes on linearly, so no trial step overflows.
        flows = (-stabilities).clamp(max=20).exp()
        return (flows * (1 + (-stabilities - 20).relu())).sum(), -flows

    return _train(as_spins(patterns, square=True), flow, 3.0, max_steps)


def _train(spins: Tensor, penalty: Penalty, goal: float, max_steps: int) -> Tensor:
    max_steps, size = check.integer("max_steps", max_steps, 1), spins.shape[1]
    rows = spins.detach().to(widest_float(spins.device))
    weight = rows.new_zeros(size, size)
    search = torch.optim.LBFGS(
        [weight], max_iter=min(10, max_steps), history_size=8, line_search_fn="strong_wolfe"
    )

    def objective() -> Tensor:
        value, slopes = penalty(rows * (rows @ weight))
        gradient = (slopes * rows).T @ rows
        weight.grad = ((gradient + gradient.T) / 2).fill_diagonal_(0)
        return value

    previous = None
    for _ in range(0, max_steps, 10):
        if (rows * (rows @ weight) >= goal).all():
            break
        value = float(search.step(objective))
        if previous is not None and value > previous * (1 - 1e-6):
            break
        previous = value
    return weight.to(spins.dtype)

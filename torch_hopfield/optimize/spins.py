"""Unconstrained problems in two-valued variables."""

from typing import Any

import torch
from torch import Tensor

from .._support import checks as check
from .._support.precision import widest_float
from ..couplings.sparse import as_coo
from ..hints import ArrayLike
from .annealing import anneal, as_couplings, off_diagonal, schedule
from .scale import largest
from .solution import Solution, best_of


def ising(
    couplings: ArrayLike,
    field: ArrayLike | None = None,
    *,
    restarts: int = 64,
    sweeps: int = 1000,
    all_restarts: bool = False,
    generator: torch.Generator | None = None,
) -> Solution:
    """Minimise `−½ sᵀJs − hᵀs` over `s ∈ {−1, 1}ᴺ` by annealed Glauber sweeps.

    Args:
        couplings: J, `(N, N)`, dense or sparse.
        field: h, a number or `(N,)`.
        restarts: The number of independent runs, which go as one batch.
        sweeps: The length of the annealing schedule.
        all_restarts: Give every field of the result one entry per restart, not just the best.
        generator: The source of randomness.

    Examples:
        >>> hop.optimize.ising([[0, -1], [-1, 0]], [0.5, 0])
        Solution(solution=tensor([ 1., -1.]), objective=-1.5, valid=True)
    """
    matrix = _sparse("couplings", couplings)
    bias = check.doubles("field", 0.0 if field is None else field).detach().cpu()
    if bias.shape not in ((), (len(matrix),)):
        raise ValueError(
            f"field must be a number or have shape ({len(matrix)},), got {tuple(bias.shape)}"
        )
    bias = bias.expand(len(matrix))
    device = check.device_for(couplings, None)
    spins = _ground_states(matrix, bias, restarts, sweeps, generator, device)
    return _report(spins, -_form(matrix, spins) / 2 - spins.double() @ bias, all_restarts, device)


def qubo(
    matrix: ArrayLike,
    *,
    restarts: int = 64,
    sweeps: int = 1000,
    all_restarts: bool = False,
    generator: torch.Generator | None = None,
) -> Solution:
    """Minimise `xᵀQx` over `x ∈ {0, 1}ᴺ`. Q need not be symmetric; the rest is as in `ising`.

    Examples:
        >>> hop.optimize.qubo([[-1, 3], [0, -2]])
        Solution(solution=tensor([0., 1.]), objective=-2.0, valid=True)
    """
    costs = _sparse("matrix", matrix)
    ones = costs.values().new_ones(len(costs))
    bias = -(costs @ ones + costs.T @ ones) / 2
    device = check.device_for(matrix, None)
    bits = (_ground_states(-costs, bias, restarts, sweeps, generator, device) + 1) / 2
    return _report(bits, _form(costs, bits), all_restarts, device)


def max_cut(
    adjacency: ArrayLike,
    *,
    restarts: int = 64,
    sweeps: int = 1000,
    all_restarts: bool = False,
    generator: torch.Generator | None = None,
) -> Solution:
    """Split a graph so that the edges between its sides weigh most; the rest is as in `ising`.

    `adjacency` is symmetric, dense or sparse. The solution is each node's side, ±1, and the
    objective is the weight of the cut.

    Examples:
        >>> hop.optimize.max_cut(torch.ones(4, 4)).objective
        4.0
    """
    weights = _sparse("adjacency", adjacency)
    if ((weights - weights.T).coalesce().values().abs() > 1e-5 * largest(weights.values())).any():
        raise ValueError(
            "adjacency must be symmetric; if it lists each edge once, pass adjacency + adjacency.T"
        )
    device, field = check.device_for(adjacency, None), weights.values().new_zeros(len(weights))
    sides = _ground_states(-weights, field, restarts, sweeps, generator, device)
    lost = (_form(weights, sides) - weights.values().sum()) / 4
    found = _report(sides, lost, all_restarts, device)
    return found._replace(objective=0 - found.objective)


def _sparse(name: str, given: Any) -> Tensor:
    matrix = as_coo(name, check.doubles(name, given) if isinstance(given, list | tuple) else given)
    check.tensor(name, matrix.values())
    return matrix.detach().double()


def _form(matrix: Tensor, states: Tensor) -> Tensor:
    columns = states.double().T
    return (columns * (matrix @ columns)).sum(0)


def _ground_states(
    matrix: Tensor,
    field: Tensor,
    restarts: int,
    sweeps: int,
    generator: torch.Generator | None,
    device: torch.device,
) -> Tensor:
    """Only the annealing runs on `device`. The problem and the result are on the host."""
    weights = off_diagonal(matrix)
    unit = largest(weights.values()) if len(weights.values()) else largest(field)
    # A field far beyond all couplings decides its spin, and need not overflow single precision.
    weights, field = (weights / unit).coalesce(), (field / unit).clamp(-1e18, 1e18)
    temperatures = schedule(weights, field, check.integer("sweeps", sweeps, 1))
    couplings, bias = as_couplings(weights, device), field.float().to(device)
    return anneal(couplings, bias, (-1, 1), temperatures, restarts, generator).cpu()


def _report(
    states: Tensor, objectives: Tensor, all_restarts: bool, device: torch.device
) -> Solution:
    states, objectives = states.to(device), objectives.to(widest_float(device)).to(device)
    valid = objectives.isfinite()
    return (
        Solution(states, objectives, valid) if all_restarts else best_of(states, objectives, valid)
    )

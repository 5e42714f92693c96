"""Problems whose energy has a single minimum, which the network reaches exactly."""

import math
from typing import Any

import torch
from torch import Tensor

from .._support import checks as check
from ..hints import ArrayLike
from .convex import descend
from .energy import Energy
from .program import Program
from .solution import Solution, floating_like

MAX_ASSIGNMENT_ENTRIES = 1 << 14
MAX_REFINEMENTS = 50


def linear_program(
    c: ArrayLike,
    A_ub: ArrayLike | None = None,
    b_ub: ArrayLike | None = None,
    A_eq: ArrayLike | None = None,
    b_eq: ArrayLike | None = None,
    bounds: Any = (0, None),
    *,
    max_steps: int = 100_000,
) -> Solution:
    """Minimise `c @ x` with `A_ub @ x <= b_ub`, `A_eq @ x == b_eq` and `bounds`, as `linprog` does.

    An infeasible or unbounded program is not valid, nor is one that `max_steps` do not solve.

    Examples:
        >>> hop.optimize.linear_program([-1, -2], [[1, 1]], [4], bounds=(0, 3)).solution
        tensor([1.0000, 3.0000], dtype=torch.float64)
    """
    energy = Energy(linear=c)
    for kind, matrix, values in (("ub", A_ub, b_ub), ("eq", A_eq, b_eq)):
        if (matrix is None) != (values is None):
            raise ValueError(f"A_{kind} and b_{kind} go together; pass both or neither")
        if matrix is not None and values is not None:
            energy = (energy.at_most if kind == "ub" else energy.equal)(matrix, values)
    found = energy.descend((0, None) if bounds is None else bounds, max_steps=max_steps)
    return found._replace(solution=floating_like(found.solution, c))


def decompose(
    signal: ArrayLike,
    basis: ArrayLike,
    *,
    nonnegative: bool = False,
    sparsity: float = 0.0,
    max_steps: int = 200_000,
) -> Solution:
    """The coefficients x that minimise `½ ‖signal − basis @ x‖² + sparsity · ‖x‖₁`.

    Args:
        signal: `(M,)`.
        basis: `(M, K)`, with one function in each column, as for `lstsq`. `(K, M)` is taken as one
            function in each row, unless it is square.
        nonnegative: Allow no negative coefficient.
        sparsity: The weight of the L1 term, which makes coefficients exactly zero.
        max_steps: As in `Energy.descend`.

    Examples:
        >>> hop.optimize.decompose([1, 3, 5], [[0, 1], [1, 1], [2, 1]]).solution
        tensor([2.0000, 1.0000], dtype=torch.float64)
    """
    target = check.doubles("signal", signal).detach()
    columns = check.doubles("basis", basis).detach().to(target.device)
    if (
        target.ndim != 1
        or columns.ndim != 2
        or len(target) not in columns.shape
        or 0 in columns.shape
    ):
        raise ValueError(
            f"signal must have shape (M,) and basis (M, K); got {tuple(target.shape)} and "
            f"{tuple(columns.shape)}"
        )
    columns = columns if len(columns) == len(target) else columns.T
    check.dense_size(columns.shape[1], "Use fewer basis functions.")
    sparsity, ones = check.number("sparsity", sparsity, 0), torch.ones_like(columns[0])
    low = ones * (0 if nonnegative else -math.inf)
    unconstrained = columns[:0], ones[:0], ones[:0]
    program = Program(
        columns.T @ columns,
        -target @ columns,
        *unconstrained,
        low,
        ones * math.inf,
        sparsity * ones,
    )
    x, _, optimal = descend(program, check.integer("max_steps", max_steps, 1))
    objective = (target - columns @ x).square().sum() / 2 + sparsity * x.abs().sum()
    return Solution(floating_like(x, signal), float(objective), optimal)


def assignment(cost: ArrayLike, *, maximize: bool = False) -> Solution:
    """Give each row of `cost` a column of its own at the least total cost.

    The solution holds each row's column. With more rows than columns, those left over get −1. The
    matrix may have 16,384 entries at most.

    Examples:
        >>> hop.optimize.assignment([[4, 1, 3], [2, 0, 5], [3, 2, 2]])
        Solution(solution=tensor([1, 0, 2]), objective=5.0, valid=True)
    """
    costs = check.matrix("cost", check.doubles("cost", cost).detach(), "(rows, columns)")
    if not 0 < costs.numel() <= MAX_ASSIGNMENT_ENTRIES:
        raise ValueError(
            f"cost must have 1 to {MAX_ASSIGNMENT_ENTRIES} entries, got {costs.numel()}; for more "
            "use scipy.optimize.linear_sum_assignment"
        )
    tall = len(costs) > costs.shape[1]
    signed = -costs if maximize else costs
    chosen, optimal = _matching(signed.T if tall else signed)
    chosen = chosen.T if tall else chosen
    valid = optimal and int(chosen.sum()) == min(costs.shape)
    valid = valid and all(int(chosen.sum(dim).max()) == 1 for dim in (0, 1))
    columns = torch.where(chosen.any(1), chosen.long().argmax(1), -1)
    return Solution(columns, float(costs[chosen].sum()), valid)


def _matching(costs: Tensor) -> tuple[Tensor, bool]:
    """A mask of the chosen entries, for no more rows than columns, with one neuron for each entry.

    The prices of a run rule out most entries. The next run takes the rest, with the prices
    subtracted, and so resolves finer differences.
    """
    count, width = costs.shape
    totals = costs.new_ones(count + 1 + width)
    totals[count] = width - count
    # One more row takes all the columns that are left over.
    padded = torch.nn.functional.pad(costs, (0, 0, 0, int(count < width)))
    rows, columns = torch.ones_like(padded).nonzero().T
    given = remaining = padded.flatten()
    ties, optimal = torch.Generator().manual_seed(0), True
    for _ in range(MAX_REFINEMENTS):
        if len(rows) <= width or not optimal:
            break
        if remaining.abs().max() <= 1e-14 * given.abs().max() or not given.any():
            given = remaining = torch.rand(len(rows), generator=ties, device="cpu").to(costs)
        lines = torch.arange(len(totals), device=costs.device)[:, None]
        sums = ((lines == rows) | (lines == count + 1 + columns)).to(costs)
        zeros = torch.zeros_like(remaining)
        program = Program(None, remaining, sums, totals, totals, zeros, zeros + math.inf, zeros)
        shares, prices, optimal = descend(program, 100_000, tolerance=0.02 / width)
        reduced = remaining + prices @ sums
        # Drop the most expensive half unit of activity. What remains still contains an assignment,
        # so the best one costs no more than that.
        dearest, order = reduced.sort(descending=True)
        error = dearest[shares[order].cumsum(0) > 0.5].abs().max()
        kept = reduced <= 2 * width * error + 1e-14 * given.abs().max()
        rows, columns, given, remaining = (part[kept] for part in (rows, columns, given, reduced))
    chosen = torch.zeros_like(padded, dtype=torch.bool)
    chosen[rows, columns] = True
    return chosen[:count], optimal

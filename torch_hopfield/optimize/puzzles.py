"""Puzzles as packings: one neuron for each placement, which inhibits those that it rules out."""

import math

import numpy as np
import torch
from torch import Tensor

from .._support import checks as check
from ..couplings import Sparse
from ..hints import ArrayLike
from .annealing import anneal, off_diagonal
from .solution import Solution

MAX_QUEENS = 128
MAX_SUDOKU_SIDE = 25
FIRST_SWEEPS = 250
# A placement gains almost what one conflict costs, so pieces slide past each other cheaply.
BIAS, HOT, COLD = 0.95, 0.3, 0.1


def n_queens(
    n: int,
    *,
    restarts: int = 64,
    max_sweeps: int = 32_000,
    generator: torch.Generator | None = None,
) -> Solution:
    """Place n queens, up to 128, so that none attacks another.

    The solution holds the column of the queen in each row, or −1, and the objective is the number
    of queens left unplaced. Ever longer anneals run until one succeeds or `max_sweeps` are spent.

    Examples:
        >>> sorted(hop.optimize.n_queens(8).solution.tolist())
        [0, 1, 2, 3, 4, 5, 6, 7]
    """
    if check.integer("n", n, 1) > MAX_QUEENS:
        raise ValueError(f"n is {n}, but the limit is {MAX_QUEENS}; use a constructive method")
    row, column = torch.cartesian_prod(*[torch.arange(n, device="cpu")] * 2).T
    lines = torch.stack([row, column, row + column, row - column + n], 1)
    device = check.device_for(None, None)
    board = _pack(lines, n, restarts, max_sweeps, generator, device).view(n, n).to(device)
    missing = n - int(board.sum())
    return Solution(
        torch.where(board.any(1), board.long().argmax(1), -1), float(missing), missing == 0
    )


def sudoku(
    grid: ArrayLike,
    *,
    restarts: int = 64,
    max_sweeps: int = 128_000,
    generator: torch.Generator | None = None,
) -> Solution:
    """Fill a grid of side 4, 9, 16 or 25, in which 0 is a blank.

    The objective is the number of cells left blank. The other arguments are those of `n_queens`.

    Examples:
        >>> hop.optimize.sudoku([[1, 0, 0, 0], [0, 0, 1, 2], [4, 3, 0, 0], [0, 0, 0, 3]]).solution
        tensor([[1, 2, 3, 4],
                [3, 4, 1, 2],
                [4, 3, 2, 1],
                [2, 1, 4, 3]])
    """
    clues, device = check.doubles("grid", grid).cpu(), check.device_for(grid, None)
    side = check.square("grid", clues.shape)
    box = math.isqrt(side)
    if box**2 != side or side > MAX_SUDOKU_SIDE:
        raise ValueError(f"grid must have a side of 4, 9, 16 or 25, got {side}")
    check.alphabet("grid", clues, range(side + 1), "write 0 for a blank")
    numbers = torch.arange(side, device=clues.device)
    row, column, digit = torch.cartesian_prod(numbers, numbers, numbers).T
    places = row, column, row // box * box + column // box
    claims = torch.stack([row * side + column, *(place * side + digit for place in places)], 1)
    given = clues[row, column] == digit + 1
    counts = [torch.bincount(kind[given], minlength=side**2)[kind] for kind in claims.T]
    taken, blanks = torch.stack(counts).amax(0), int((clues == 0).sum())
    filled, consistent = clues.long(), bool(taken.max() <= 1)
    if consistent and (taken == 0).any():
        options = (taken == 0).nonzero()[:, 0]
        chosen = options[_pack(claims[options], blanks, restarts, max_sweeps, generator, device)]
        filled[row[chosen], column[chosen]] = digit[chosen] + 1
    missing = int((filled == 0).sum())
    return Solution(filled.to(device), float(missing), consistent and missing == 0)


def _pack(
    claims: Tensor,
    goal: int,
    restarts: int,
    max_sweeps: int,
    generator: torch.Generator | None,
    device: torch.device,
) -> Tensor:
    """A mask of up to `goal` placements that agree in no column of `claims`, on the host."""
    count, kinds = claims.shape
    labels = claims * kinds + torch.arange(kinds, device=claims.device)
    ordered, places = labels.flatten().sort()
    owners, pairs = places // kinds, [claims.new_zeros(2, 0)]
    for gap in range(1, int(ordered.bincount().max())):
        pairs.append(torch.stack([owners[:-gap], owners[gap:]])[:, ordered[:-gap] == ordered[gap:]])
    links = torch.cat(pairs, 1)
    shared = torch.sparse_coo_tensor(
        links,
        torch.ones_like(links[0]).float(),
        (count, count),
        device="cpu",
        check_invariants=False,
    )
    inhibition = Sparse(-off_diagonal(shared).sign(), device=device)
    bias = torch.full((count,), BIAS, device=device)
    best, sweeps = torch.zeros_like(bias), FIRST_SWEEPS
    remaining = check.integer("max_sweeps", max_sweeps, 1)
    while remaining > 0 and best.sum() < goal:
        temperatures = np.geomspace(HOT, COLD, min(sweeps, remaining)).tolist()
        states = anneal(inhibition, bias, (0, 1), temperatures, restarts, generator)
        states = torch.cat([states * (inhibition.field(states) == 0), best[None]])
        best, remaining, sweeps = states[states.sum(1).argmax()], remaining - sweeps, 2 * sweeps
    return best.cpu() > 0

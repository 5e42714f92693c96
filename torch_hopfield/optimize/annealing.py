"""Annealing of two-level neurons, on a schedule that follows the problem's scale."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._support import checks as check
from .._support.tensors import as_array
from ..couplings import Couplings, Dense, Sparse
from ..dynamics import Asynchronous, Blocks, Dynamics
from ..network import HopfieldNetwork
from ..neurons import Binary
from ..patterns import random
from .scale import sizes

# In units of the typical field on a spin. A glass freezes near 1, and little moves below 0.2.
HOT, FROZEN = 0.85, 0.22
TAIL_SHARE = 0.1
# Spins are grouped into tiers by their typical field, each tier spanning this factor.
TIER_RATIO = 25.0
DENSE_SHARE = 0.2
MAX_STATE_ENTRIES = 1 << 28


def off_diagonal(matrix: Tensor) -> Tensor:
    """The symmetric part of a sparse matrix, without its diagonal and its zeros."""
    both = ((matrix + matrix.T) / 2).coalesce()
    (rows, columns), values = both.indices(), both.values()
    kept = (rows != columns) & (values != 0)
    return torch.sparse_coo_tensor(
        both.indices()[:, kept],
        values[kept],
        both.shape,
        is_coalesced=True,
        device=both.device,
        check_invariants=False,
    )


def as_couplings(matrix: Tensor, device: torch.device) -> Couplings:
    """A sparse matrix in single precision, and in the form that sweeps faster."""
    if len(matrix.values()) > DENSE_SHARE * len(matrix) ** 2:
        return Dense(matrix.float().to_dense(), device=device)
    return Sparse(matrix.float(), device=device)


def schedule(matrix: Tensor, field: Tensor, sweeps: int) -> list[float]:
    """Temperatures for spins with these sparse couplings and this `field` `(N,)`.

    Spins whose couplings are of one size form a tier. Each tier gets sweeps in proportion to its
    spins, in the range in which it freezes. A short tail settles the weakest terms.
    """
    weights, terms = matrix.values(), sizes(matrix.values(), field)
    if len(terms) == 0:
        return [1.0] * sweeps
    totals = field.new_zeros(len(field)).index_add(0, matrix.indices()[0], weights.square())
    squares = as_array(totals if weights.any() else field.square())
    squares = squares[squares > 0] if squares.any() else np.ones(1)
    tiers = np.rint(np.log(squares / np.median(squares)) / (2 * math.log(TIER_RATIO)))
    members = [squares[tiers == tier] for tier in np.unique(tiers)[::-1]]
    tail, shares = int(TAIL_SHARE * sweeps), np.cumsum([0, *map(len, members)]) / len(squares)
    temperatures: list[float] = []
    for tier, count in zip(
        members, np.diff(np.ceil(shares * (sweeps - tail))).astype(int), strict=True
    ):
        if count:
            typical = math.sqrt(tier.mean())
            temperatures += np.geomspace(HOT * typical, FROZEN * typical, count).tolist()
    weak = float(terms.kthvalue(math.ceil(len(terms) / 10)).values)
    coldest = min(FROZEN * typical, weak / 4)
    return [*temperatures, *np.geomspace(FROZEN * typical, coldest, tail).tolist()]


def require_within_limit(restarts: int, entries: int) -> None:
    if check.integer("restarts", restarts, 1) * entries > MAX_STATE_ENTRIES:
        raise ValueError(
            f"{restarts} restarts of {entries} entries each exceed the limit of "
            f"{MAX_STATE_ENTRIES}; use fewer restarts, or a smaller problem"
        )


def anneal(
    couplings: Couplings,
    bias: Tensor,
    values: tuple[int, int],
    temperatures: Sequence[float],
    restarts: int,
    generator: torch.Generator | None,
) -> Tensor:
    """`(restarts, N)` local minima: random starts, cooled as one batch and then quenched."""
    require_within_limit(restarts, couplings.size)
    states = random(
        restarts, couplings.size, values=values, generator=generator, device=bias.device
    )
    stages: tuple[Dynamics, ...] = (
        Asynchronous("sequential", temperature=temperatures),
        Asynchronous(),
    )
    if isinstance(couplings, Sparse) and not bias.is_cpu:
        stages = Blocks(temperature=temperatures), Blocks()
    for dynamics in stages:
        network = HopfieldNetwork(couplings, Binary(values), dynamics, bias=bias.float())
        states = network.run(states, generator=generator).state
    return states

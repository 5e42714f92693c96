"""How long each head goes on updating."""

import math
import warnings

import torch
from torch import Tensor

from .._support.tracing import has_values
from ..errors import HopfieldWarning
from ..retrieval import associate

DEFAULT_TOLERANCE = 1e-4
# A head that has come to rest within the default tolerance hardly moves in this many more updates.
FEW_UPDATES = 8
MOST_UPDATES = 10_000


def fixed_updates(limits: list[float], tolerances: list[float]) -> int | None:
    """The number of updates that all heads can take to the end, with no test for stopping."""
    alike = min(limits) == max(limits) <= FEW_UPDATES
    # The first update is taken whatever the tolerance.
    fine = limits[0] <= 1 or max(tolerances) <= DEFAULT_TOLERANCE
    return int(limits[0]) if alike and fine else None


def settle(
    query: Tensor,
    keys: Tensor,
    beta: float | Tensor,
    mask: Tensor | None,
    limits: list[float],
    tolerances: list[float],
) -> tuple[Tensor, Tensor]:
    """The last queries `(B, H, L, D)` and their weights, as each head stops by its own rule."""

    def update(query: Tensor) -> tuple[Tensor, Tensor]:
        found, weights = associate(
            query, keys, keys, beta=beta, steps=1, similarity="dot", separation="softmax",
            mask=mask, need_weights=True,
        )  # fmt: skip
        assert weights is not None
        return found, weights

    following, weights = update(query)
    if weights.numel() == 0:
        return query, weights
    if math.inf in limits and not has_values(query):
        raise ValueError("a traced graph cannot update without limit; set update_steps_max")
    limit, tolerance = (
        torch.tensor(each, device=query.device)[:, None, None] for each in (limits, tolerances)
    )
    active = limit > 0
    for step in range(1, int(min(max(limits), MOST_UPDATES)) + 1):
        query, before = torch.where(active, following, query), weights.detach()
        following, weights = update(query)
        moved = torch.linalg.matrix_norm(weights.detach() - before, keepdim=True).amax(0)
        active = active & (moved > tolerance) & (limit > step)
        if has_values(active) and not active.any():
            return query, weights
    if max(limits) > MOST_UPDATES:
        warnings.warn(
            f"a head still moves after {MOST_UPDATES} updates, and was stopped there; raise "
            "update_steps_eps",
            HopfieldWarning,
            stacklevel=2,
        )
    return query, weights

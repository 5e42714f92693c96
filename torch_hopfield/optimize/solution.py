from typing import Any, NamedTuple

import torch
from torch import Tensor


class Solution(NamedTuple):
    """The best that the network found.

    Attributes:
        solution: The decoded answer.
        objective: Its value in the problem's own units, without any penalty.
        valid: Whether it was checked to meet every constraint. For convex problems it must also
            meet the conditions of optimality; for the others nothing proves that it is the best.
    """

    solution: Tensor
    objective: Any
    valid: Any


def best_of(solutions: Tensor, objectives: Tensor, valid: Tensor) -> Solution:
    """The valid restart with the lowest objective, or the lowest of all if none is valid."""
    index = torch.where(valid | ~valid.any(), objectives, torch.inf).argmin()
    return Solution(solutions[index].clone(), float(objectives[index]), bool(valid[index]))


def floating_like(values: Tensor, given: Any) -> Tensor:
    """In the precision of `given` if that is a floating tensor, and otherwise as they are."""
    floating = isinstance(given, Tensor) and given.is_floating_point()
    return values.to(torch.promote_types(given.dtype, torch.float32)) if floating else values

from collections.abc import Sequence
from typing import Any

import torch

from .continuous import PoseGroup
from .discrete import Group
from .poses import Poses


def group_for(
    shape: tuple[int, ...],
    group: str | Sequence[Any] | Poses,
    spatial_dims: int | None,
    device: torch.device,
) -> Group | PoseGroup:
    """The group that a user has named, on patterns of `shape`."""
    if isinstance(group, Poses):
        return PoseGroup(shape, group, spatial_dims)
    return Group(shape, group, spatial_dims, device)

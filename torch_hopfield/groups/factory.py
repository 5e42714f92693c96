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
    if spatial_dims is None and len(shape) == 3 and shape[2] <= 4 < min(shape[:2]):
        raise ValueError(
            f"shape {shape} looks like (H, W, C), but images need their channels first. Use "
            f"{(shape[2], *shape[:2])} and np.moveaxis(image, -1, -3), or pass spatial_dims=2 if "
            f"you do mean {shape[0]} channels"
        )
    if isinstance(group, Poses):
        return PoseGroup(shape, group, spatial_dims)
    return Group(shape, group, spatial_dims, device)

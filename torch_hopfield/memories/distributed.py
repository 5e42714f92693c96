"""Storing under DistributedDataParallel, which overwrites every rank's buffers with rank 0's."""

from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor


def gathered(own_patterns: Callable[[], Tensor]) -> Tensor:
    """The patterns of all ranks in rank order, or one copy if all ranks bring the same."""
    in_worker = torch.utils.data.get_worker_info() is not None
    if in_worker or not (dist.is_available() and dist.is_initialized()):
        return own_patterns()
    shares: list[Any] = [None] * dist.get_world_size()
    try:
        own = own_patterns()
    except (TypeError, ValueError) as error:
        # The other ranks are waiting, and must fail too.
        dist.all_gather_object(shares, str(error))
        raise
    dist.all_gather_object(shares, own.cpu())
    for rank, share in enumerate(shares):
        if isinstance(share, str):
            raise ValueError(f"nothing was stored, because on rank {rank}: {share}")
    if all(torch.equal(share, shares[0]) for share in shares):
        return own
    return torch.cat(shares).to(own.device)

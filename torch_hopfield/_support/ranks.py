"""Exchanges between the ranks of a `torch.distributed` job. Every rank must take part in each."""

import os
import weakref
import zlib
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

Own = TypeVar("Own")


def is_distributed() -> bool:
    in_worker = torch.utils.data.get_worker_info() is not None
    return not in_worker and dist.is_available() and dist.is_initialized()


def checksum(rows: Tensor, start: int = 0) -> int:
    """CRC32 of `rows`, continued from `start`."""
    plain = rows.detach().cpu().contiguous().flatten()
    return zlib.crc32(plain.view(torch.uint8).numpy().data, start) if len(plain) else start


class Ranks:
    """The ranks of `group`, or of the whole job for None, for data that lives on `device`."""

    def __init__(self, group: Any = None, device: torch.device | None = None) -> None:
        self.own, self.count, self.device = dist.get_rank(group), dist.get_world_size(group), device
        # A group's threads end only with its last reference, and can abort Python's exit until
        # then. Torch holds one up to `destroy_process_group`, which must be the last.
        self._group = None if group is None else weakref.ref(group)

    @property
    def group(self) -> Any:
        if self._group is None:
            return None
        if (group := self._group()) is None:
            raise RuntimeError(
                "the memory's process group has been destroyed; make every call and backward pass "
                "before destroy_process_group, or load a checkpoint into a memory with a new group"
            )
        return group

    def to(self, device: torch.device) -> "Ranks":
        """The same ranks for data on `device`, also after their group has been destroyed."""
        moved = object.__new__(Ranks)
        vars(moved).update(vars(self), device=device)
        return moved

    def __deepcopy__(self, memo: Any) -> "Ranks":
        return self

    def __reduce__(self) -> Any:
        raise TypeError("a process group cannot be pickled; save the memory's state_dict instead")

    def all_gather_object(self, value: Any) -> list[Any]:
        """The Python `value` of every rank."""
        values: list[Any] = [None] * self.count
        with nullcontext() if (gpu := self._nccl_device()) is None else torch.cuda.device(gpu):
            dist.all_gather_object(values, value, self.group)
        return values

    def all_or_none(
        self, attempt: Callable[[], Own], summary: Callable[[Own], Any]
    ) -> tuple[Own, list]:
        """This rank's result, and what is `summary` of every rank's. If one fails, all raise."""
        try:
            own = attempt()
            message = None, summary(own)
        except Exception as error:
            self.all_gather_object((str(error), None))
            raise
        messages = self.all_gather_object(message)
        for rank, (problem, _) in enumerate(messages):
            if problem is not None:
                raise ValueError(f"nothing was done, because on rank {rank}: {problem}")
        return own, [each for _, each in messages]

    def all_reduce(self, values: Tensor) -> Tensor:
        """The sum over the ranks. Its backward pass is an exchange too."""
        return _Sum.apply(values.to(self._nccl_device()), self).to(values.device)

    def all_gather(self, values: Tensor) -> Tensor:
        """`(ranks, *shape)`, from one shape on every rank."""
        return self.all_gather_rows(values[None], [1] * self.count)

    def all_gather_rows(self, rows: Tensor, counts: list[int]) -> Tensor:
        """The rows of all ranks, which bring `counts` of them."""
        before, after = (
            rows.new_zeros(sum(part), *rows.shape[1:])
            for part in (counts[: self.own], counts[self.own + 1 :])
        )
        return self.all_reduce(torch.cat([before, rows, after]))

    def _nccl_device(self) -> torch.device | None:
        """This rank's GPU, if the group has NCCL alone, which can exchange nothing from the CPU."""
        if str(dist.get_backend(self.group)) not in ("nccl", "cuda:nccl"):
            return None
        if self.device is not None and self.device.type == "cuda":
            return self.device
        if bound := getattr(self.group or dist.group.WORLD, "bound_device_id", None):
            return bound
        # Without `torch.cuda.set_device` the current GPU is the first, on every rank.
        local = int(os.environ.get("LOCAL_RANK", dist.get_rank())) % torch.cuda.device_count()
        chosen = torch.cuda.is_initialized() and torch.cuda.current_device()
        return torch.device("cuda", chosen or local)


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor, ranks: Ranks) -> Tensor:
        context.ranks, total = ranks, values.clone(memory_format=torch.contiguous_format)
        if total.numel():
            dist.all_reduce(total, group=ranks.group)
        return total

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Sum.apply(gradient, context.ranks), None

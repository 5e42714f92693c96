"""Rows that are appended in amortised constant time, under a lock, and may be split over ranks."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..._support import checks as check
from ..._support.checkpoint import Saved
from ..._support.registration import Device
from ..._support.tensors import first_rows
from ..._support.tracing import has_values
from .base import PatternStore
from .distributed import Rows, Shard, own_rows, with_extra_state

# The one entry in the `state_dict` of a memory with a process group. Torch's tools know this name.
SHARDS = "_extra_state"


class AppendableStore(PatternStore):
    _hop_shard: Shard | None = None

    def __init__(self, shape: tuple[int, ...], device: Device, dtype: torch.dtype | None) -> None:
        super().__init__(shape, device, dtype)
        # Spare capacity: each stored tensor is a view of the start of a larger tensor here.
        self._hop_reserved: dict[str, Tensor] = {}
        self._hop_lock = threading.RLock()

    def _hop_drop_derived(self) -> None:
        """Drop the caches that were computed from the rows."""

    def _hop_append(self, *new: Tensor) -> None:
        pairs = zip(self._growing, new, strict=True)
        self._hop_set_rows([self._hop_extended(name, rows) for name, rows in pairs])

    def __len__(self) -> int:
        return super().__len__() if self._hop_shard is None else self._hop_shard.total

    def _hop_shard_over(self, process_group: Any) -> None:
        """A share is no buffer, since `DistributedDataParallel` would overwrite it."""
        if process_group is not None:
            self._hop_shard = Shard.of(process_group, self.patterns.device)
            self.__class__ = with_extra_state(self.__class__)  # type: ignore[arg-type]
            for name in (*self._growing, *self._hop_optional):
                self.__dict__[name] = self._buffers.pop(name)

    def _hop_own(self, given: Any) -> Any:
        return given if self._hop_shard is None else own_rows(given)

    def _hop_on_all_ranks(self, attempt: Callable[[], Any]) -> Any:
        return (
            attempt()
            if self._hop_shard is None
            else self._hop_shard.ranks.all_or_none(attempt, type)[0]
        )

    def _hop_rows(self) -> Rows:
        return tuple(getattr(self, name) for name in self._growing)

    def _hop_store(self, checked: Callable[[], Rows], gather: bool) -> None:
        with self._hop_lock:
            if self._hop_shard is None:
                super()._hop_store(checked, gather)
                return
            shard, new = self._hop_shard.extended(checked, gather)
            if shard.total > len(self):
                with self._hop_all_or_nothing():
                    self._hop_append(*new)
                    self._hop_shard = shard

    def _hop_extended(self, name: str, new: Tensor) -> Tensor:
        old, reserved = getattr(self, name), self._hop_reserved.get(name)
        if len(old) == 0:
            return new.clone(memory_format=torch.contiguous_format)
        if not has_values(new):
            return torch.cat([old, new])
        count = len(old) + len(new)
        if reserved is None or reserved.data_ptr() != old.data_ptr() or len(reserved) < count:
            reserved = self._hop_reserved[name] = old.new_empty(
                max(count, len(old) * 3 // 2), *old.shape[1:]
            )
            reserved[: len(old)] = old
        reserved[len(old) : count] = new
        return first_rows(reserved, count)

    def _hop_set_rows(self, rows: Sequence[Tensor]) -> None:
        for name, value in zip(self._growing, rows, strict=True):
            setattr(self, name, value)
        self._hop_guard_indices()
        self._hop_drop_derived()
        self._hop_derive()

    def _hop_keep(self, kept: Tensor) -> None:
        shard = self._hop_shard
        if shard is not None:
            shard, kept = shard.kept(kept)
        self._hop_set_rows([rows[kept] for rows in self._hop_rows()])
        self._hop_shard, self._hop_reserved = shard, {}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with self._hop_lock:
            before = self._hop_rows()
            if self._hop_shard is not None:
                self._hop_set_rows([fn(rows) for rows in before])
                ranks = self._hop_shard.ranks.to(self.patterns.device)
                self._hop_shard = self._hop_shard._replace(ranks=ranks)
                if (limit := self._hop_get_optional("threshold")) is not None:
                    self._hop_set_optional("threshold", fn(limit))
            super()._apply(fn, recurse)
            if self.patterns is not before[0]:
                self._hop_reserved = {}
                self._hop_drop_derived()
            return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        with self._hop_lock:
            super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        with self._hop_lock:
            super()._load_from_state_dict(*arguments)

    def _hop_saved_share(self) -> dict[str, tuple]:
        assert self._hop_shard is not None
        threshold = self._hop_get_optional("threshold")
        limit = None if threshold is None else float(threshold)
        return self._hop_shard.saved(self._hop_rows(), self._configuration(), limit)

    def _hop_load_share(self, saved: Saved) -> None:
        assert self._hop_shard is not None
        device, wide = self.patterns.device, check.working_dtype(self.patterns.dtype)
        self._hop_shard, rows, limit = self._hop_shard.loaded(saved)
        self._hop_set_rows([x.to(self.patterns if x.is_floating_point() else device) for x in rows])
        threshold = None if limit is None else torch.tensor(limit, dtype=wide).to(device)
        self._hop_set_optional("threshold", threshold)

    def _hop_follow(self, source: Self) -> None:
        if self._hop_shard is None:
            return super()._hop_follow(source)
        # Without the check of a load, which every rank would have to join.
        with self._hop_lock, self._hop_all_or_nothing():
            return self._hop_load_share(source._hop_saved_share())

    def _check_values(self, saved: Saved) -> None:
        super()._check_values(saved)
        if self._hop_shard is not None and SHARDS in saved:
            fault = self._hop_shard.fault(saved[SHARDS], self._configuration(), self.shape)
            if fault is not None:
                raise self._mismatch(fault)

    def _hop_adopt(self, saved: dict[str, Any], description: Saved) -> dict[str, Any]:
        self._hop_reserved = {}
        self._hop_drop_derived()
        return super()._hop_adopt(saved, description)

    def __getstate__(self) -> dict[str, Any]:
        with self._hop_lock:
            state = super().__getstate__() | {"_buffers": self._buffers.copy()}
        return {
            key: value for key, value in state.items() if key not in ("_hop_lock", "_hop_reserved")
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_hop_reserved": {}, "_hop_lock": threading.RLock()})

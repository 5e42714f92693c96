"""Rows that are appended in amortised constant time, under a lock, and may be split over ranks."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ..._support import checks as check
from ..._support.checkpoint import Saved
from ..._support.ranks import Ranks
from ..._support.registration import Device
from ..._support.tensors import first_rows
from ..._support.tracing import has_values
from .base import PatternStore
from .distributed import Rows, Shard, own_rows, with_extra_state

# The one entry in the `state_dict` of a memory with a process group. Torch's tools know this name.
SHARDS = "_extra_state"


class AppendableStore(PatternStore):
    _shard: Shard | None = None

    def __init__(self, shape: tuple[int, ...], device: Device, dtype: torch.dtype | None) -> None:
        super().__init__(shape, device, dtype)
        # Each stored tensor is the start of a larger one here, which new rows are written into.
        self._reserved: dict[str, Tensor] = {}
        self._lock = threading.RLock()

    def _drop_derived(self) -> None:
        """Forget what was computed from the rows, which have changed."""

    def _append(self, *new: Tensor) -> None:
        pairs = zip(self._growing, new, strict=True)
        self._set_rows([self._extended(name, rows) for name, rows in pairs])

    def __len__(self) -> int:
        return super().__len__() if self._shard is None else self._shard.total

    def _shard_over(self, process_group: Any) -> None:
        """A share is no buffer, since `DistributedDataParallel` would overwrite it."""
        if process_group is not None:
            self._shard = Shard.of(process_group, self.patterns.device)
            self.__class__ = with_extra_state(self.__class__)  # type: ignore[arg-type]
            for name in (*self._growing, *self._optional):
                self.__dict__[name] = self._buffers.pop(name)

    def _own(self, given: Any) -> Any:
        return given if self._shard is None else own_rows(given)

    def _on_all_ranks(self, attempt: Callable[[], Any]) -> Any:
        return attempt() if self._shard is None else self._shard.ranks.all_or_none(attempt, type)[0]

    def _rows(self) -> Rows:
        return tuple(getattr(self, name) for name in self._growing)

    def _store(self, checked: Callable[[], Rows], gather: bool) -> None:
        with self._lock:
            if self._shard is None:
                super()._store(checked, gather)
                return
            shard, new = self._shard.extended(checked, gather)
            if shard.total > len(self):
                with self._all_or_nothing():
                    self._append(*new)
                    self._shard = shard

    def _extended(self, name: str, new: Tensor) -> Tensor:
        old, reserved = getattr(self, name), self._reserved.get(name)
        if len(old) == 0:
            return new.clone(memory_format=torch.contiguous_format)
        if not has_values(new):
            return torch.cat([old, new])
        count = len(old) + len(new)
        if reserved is None or reserved.data_ptr() != old.data_ptr() or len(reserved) < count:
            reserved = self._reserved[name] = old.new_empty(
                max(count, len(old) * 3 // 2), *old.shape[1:]
            )
            reserved[: len(old)] = old
        reserved[len(old) : count] = new
        return first_rows(reserved, count)

    def _set_rows(self, rows: Sequence[Tensor]) -> None:
        for name, value in zip(self._growing, rows, strict=True):
            setattr(self, name, value)
        self._guard_indices()
        self._drop_derived()
        self._derive()

    def _keep(self, kept: Tensor) -> None:
        shard = self._shard
        if shard is not None:
            shard, kept = shard.kept(kept)
        self._set_rows([rows[kept] for rows in self._rows()])
        self._shard, self._reserved = shard, {}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with self._lock:
            before = self._rows()
            if self._shard is not None:
                self._set_rows([fn(rows) for rows in before])
                ranks = Ranks(self._shard.ranks.group, self.patterns.device)
                self._shard = self._shard._replace(ranks=ranks)
                if (limit := self._get_optional("threshold")) is not None:
                    self._set_optional("threshold", fn(limit))
            super()._apply(fn, recurse)
            if self.patterns is not before[0]:
                self._reserved = {}
                self._drop_derived()
            return self

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        with self._lock:
            super()._save_to_state_dict(destination, prefix, keep_vars)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        with self._lock:
            super()._load_from_state_dict(*arguments)

    def _saved_share(self) -> dict[str, tuple]:
        assert self._shard is not None
        threshold = self._get_optional("threshold")
        limit = None if threshold is None else float(threshold)
        return self._shard.saved(self._rows(), self._configuration(), limit)

    def _load_share(self, saved: Saved) -> None:
        assert self._shard is not None
        device, wide = self.patterns.device, check.working_dtype(self.patterns.dtype)
        self._shard, rows, limit = self._shard.loaded(saved)
        self._set_rows([x.to(self.patterns if x.is_floating_point() else device) for x in rows])
        threshold = None if limit is None else torch.tensor(limit, dtype=wide).to(device)
        self._set_optional("threshold", threshold)

    def _follow(self, source: Self) -> None:
        if self._shard is None:
            return super()._follow(source)
        # Without the check of a load, which every rank would have to join.
        with self._lock, self._all_or_nothing():
            return self._load_share(source._saved_share())

    def _check_values(self, saved: Saved) -> None:
        super()._check_values(saved)
        if self._shard is not None and SHARDS in saved:
            fault = self._shard.fault(saved[SHARDS], self._configuration(), self.shape)
            if fault is not None:
                raise self._mismatch(fault)

    def _adopt(self, saved: dict[str, Any], description: Saved) -> dict[str, Any]:
        self._reserved = {}
        self._drop_derived()
        return super()._adopt(saved, description)

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            state = super().__getstate__() | {"_buffers": self._buffers.copy()}
        return {key: value for key, value in state.items() if key not in ("_lock", "_reserved")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_reserved": {}, "_lock": threading.RLock()})

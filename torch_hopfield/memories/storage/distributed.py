"""Storing in a `torch.distributed` job: on every rank alike, or each rank its own share."""

import zlib
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._support.ranks import Ranks, checksum, is_distributed
from ..._support.tensors import first_rows, is_finite, is_sharded

# A share is saved in slots, so that a checkpoint has the same keys for any number of ranks.
SLOTS = 256

# Tensors with a row for each new pattern.
Rows = tuple[Tensor, ...]


def gathered(checked: Callable[[], Rows], device: torch.device) -> Rows:
    """The rows of all ranks in rank order, or one copy if all ranks bring the same.

    `DistributedDataParallel` overwrites every rank's buffers with rank 0's, so they must agree.
    """
    if not is_distributed():
        return checked()
    own, shards = Ranks(None, device).all_or_none(checked, lambda rows: [x.cpu() for x in rows])
    _common_kind([_kind(shard) for shard in shards if len(shard[0])])
    if all(all(map(torch.equal, shard, shards[0])) for shard in shards):
        return own
    brought = [shard for shard in shards if len(shard[0])] or shards[:1]
    return tuple(torch.cat(parts).to(own[0].device) for parts in zip(*brought, strict=True))


def own_rows(given: Any) -> Any:
    """This rank's rows of a `DTensor`, or anything else as it is."""
    if not (isinstance(given, Tensor) and is_sharded(given)):
        return given
    shards: Any = given
    if len(shards.placements) > 1 or not all(
        p.is_shard(0) or p.is_replicate() for p in shards.placements
    ):
        raise ValueError(
            f"a DTensor must be split by rows on a flat mesh, but has {shards.placements}; "
            "redistribute it to [Shard(0)], or pass each rank's rows as a plain tensor"
        )
    return shards.to_local()


@cache
def with_extra_state(kind: Any) -> type:
    """The class of a `kind` of memory that has a process group, and saves its share.

    Torch's distributed tools ask the class, not the instance, whether there is extra state.
    """
    has_own = kind.get_extra_state is not torch.nn.Module.get_extra_state

    def get_extra_state(memory: Any) -> dict[str, Any]:
        return memory._hop_saved_share() | (
            {"own": kind.get_extra_state(memory)} if has_own else {}
        )

    def set_extra_state(memory: Any, state: Mapping[str, Any]) -> None:
        memory._hop_load_share(state)
        if has_own:
            kind.set_extra_state(memory, state["own"])

    members = {"get_extra_state": get_extra_state, "set_extra_state": set_extra_state}
    return type(kind.__name__, (kind,), members | {"__module__": kind.__module__})


class Slot(NamedTuple):
    """A part of a share, and what all parts of one checkpoint agree on."""

    configuration: str
    total: int
    threshold: float | None
    places: Tensor
    rows: Rows
    history: int

    def as_saved(self) -> tuple:
        """A plain tuple, which a distributed checkpoint loads at any size."""
        return *self[:4], *self.rows, self.history

    @staticmethod
    def of(saved: tuple) -> "Slot":
        rows, history = (
            (saved[4:], 0) if isinstance(saved[-1], Tensor) else (saved[4:-1], saved[-1])
        )
        return Slot(saved[0], saved[1], saved[2], saved[3], rows, history)


class Shard(NamedTuple):
    """The rising indices of this rank's patterns, on the host, among the `total` of all ranks.

    `history` is a checksum of all changes so far. It tells which shares belong together.
    """

    ranks: Ranks
    places: Tensor
    total: int
    history: int = 0

    @staticmethod
    def of(group: Any, device: torch.device) -> "Shard":
        if not (is_distributed() and isinstance(group, torch.distributed.ProcessGroup)):
            raise TypeError(
                f"process_group must be a group that this rank belongs to, got {group!r}; call "
                "torch.distributed.init_process_group, and pass torch.distributed.group.WORLD"
            )
        if (ranks := Ranks(group, device)).count > SLOTS:
            raise ValueError(f"process_group has {ranks.count} ranks; use at most {SLOTS}")
        return Shard(ranks, torch.arange(0, device="cpu"), 0)

    def extended(self, checked: Callable[[], Rows], once: bool) -> tuple["Shard", Rows]:
        """The share after every rank has stored, and the rows that this one keeps.

        With `once`, rows that all ranks bring alike are dealt out among them.
        """
        own, summaries = self.ranks.all_or_none(
            checked, lambda rows: (len(rows[0]), _kind(rows), [checksum(part) for part in rows])
        )
        counts, rank = [count for count, _, _ in summaries], self.ranks.own
        kind = _common_kind([kind for count, kind, _ in summaries if count])
        if kind and counts[rank] == 0:
            own = tuple(own[0].new_empty(0, *shape, dtype=dtype) for shape, dtype in kind)
        if once and all(each == summaries[0] for each in summaries):
            counts = [len(part) for part in own[0].tensor_split(len(counts))]
            own = tuple(part.split(counts)[rank] for part in own)
        new = self.total + sum(counts[:rank]) + torch.arange(counts[rank], device="cpu")
        history = zlib.crc32(repr((counts, summaries)).encode(), self.history)
        places = torch.cat([self.places, new])
        return Shard(self.ranks, places, self.total + sum(counts), history), own

    def kept(self, kept: Tensor) -> tuple["Shard", Tensor]:
        """The share after all but the `kept` patterns are gone, and which of this rank's stay."""
        own = kept.cpu()[self.places]
        places = kept.cpu().cumsum(0)[self.places[own]] - 1
        shard = Shard(self.ranks, places, int(kept.sum()), checksum(kept, self.history))
        return shard, own.to(kept.device)

    def saved(self, rows: Rows, configuration: str, threshold: float | None) -> dict[str, tuple]:
        names, saved = self.slots(), {}
        parts = zip(*(part.tensor_split(len(names)) for part in (self.places, *rows)), strict=True)
        for name, own in zip(names, parts, strict=True):
            places, *held = (first_rows(x, len(x)).cpu() for x in own)
            slot = Slot(configuration, self.total, threshold, places, tuple(held), self.history)
            saved[name] = slot.as_saved()
        return saved

    def fault(self, saved: Any, configuration: str, shape: tuple[int, ...]) -> str | None:
        """Describe any fault in the saved shards, or return None. It is collective."""
        fault = self._own_fault(saved, configuration, shape)
        slots = [] if fault else self._read(saved)
        origins = {(slot.total, slot.threshold, slot.history) for slot in slots}
        own = fault, origins, sum(len(slot.places) for slot in slots)
        faults, every, counts = zip(*self.ranks.all_gather_object(own), strict=True)
        if any(faults):
            return fault or next(filter(None, faults))
        if len(set.union(*every)) > 1 or sum(counts) != slots[0].total:
            return (
                "mixes the shares of different memories, or of one at different times; save on all "
                "ranks at once, and give the memory of each process group a key of its own"
            )
        return None

    def loaded(self, saved: Mapping[str, tuple]) -> tuple["Shard", Rows, float | None]:
        """The share, its rows and the threshold, from what any number of ranks has `saved`."""
        slots = self._read(saved)
        places, order = torch.cat([slot.places for slot in slots]).cpu().sort()
        rows = tuple(torch.cat(x)[order] for x in zip(*(s.rows for s in slots), strict=True))
        return Shard(self.ranks, places, slots[0].total, slots[0].history), rows, slots[0].threshold

    def _own_fault(self, saved: Any, configuration: str, shape: tuple[int, ...]) -> str | None:
        if not (isinstance(saved, Mapping) and saved.keys() >= set(self.slots())):
            return "holds another rank's share; save it with torch.distributed.checkpoint"
        for slot in self._read(saved):
            if (slot.configuration, slot.rows[0].shape[1:]) != (configuration, shape):
                return f"is of {slot.configuration}, with the shape {tuple(slot.rows[0].shape[1:])}"
            if not all(map(is_finite, slot.rows)):
                return "holds NaN or infinity"
        return None

    def _read(self, saved: Mapping[str, tuple]) -> list[Slot]:
        return [Slot.of(saved[name]) for name in self.slots()]

    def slots(self) -> list[str]:
        return [str(slot) for slot in range(self.ranks.own, SLOTS, self.ranks.count)]


def _kind(rows: Rows) -> list[tuple[tuple[int, ...], torch.dtype]]:
    return [(tuple(part.shape[1:]), part.dtype) for part in rows]


def _common_kind(kinds: list[Any]) -> Any:
    for kind in kinds:
        if kind != kinds[0]:
            raise ValueError(
                f"nothing was stored, because the ranks bring rows of different shapes or types, "
                f"{kinds[0]} and {kind}; store the same kind on all"
            )
    return kinds[0] if kinds else None

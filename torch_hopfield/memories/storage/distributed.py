"""Storing in a `torch.distributed` job: on every rank alike, or each rank its own share."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._support.ranks import Ranks, checksum, is_distributed
from ..._support.tensors import first_rows, is_finite, is_sharded

# A share is saved in slots, so that a checkpoint has the same keys for any number of ranks.
SLOTS = 256

# Tensors with a row for each new pattern.
Rows = tuple[Tensor, ...]


def gathered(checked: Callable[[], Rows]) -> Rows:
    """The rows of all ranks in rank order, or one copy if all ranks bring the same.

    `DistributedDataParallel` overwrites every rank's buffers with rank 0's, so they must agree.
    """
    if not is_distributed():
        return checked()
    own, shards = Ranks().all_or_none(checked, lambda rows: [part.cpu() for part in rows])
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


class Shard(NamedTuple):
    """The rising indices of this rank's patterns, on the host, among the `total` of all ranks."""

    ranks: Ranks
    places: Tensor
    total: int

    @staticmethod
    def of(group: Any) -> "Shard":
        if not (is_distributed() and isinstance(group, torch.distributed.ProcessGroup)):
            raise TypeError(
                f"process_group must be a group that this rank belongs to, got {group!r}; call "
                "torch.distributed.init_process_group, and pass torch.distributed.group.WORLD"
            )
        if (ranks := Ranks(group)).count > SLOTS:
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
        return Shard(self.ranks, torch.cat([self.places, new]), self.total + sum(counts)), own

    def kept(self, kept: Tensor) -> tuple["Shard", Tensor]:
        """The share after all but the `kept` patterns are gone, and which of this rank's stay."""
        own = kept.cpu()[self.places]
        places = kept.cpu().cumsum(0)[self.places[own]] - 1
        return Shard(self.ranks, places, int(kept.sum())), own.to(kept.device)

    def saved(self, rows: Rows, configuration: str, threshold: float | None) -> dict[str, tuple]:
        """This rank's slots, as tuples, which a distributed checkpoint loads at any size."""
        slots = self.slots()
        parts = zip(*(part.tensor_split(len(slots)) for part in (self.places, *rows)), strict=True)
        return {
            slot: (
                configuration,
                self.total,
                threshold,
                *(first_rows(x, len(x)).cpu() for x in own),
            )
            for slot, own in zip(slots, parts, strict=True)
        }

    def fault(self, saved: Any, configuration: str, shape: tuple[int, ...]) -> str | None:
        """What is wrong with these slots, if anything is."""
        if not (isinstance(saved, Mapping) and saved.keys() >= set(self.slots())):
            return "holds another rank's share; save it with torch.distributed.checkpoint"
        for found, _, _, _, *rows in (saved[slot] for slot in self.slots()):
            if (found, rows[0].shape[1:]) != (configuration, shape):
                return f"is of {found}, with the shape {tuple(rows[0].shape[1:])}"
            if not all(map(is_finite, rows)):
                return "holds NaN or infinity"
        return None

    def loaded(self, saved: Mapping[str, tuple]) -> tuple["Shard", Rows, float | None]:
        """The share, its rows and the threshold, from what any number of ranks has `saved`."""
        _, totals, thresholds, *columns = zip(*(saved[slot] for slot in self.slots()), strict=True)
        places, *rows = map(torch.cat, columns)
        places, order = places.cpu().sort()
        return Shard(self.ranks, places, totals[0]), tuple(x[order] for x in rows), thresholds[0]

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

"""What the memories of real vectors share: appending, the search, novelty, and several ranks."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._support import checks as check
from .._support.checkpoint import Saved
from .._support.precision import full_precision, widest_float
from .._support.ranks import checksum, is_distributed
from .._support.registration import Device
from .._support.stamps import Stamp
from .._support.subclassing import hook
from .._support.tracing import has_values
from ..hints import ArrayLike, Similarity
from ..retrieval import FEW_PATTERNS, SIMILARITIES, Index, Search, ShardedSearch, unit, unit_for
from .base import Memory
from .storage import AppendableStore, Rows


class Prepared(NamedTuple):
    """All that answers a cue. It never changes, so another thread may store meanwhile."""

    search: Search
    rows: Rows
    model: Any


class _Cache(NamedTuple):
    """`prepared` is right for the first rows of the tensors that match `stamp`."""

    prepared: Prepared
    settings: str
    stamp: Stamp
    checksums: list[int] | None
    first_count: int


# From placed cues `(B, D)` and their mask, to tensors with a row for each cue.
Work = Callable[[Prepared, Tensor, Tensor | None], Sequence[Tensor]]


class SearchedMemory(Memory, AppendableStore):
    """A memory that searches among its patterns.

    Attributes:
        threshold: The highest `novelty` that is accepted; None until `calibrate` is called.
    """

    threshold: Tensor | None
    _hop_name: str
    _hop_hook_names = ("novelty",)
    _hop_cache: _Cache | None = None

    def __init__(
        self,
        shape: int | Sequence[int],
        beta: float | None,
        similarity: Similarity,
        device: Device,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__(shape, (), device=device, dtype=dtype)
        self._hop_register_optional("threshold")
        self.similarity = check.choice("similarity", similarity, SIMILARITIES)
        self.beta = beta

    @property
    def beta(self) -> float:
        """The inverse temperature in use. Set it to None to let it follow the data."""
        if self._hop_given_beta is not None:
            return self._hop_given_beta
        prepared = self._hop_prepared()
        return float(prepared.model.beta) / prepared.search.index.unit**2

    @beta.setter
    def beta(self, beta: float | None) -> None:
        self._hop_given_beta = None if beta is None else check.positive("beta", beta)

    def novelty(self, cue: ArrayLike, known: ArrayLike | None = None) -> Tensor:
        """How unlike all stored patterns each cue is, from `(..., *shape)` to `(...)`.

        It is the distance to the nearest pattern: between unit vectors for "cosine", and the best
        score with its sign changed for "dot".
        """

        def work(prepared: Prepared, cues: Tensor, known: Tensor | None) -> list[Tensor]:
            return [self._hop_novelty(prepared, cues, known)]

        cue, (novelty,) = self._hop_query(cue, known, work)
        return novelty.to(check.working_dtype(cue.dtype))

    @torch.no_grad()
    def calibrate(self, cues: ArrayLike, keep: float = 0.95) -> Self:
        """From now on, give −1 for a cue that is more novel than the share `keep` of these.

        The `cues` should be familiar but not stored. Calibrate again once much has been stored.
        """
        keep = self._hop_on_all_ranks(lambda: check.number("keep", keep, math.ulp(0), 1))
        novelty = hook(self, "novelty", cues).flatten()
        ordered = self._hop_prepared().search.all_gather(novelty).sort().values
        if len(ordered) == 0:
            raise ValueError("cues is empty; pass familiar cues that are not stored")
        last = ordered[max(0, math.ceil(keep * len(ordered) - 1e-9) - 1)]
        with torch.inference_mode(False):
            # The same cue in another batch may round differently.
            self._hop_set_optional("threshold", last + 1e-5 * last.abs())
        return self

    def forget(self, indices: ArrayLike | set[int]) -> Self:
        if self._hop_shard is not None:
            _, summaries = self._hop_shard.ranks.all_or_none(
                lambda: self._hop_kept(indices), checksum
            )
            if len(set(summaries)) > 1:
                raise ValueError("the ranks name different patterns; forget the same on all")
        with self._hop_lock:
            return super().forget(indices)

    def overlaps(self, state: ArrayLike) -> Tensor:
        if (shard := self._hop_shard) is None:
            return super().overlaps(state)
        flat = self._hop_on_all_ranks(lambda: self._flat(state, "state"))
        counts = shard.ranks.all_gather_object(flat[..., 0].numel())
        states = shard.ranks.all_gather_rows(
            flat.reshape(-1, self.size).to(self.patterns.dtype), counts
        )
        found = states.new_zeros(len(states), len(self))
        found[:, shard.places] = super().overlaps(self._shaped(states))
        own = shard.ranks.all_reduce(found).split(counts)[shard.ranks.own]
        return own.reshape(*flat.shape[:-1], len(self)).to(flat.dtype)

    def _hop_shown(self) -> dict[str, Any]:
        return {"beta": self._hop_given_beta}

    def _hop_settings(self) -> str:
        raise NotImplementedError

    def _hop_fit(self, search: Search, rows: Rows, earlier: Prepared | None) -> Any:
        """Fit a reader with a `beta` to `rows`, which start with the rows of `earlier`."""
        raise NotImplementedError

    def _hop_novelty(self, prepared: Prepared, cues: Tensor, known: Tensor | None) -> Tensor:
        return self._hop_distance(prepared, prepared.search.best(cues, known).score)

    def _hop_distance(self, prepared: Prepared, score: Tensor) -> Tensor:
        length = prepared.search.index.unit
        if self.similarity == "dot":
            return -score * length * length
        return torch.where(score < 0, -2 * score, 1).sqrt() * (score < 0) * length

    def _hop_cosine(
        self, prepared: Prepared, cues: Tensor, known: Tensor | None, index: Tensor
    ) -> Tensor:
        search = prepared.search
        best = search.index.normalised(search.rows_at(search.index.patterns, index), known)
        return (unit(best) * unit(cues)).sum(1).clamp(-1, 1)

    def _hop_reject_novel(self, answer: Tensor, novelty: Tensor, known: Tensor | None) -> Tensor:
        limit = self._hop_get_optional("threshold")
        answer = answer if known is None else answer.where(known.any(1), -1)
        return answer if limit is None else torch.where(novelty <= limit, answer, -1)

    def _configuration(self) -> str:
        return f"{self._hop_name}({self._hop_settings()})"

    def _hop_query(self, given: Any, known: Any, work: Work) -> tuple[Tensor, list[Tensor]]:
        """The checked cue, and the results of `work` with its leading dimensions."""
        if self._hop_shard is None:
            cue, rows, mask = self._hop_cues(given, known)
            results = self._hop_answers(rows, mask, work)
        else:
            ranks = self._hop_shard.ranks
            (cue, rows, mask), summaries = ranks.all_or_none(
                lambda: self._hop_cues(given, known),
                lambda own: (len(own[1]), own[1].requires_grad, own[2] is not None),
            )
            counts, differentiated, masked = map(list, zip(*summaries, strict=True))
            if any(masked):
                mask = torch.ones_like(rows, dtype=torch.bool) if mask is None else mask
                mask = ranks.all_gather_rows(mask.byte(), counts).bool()
            if any(differentiated) and not rows.requires_grad:
                rows = rows.detach().requires_grad_()
            results = self._hop_answers(ranks.all_gather_rows(rows, counts), mask, work)
            results = [result.split(counts)[ranks.own] for result in results]
        batch = cue.shape[: -len(self.shape)]
        return cue, [result.reshape((*batch, *result.shape[1:])) for result in results]

    def _hop_cues(self, given: Any, known: Any) -> tuple[Tensor, Tensor, Tensor | None]:
        self._require_patterns()
        cue, mask = self._hop_partly_known(given, known)
        rows = cue.reshape(-1, self.size).to(widest_float(cue.device))
        return cue, rows, None if mask is None else mask.reshape(-1, self.size)

    def _hop_answers(self, rows: Tensor, known: Tensor | None, work: Work) -> Sequence[Tensor]:
        prepared = self._hop_prepared()
        with full_precision(rows.device):
            return work(prepared, prepared.search.index.normalised(rows), known)

    def _hop_prepared(self) -> Prepared:
        self._require_patterns()
        if not has_values(self.patterns):
            return self._hop_prepare(self._hop_rows(), None)
        with self._hop_lock, torch.inference_mode(False):
            rows, cache = self._hop_rows(), self._hop_valid_cache()
            if self._hop_shard is not None and any(
                self._hop_shard.ranks.all_gather_object(cache is None)
            ):
                cache = None
            if cache is not None and cache.prepared.search.count == len(self):
                return cache.prepared
            # Free the stale cache before building the new one.
            self._hop_cache = cache
            earlier = None if cache is None else cache.prepared
            prepared, checksums = self._hop_prepare(rows, earlier), None
            if is_distributed() and self._hop_shard is None:
                checksums = _checksums(rows, cache)
            count = len(self) if cache is None else cache.first_count
            self._hop_cache = _Cache(prepared, self._hop_settings(), Stamp(rows), checksums, count)
            return prepared

    @torch.no_grad()
    def _hop_prepare(self, rows: Rows, earlier: Prepared | None) -> Prepared:
        patterns, shard = rows[0].flatten(1), self._hop_shard
        with full_precision(patterns.device):
            if earlier is not None:
                index = earlier.search.index.grown(patterns)
            else:
                own = len(patterns), unit_for(patterns)
                _, length = own if shard is None else max(shard.ranks.all_gather_object(own))
                index = Index(patterns, self.similarity, length)
            search = Search(index)
            if shard is not None:
                places = shard.places.to(patterns.device)
                search = ShardedSearch(index, shard.ranks, places, shard.total)
            return Prepared(search, rows, self._hop_fit(search, rows, earlier))

    def _hop_valid_cache(self) -> _Cache | None:
        cache, rows = self._hop_cache, self._hop_rows()
        if cache is None or cache.settings != self._hop_settings():
            return None
        if cache.stamp.matches(rows):
            return cache
        # `DistributedDataParallel` rewrites every buffer at each step, mostly unchanged.
        if cache.checksums is None or not cache.stamp.is_of(rows):
            return None
        same = cache.checksums == [checksum(x[: cache.prepared.search.count]) for x in rows]
        self._hop_cache = cache._replace(stamp=Stamp(rows)) if same else None
        return self._hop_cache

    def _hop_append(self, *new: Tensor) -> None:
        cache = self._hop_valid_cache() if has_values(new[0]) else None
        super()._hop_append(*new)
        # The index's origin and unit were chosen for the first patterns.
        if cache is not None and len(self) < 2 * cache.first_count + FEW_PATTERNS:
            self._hop_cache = cache._replace(stamp=Stamp(self._hop_rows()))

    def _hop_drop_derived(self) -> None:
        self._hop_cache = None

    def _hop_resized(self, saved: Saved) -> dict[str, tuple[int, ...]]:
        shapes = super()._hop_resized(saved)
        return shapes | dict.fromkeys(self._hop_optional, ()) if self._hop_shard is None else {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._hop_upgrade_optional("threshold")

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_hop_cache": None}


def _checksums(rows: Rows, cache: _Cache | None) -> list[int]:
    if cache is None or cache.checksums is None:
        return [checksum(part) for part in rows]
    start = len(cache.prepared.rows[0])
    return [checksum(x[start:], old) for x, old in zip(rows, cache.checksums, strict=True)]

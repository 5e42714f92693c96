"""Which patterns can matter to each cue, found by rough scores and then scored exactly."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.chunks import chunks
from .._support.tracing import has_values
from .index import Index

FEW_PATTERNS, CUES_AT_ONCE = 4096, 256
# The first pass looks into a block of so many scores only if their best is high enough.
BLOCK = 32
# Scores may stay rough if their rounding is below this share of their reach.
PRECISE = 4e-5
# A traced program cannot count the scores that need to be exact, and takes this many.
TRACED_EXACT = 16
# Rough scores choose this many neighbours more than are asked for.
SPARE = 8

# How far below its `best` score `(B, 1)` a pattern still matters to each of the cues at `rows`.
Reach = Callable[[Tensor, Tensor | slice], Tensor]


class Scored(NamedTuple):
    """The `scores` of the cues at `rows`: of the patterns at rising `places`, or of all."""

    rows: Tensor | slice
    places: Tensor | None
    scores: Tensor


def scored(index: Index, cues: Tensor, known: Tensor | None, reach: Reach) -> Iterator[Scored]:
    """All cues, in groups and in any order. Scores that pad a shortlist are −∞."""
    if len(index) <= FEW_PATTERNS or not has_values(cues) or len(cues) == 0:
        for part in chunks(len(cues), len(index)):
            yield _among_all(index, cues, known, reach, part, index.wide)
        return
    for rows in torch.arange(len(cues), device=cues.device).split(CUES_AT_ONCE):
        for dtype in dict.fromkeys((index.fast, index.wide)):
            probes, mask = cues.detach()[rows].to(dtype), _at(known, rows)
            owners, places, crowded, precise = _first_pass(index, probes, mask, reach, rows)
            yield from _exactly(index, cues, known, rows, owners, places)
            rows = rows[crowded]
            if len(rows) == 0 or precise:
                break
        for part in chunks(len(rows), len(index) // 4) if len(rows) else ():
            yield _among_all(index, cues, known, reach, rows[part], dtype)


def nearest(index: Index, cues: Tensor, known: Tensor | None, count: int) -> tuple[Tensor, Tensor]:
    """The `count` best scores of each cue, or all if there are fewer, and their places."""
    found = []
    for part in chunks(len(cues), 16 * max(1024, count)):
        own, mask = cues[part], _at(known, part)
        places = _roughly_nearest(index, own.detach(), mask, count + SPARE).sort().values
        scores = index.exact(own, mask, places)
        order = scores.detach().sort(dim=1, descending=True, stable=True).indices[:, :count]
        found.append((scores.gather(1, order), places.gather(1, order)))
    return torch.cat([scores for scores, _ in found]), torch.cat([each for _, each in found])


def _roughly_nearest(index: Index, cues: Tensor, known: Tensor | None, count: int) -> Tensor:
    if len(index) <= count:
        return torch.arange(len(index), device=cues.device).expand(cues.shape[0], -1)
    for dtype in dict.fromkeys((index.fast, index.wide) if has_values(cues) else (index.wide,)):
        probes, tops, places = cues.to(dtype), [], []
        for part in index.parts(probes[: CUES_AT_ONCE // 4], known):
            scores = index.rough(probes, known, part)
            top, place = scores.topk(min(count, scores.shape[1]), sorted=False)
            tops.append(top)
            places.append(place + part.start)
        top, order = torch.cat(tops, 1).topk(count)
        last = top[:, -1:] - index.offsets(probes, known)
        gap = top[:, -1 - SPARE, None] - top[:, -1:]
        if dtype == index.wide or (2 * index.rounding(probes, known, last) < gap).all():
            break
    return torch.cat(places, 1).gather(1, order)


def _first_pass(
    index: Index, cues: Tensor, known: Tensor | None, reach: Reach, rows: Tensor
) -> tuple[Tensor, Tensor, Tensor, bool]:
    """Pairs of a cue and a place; the cues that would have too many; and if rounding is no cause."""
    offsets, found, blocks = index.offsets(cues, known), [], 0
    best, counts = torch.full_like(offsets, -math.inf), torch.zeros_like(offsets)
    crowded = torch.zeros_like(offsets, dtype=torch.bool)
    for part in index.parts(cues, known):
        scores = index.rough(cues, known, part)
        if spare := -scores.shape[1] % BLOCK:
            scores = F.pad(scores, (0, spare), value=-math.inf)
        # The members of a block lie a stride apart, so that its maximum takes vector instructions.
        scores = scores.view(len(cues), BLOCK, -1)
        tops, stride = scores.amax(1), scores.shape[2]
        best = torch.maximum(best, tops.amax(1, True))
        floor, precise = _floor(index, cues, known, best - offsets, reach, rows)
        hits, blocks = tops >= floor + offsets, blocks + stride
        counts += hits.sum(1, True)
        crowded |= (counts > blocks / 4 + 64) | ~floor.isfinite()
        owners, block = (hits & ~crowded).nonzero().T
        if len(owners) == 0 and crowded.all():
            return owners, block, crowded[:, 0], bool(precise.all())
        found.append((owners, block + part.start, block * 0 + stride, scores[owners, :, block]))
    owners, starts, strides, scores = map(torch.cat, zip(*found, strict=True))
    pair, member = (scores >= (floor + offsets)[owners]).nonzero().T
    owners, places = owners[pair], starts[pair] + member * strides[pair]
    crowded = crowded[:, 0] | (owners.bincount(minlength=len(cues)) > len(index) // 32)
    kept = ~crowded[owners]
    return owners[kept], places[kept], crowded, bool((precise[:, 0] | ~crowded).all())


def _floor(
    index: Index,
    cues: Tensor,
    known: Tensor | None,
    best: Tensor,
    reach: Reach,
    rows: Tensor | slice,
) -> tuple[Tensor, Tensor]:
    """The lowest rough score that can matter, and whether rough scores give the right weights."""
    error = index.rounding(cues, known, best)
    span = reach(best - 2 * error, rows).to(best.dtype)
    return best - span - 2 * index.rounding(cues, known, best - span), error < PRECISE * span


def _exactly(
    index: Index, cues: Tensor, known: Tensor | None, rows: Tensor, owners: Tensor, places: Tensor
) -> Iterator[Scored]:
    """Cues with lists of like length go together, so that little is padding."""
    places = places[(owners * len(index) + places).argsort()]
    counts = owners.bincount(minlength=len(rows))
    starts, (ordered, order) = counts.cumsum(0) - counts, counts.sort(descending=True)
    lengths, done = [length for length in ordered.tolist() if length], 0
    while done < len(lengths):
        size = next(chunks(len(lengths), 8 * lengths[done] * cues.shape[1])).stop
        group = order[done : min(done + size, len(lengths))]
        steps = torch.arange(lengths[done], device=rows.device)
        own, last = rows[group], counts[group, None] - 1
        listed = places[starts[group, None] + steps.minimum(last)]
        scores = index.exact(cues[own], _at(known, own), listed)
        yield Scored(own, listed, scores.masked_fill(steps > last, -math.inf))
        done += size


def _among_all(
    index: Index,
    cues: Tensor,
    known: Tensor | None,
    reach: Reach,
    rows: Tensor | slice,
    dtype: torch.dtype,
) -> Scored:
    """Rough scores of all patterns, with exact ones wherever rounding could matter."""
    cues, known = cues[rows], _at(known, rows)
    probes = cues.to(dtype)
    offsets = index.offsets(probes, known)
    parts = [index.rough(probes, known, part) - offsets for part in index.parts(probes, known)]
    scores, count = torch.cat(parts, 1).to(index.wide), min(TRACED_EXACT, len(index))
    rough = scores.detach()
    if has_values(cues) and len(cues):
        best = rough.amax(1, True)
        floor, precise = _floor(index, probes.detach(), known, best, reach, rows)
        floor = torch.where(precise, best - 2 * index.rounding(probes, known, best), floor)
        count = len(index) - int((rough < floor).sum(1).min())
    places = rough.topk(count, sorted=False).indices
    exact = index.exact(cues, known, places)
    return Scored(
        rows, None, scores.minimum(exact.detach().amax(1, True)).scatter(1, places, exact)
    )


def _at(known: Tensor | None, rows: Tensor | slice) -> Tensor | None:
    return None if known is None else known[rows]

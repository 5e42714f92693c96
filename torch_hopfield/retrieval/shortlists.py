"""Nearest-neighbour search: approximate scores make a shortlist, which is then scored exactly."""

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
# A first pass keeps the best approximate score in each block of patterns, in a table of bounded
# size.
BLOCK, FIRST_PASS_ENTRIES = 16, 1 << 25
# Scores may stay approximate if their rounding is below this share of the cutoff.
PRECISE = 4e-5
# A traced program cannot count the scores that need to be exact, and takes this many.
TRACED_EXACT = 16
# Approximate scores choose this many neighbours more than are asked for.
SPARE = 8

# How far below its `best` score `(B, 1)` a pattern still matters to each of the cues at `rows`.
Cutoff = Callable[[Tensor, Tensor | slice], Tensor]


class Scored(NamedTuple):
    """The `scores` of the cues at `rows`: of the patterns at rising `places`, or of all."""

    rows: Tensor | slice
    places: Tensor | None
    scores: Tensor


def scored(index: Index, cues: Tensor, known: Tensor | None, cutoff: Cutoff) -> Iterator[Scored]:
    """All cues, in groups and in any order. Scores that pad a shortlist are −∞."""
    if len(index) <= FEW_PATTERNS or not has_values(cues) or len(cues) == 0:
        for part in chunks(len(cues), len(index)):
            yield _among_all(index, cues, known, cutoff, part, index.wide)
        return
    at_once = CUES_AT_ONCE if index.device.type == "cpu" else 4 * CUES_AT_ONCE
    batch = max(1, min(at_once, FIRST_PASS_ENTRIES * BLOCK // len(index)))
    for rows in torch.arange(len(cues), device=cues.device).split(batch):
        for dtype in dict.fromkeys((index.fast, index.wide)):
            probes, mask = cues.detach()[rows].to(dtype), _at(known, rows)
            owners, places, overflowing, precise = _first_pass(index, probes, mask, cutoff, rows)
            yield from _exactly(index, cues, known, rows, owners, places)
            rows = rows[overflowing]
            if len(rows) == 0 or precise:
                break
        for part in chunks(len(rows), len(index) // 4) if len(rows) else ():
            yield _among_all(index, cues, known, cutoff, rows[part], dtype)


def nearest(index: Index, cues: Tensor, known: Tensor | None, count: int) -> tuple[Tensor, Tensor]:
    """The `count` best scores of each cue, or all if there are fewer, and their places."""
    found = []
    for part in chunks(len(cues), 256 * max(64, count), index.device):
        own, mask = cues[part], _at(known, part)
        places = _approximately_nearest(index, own.detach(), mask, count + SPARE).sort().values
        scores = index.exact(own, mask, places)
        order = scores.detach().sort(dim=1, descending=True, stable=True).indices[:, :count]
        found.append((scores.gather(1, order), places.gather(1, order)))
    return torch.cat([scores for scores, _ in found]), torch.cat([each for _, each in found])


def _approximately_nearest(index: Index, cues: Tensor, known: Tensor | None, count: int) -> Tensor:
    if len(index) <= count:
        return torch.arange(len(index), device=cues.device).expand(cues.shape[0], -1)
    for dtype in dict.fromkeys((index.fast, index.wide) if has_values(cues) else (index.wide,)):
        probes, tops, places = cues.to(dtype), [], []
        for start, scores in index.approximate(probes, known, False):
            top, place = scores.topk(min(count, scores.shape[1]), sorted=False)
            tops.append(top)
            places.append(place + start)
        top, order = torch.cat(tops, 1).topk(count)
        last = top[:, -1:] - index.offsets(probes, known)
        gap = top[:, -1 - SPARE, None] - top[:, -1:]
        if dtype == index.wide or (2 * index.error_bound(probes, known, last) < gap).all():
            break
    return torch.cat(places, 1).gather(1, order)


def _first_pass(
    index: Index, cues: Tensor, known: Tensor | None, cutoff: Cutoff, rows: Tensor
) -> tuple[Tensor, Tensor, Tensor, bool]:
    """Pairs of a cue and a place; the cues that would have too many; whether those are precise."""
    tops = cues.new_empty(-(-len(index) // BLOCK), len(cues))
    for start, scores in index.approximate(cues, known, True):
        spare = -scores.shape[1] % BLOCK
        scores = F.pad(scores.T, (0, 0, 0, spare), value=-math.inf) if spare else scores.T
        blocks = scores.view(-1, BLOCK, len(cues))
        torch.amax(blocks, 1, out=tops[start // BLOCK :][: len(blocks)])
    offsets = index.offsets(cues, known)
    floor, precise = _floor(index, cues, known, tops.amax(0)[:, None] - offsets, cutoff, rows)
    hits = tops >= (floor + offsets).T
    # Beyond this share of the patterns, another product for all cues costs less than differences.
    share, counts = 1 / len(cues) + 1 / 50, hits.sum(0, dtype=torch.int32)
    overflowing = (counts > share * len(tops)) | ~floor[:, 0].isfinite()
    blocks, owners = (hits & ~overflowing).nonzero().T
    places = blocks[:, None] * BLOCK + torch.arange(BLOCK, device=cues.device)
    near = places < len(index)
    for part in chunks(len(owners), 8 * BLOCK * cues.shape[1], index.device):
        own, listed = owners[part], places[part].clamp(max=len(index) - 1)
        near[part] &= index.exact(cues[own], _at(known, own), listed) >= floor[own]
    owners = owners[:, None].expand_as(near)[near]
    # Rounding beyond its bound would leave a cue with no pattern.
    overflowing = owners.bincount(minlength=len(cues)) == 0
    return owners, places[near], overflowing, bool((precise & floor.isfinite())[overflowing].all())


def _floor(
    index: Index,
    cues: Tensor,
    known: Tensor | None,
    best: Tensor,
    cutoff: Cutoff,
    rows: Tensor | slice,
) -> tuple[Tensor, Tensor]:
    """The lowest approximate score that can matter, and whether such scores are precise enough."""
    error = index.error_bound(cues, known, best)
    span = cutoff(best - 2 * error, rows).to(best.dtype)
    return best - span - 2 * index.error_bound(cues, known, best - span), error < PRECISE * span


def _exactly(
    index: Index, cues: Tensor, known: Tensor | None, rows: Tensor, owners: Tensor, places: Tensor
) -> Iterator[Scored]:
    """Cues with lists of like length go together, so that little is padding."""
    places = places[(owners * len(index) + places).argsort()]
    counts = owners.bincount(minlength=len(rows))
    starts, (ordered, order) = counts.cumsum(0) - counts, counts.sort(descending=True)
    lengths, done = [length for length in ordered.tolist() if length], 0
    while done < len(lengths):
        size = next(chunks(len(lengths), 8 * lengths[done] * cues.shape[1], index.device)).stop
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
    cutoff: Cutoff,
    rows: Tensor | slice,
    dtype: torch.dtype,
) -> Scored:
    """Approximate scores of all patterns, with exact ones wherever rounding could matter."""
    cues, known = cues[rows], _at(known, rows)
    probes = cues.to(dtype)
    offsets = index.offsets(probes, known)
    parts = [part - offsets for _, part in index.approximate(probes, known, False)]
    scores, count = torch.cat(parts, 1).to(index.wide), min(TRACED_EXACT, len(index))
    approximate = scores.detach()
    if has_values(cues) and len(cues):
        best = approximate.amax(1, True)
        floor, precise = _floor(index, probes.detach(), known, best, cutoff, rows)
        floor = torch.where(precise, best - 2 * index.error_bound(probes, known, best), floor)
        count = len(index) - int((approximate < floor).sum(1).min())
    places = approximate.topk(count, sorted=False).indices
    exact = index.exact(cues, known, places)
    return Scored(
        rows, None, scores.minimum(exact.detach().amax(1, True)).scatter(1, places, exact)
    )


def _at(known: Tensor | None, rows: Tensor | slice) -> Tensor | None:
    return None if known is None else known[rows]

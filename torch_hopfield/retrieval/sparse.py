"""Sparse weights over many keys, from the few best scores of each query."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support.chunks import chunks

FIRST_LENGTH = 16
BLOCK = 64


def shortlisted(
    query: Tensor, keys: Tensor, values: Tensor, separate: Callable[[Tensor], Tensor]
) -> Tensor | None:
    """`separate(query @ keys.T) @ values` for matrices, or None if most keys get some weight.

    The shortlist grows until its last key gets no weight, so the result is exact. Only the scores
    on it are differentiated.
    """
    found = []
    for rows in chunks(len(query), len(keys) // 4):
        places = _support(query[rows].detach(), keys.detach(), separate)
        if places is None:
            return None
        scores = (F.embedding(places, keys) @ query[rows, :, None])[..., 0]
        weights = separate(scores).to(values.dtype)
        found.append((weights[:, None] @ F.embedding(places, values))[:, 0])
    return torch.cat(found)


def _support(query: Tensor, keys: Tensor, separate: Callable[[Tensor], Tensor]) -> Tensor | None:
    """For each query, the places of some keys among which are all that get weight."""
    length = FIRST_LENGTH
    while 8 * length <= len(keys):
        best = [
            _best(keys[part] @ query.T, length, part.start)
            for part in chunks(len(keys), len(query))
        ]
        scores, order = torch.cat([scores for scores, _ in best], 1).topk(length)
        weights = separate(scores)
        if not (weights[:, -1] > 0).any():
            needed = max(1, int((weights > 0).sum(-1).max()))
            return torch.cat([places for _, places in best], 1).gather(1, order[:, : needed + 1])
        length *= 8
    return None


def _best(scores: Tensor, length: int, first: int) -> tuple[Tensor, Tensor]:
    """For each query, the `length` best of `scores` `(keys, queries)`, and their places.

    They lie in the blocks with the best maxima, and a maximum is far cheaper than a sort.
    """
    blocks = len(scores) // BLOCK
    places = torch.arange(len(scores), device=scores.device).expand(scores.shape[1], -1)
    if blocks > length:
        peaks = scores[: blocks * BLOCK].unflatten(0, (blocks, BLOCK)).amax(1)
        starts = peaks.T.topk(length, sorted=False).indices * BLOCK
        places = torch.cat(
            [(starts[..., None] + places[0, :BLOCK]).flatten(1), places[:, blocks * BLOCK :]], 1
        )
    best, order = scores.T.gather(1, places).topk(min(length, len(scores)), sorted=False)
    return best, places.gather(1, order) + first

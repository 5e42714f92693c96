"""The inputs of a rule, and their division into chunks."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

CHUNK = 64
# The CPU takes this many chunks at a time, so that its temporaries stay in the cache.
CHUNKS_IN_CACHE = 64


class Tokens(NamedTuple):
    """Each is `(B, L, width)`.

    Attributes:
        query: The G queries that share a state, side by side: a width of G · D.
        rate: A width of 1.
        log_decay: A width of 1, or D for a decay of each channel. A reset is −∞.
    """

    query: Tensor
    key: Tensor
    value: Tensor
    rate: Tensor | None
    log_decay: Tensor | None


def mapped(function: Callable[[Tensor], Tensor], tokens: Tokens) -> Tokens:
    parts: Any = [None if part is None else function(part) for part in tokens]
    return Tokens(*parts)


def query_rows(tokens: Tokens) -> tuple[Tensor, int]:
    """The queries as `(..., L · G, D)`, and G."""
    query, size = tokens.query, tokens.key.shape[-1]
    if (count := query.shape[-1] // max(1, size)) <= 1:
        return query, 1
    return query.reshape(*query.shape[:-2], query.shape[-2] * count, size), count


def for_queries(by_token: Tensor, count: int) -> Tensor:
    """Each row of `(..., L, ·)` once for each of the token's queries."""
    return by_token if count == 1 else by_token.repeat_interleave(count, -2)


def causal(scores: Tensor, count: int) -> Tensor:
    """`(..., L · G, L)`, with zeros where a query would read a later token."""
    if count == 1:
        return scores.tril()
    return scores * for_queries(scores.new_ones(scores.shape[-1], scores.shape[-1]).tril(), count)


def in_groups(tokens: Tokens, chunks: int) -> Iterator[Tokens]:
    """Groups of at most `chunks` chunks, each `(chunks, B, C, width)`. The last is zero-padded."""
    length = tokens.key.shape[1]
    size = min(CHUNK, length)
    if tokens.log_decay is not None and tokens.log_decay.shape[-1] > 1:
        size = 1 << (int(size) - 1).bit_length()
    pieces = [None if part is None else part.split(chunks * size, 1) for part in tokens]

    def chunked(part: Tensor) -> Tensor:
        missing = -part.shape[1] % size
        part = F.pad(part, (0, 0, 0, missing)) if missing else part
        return torch.unflatten(part, 1, (part.shape[1] // size, size)).transpose(0, 1).contiguous()

    for place in range(-(-length // (chunks * size))):
        group: Any = [None if parts is None else parts[place] for parts in pieces]
        yield mapped(chunked, Tokens(*group))

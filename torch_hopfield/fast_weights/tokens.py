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
    """Each is `(B, L, width)`. The last two have a width of 1; a reset is a `log_decay` of −∞."""

    query: Tensor
    key: Tensor
    value: Tensor
    rate: Tensor | None
    log_decay: Tensor | None


def mapped(function: Callable[[Tensor], Tensor], tokens: Tokens) -> Tokens:
    parts: Any = [None if part is None else function(part) for part in tokens]
    return Tokens(*parts)


def in_groups(tokens: Tokens, chunks: int) -> Iterator[Tokens]:
    """Groups of at most `chunks` chunks, each `(chunks, B, C, width)`. The last is zero-padded."""
    length = tokens.key.shape[1]
    size = min(CHUNK, length)
    pieces = [None if part is None else part.split(chunks * size, 1) for part in tokens]

    def chunked(part: Tensor) -> Tensor:
        missing = -part.shape[1] % size
        part = F.pad(part, (0, 0, 0, missing)) if missing else part
        return torch.unflatten(part, 1, (part.shape[1] // size, size)).transpose(0, 1).contiguous()

    for place in range(-(-length // (chunks * size))):
        group: Any = [None if parts is None else parts[place] for parts in pieces]
        yield mapped(chunked, Tokens(*group))

"""Splitting work so that its temporaries stay small."""

from collections.abc import Iterator

import torch

CHUNK_ENTRIES = 1 << 22


def chunks(length: int, entries_per_item: int) -> Iterator[slice]:
    """Slices of `range(length)` whose temporaries stay near `CHUNK_ENTRIES`."""
    if torch.jit.is_tracing():
        # The trace would keep the example's number of chunks, and drop the rest of a larger input.
        yield slice(0, None)
        return
    width = max(1, CHUNK_ENTRIES // max(1, entries_per_item))
    for start in range(0, max(1, length), width):
        yield slice(start, start + width)

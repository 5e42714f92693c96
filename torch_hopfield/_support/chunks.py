"""Splitting work so that its temporaries stay small."""

from collections.abc import Iterator

CHUNK_ENTRIES = 1 << 22


def chunks(length: int, entries_per_item: int) -> Iterator[slice]:
    """Slices of `range(length)` whose temporaries stay near `CHUNK_ENTRIES`."""
    width = max(1, CHUNK_ENTRIES // max(1, entries_per_item))
    for start in range(0, max(1, length), width):
        yield slice(start, start + width)

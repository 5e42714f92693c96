"""Splitting work so that its temporaries stay small."""

from collections.abc import Iterator

import torch

CHUNK_ENTRIES = 1 << 22
# A CPU wants temporaries that fit its cache, and an accelerator wants few launches.
ACCELERATOR_FACTOR = 64


def chunks(
    length: int, entries_per_item: int, device: torch.device | None = None
) -> Iterator[slice]:
    """Slices of `range(length)` whose temporaries stay near `CHUNK_ENTRIES`, or suit `device`."""
    if torch.jit.is_tracing():
        # The trace would keep the example's number of chunks, and drop the rest of a larger input.
        yield slice(0, None)
        return
    factor = 1 if device is None or device.type == "cpu" else ACCELERATOR_FACTOR
    width = max(1, factor * CHUNK_ENTRIES // max(1, entries_per_item))
    for start in range(0, max(1, length), width):
        yield slice(start, start + width)

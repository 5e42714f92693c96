"""A short causal convolution over tokens, which skips padding and stops at a reset."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor


def convolve_causally(
    rows: Tensor, taps: Tensor, recent: Tensor, padding: Tensor | None, reset: Tensor | None
) -> tuple[Tensor, Tensor]:
    """`Σ_j taps[j] · (the row j tokens earlier)`, and the rows that the next call needs.

    Args:
        rows: `(B, L, C)`.
        taps: `(K, C)`.
        recent: The K − 1 rows before these, `(B, K − 1, C)`.
        padding: `(B, L)`, True for tokens to skip.
        reset: `(B, L)`, True where a new sequence starts.
    """
    length, lags = rows.shape[1], taps.shape[0] - 1
    line = torch.cat([recent, rows], 1)
    sequence: Any = None
    if reset is not None:
        sequence = F.pad(reset.long(), (lags + 1, 0)).cumsum(1)[..., None]
        sequence, last = sequence[:, 1:], sequence[:, -1:]
    if padding is not None:
        places = _with_padding_first(F.pad(padding.long(), (lags, 0)))[..., None]
        line, sequence = (None if x is None else _moved(x, places) for x in (line, sequence))  # type: ignore[assignment]

    output = line[:, lags:] * taps[0]
    for lag in range(1, lags + 1):
        earlier = line[:, lags - lag : lags - lag + length]
        if sequence is not None:
            together = sequence[:, lags - lag : lags - lag + length] == sequence[:, lags:]
            earlier = torch.where(together, earlier, 0)
        output = torch.addcmul(output, earlier, taps[lag])

    if padding is not None:
        output = output.gather(1, (places[:, lags:] - lags).clamp(min=0).expand_as(output))
    recent = line[:, length:]
    return output, recent.clone() if sequence is None else recent.where(
        sequence[:, length:] == last, 0
    )


def _with_padding_first(padding: Tensor) -> Tensor:
    """The place of each token, once the padding is moved to the front."""
    behind = padding.sum(1, keepdim=True) + (1 - padding).cumsum(1)
    return torch.where(padding > 0, padding.cumsum(1), behind) - 1


def _moved(rows: Tensor, places: Tensor) -> Tensor:
    return rows.scatter(1, places.expand_as(rows), rows)

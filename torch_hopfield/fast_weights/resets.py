"""Packed sequences: where each starts, and that a bad token spoils only its own."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support import checks as check
from .tokens import Tokens


def checked_reset(reset: Any, device: torch.device) -> Tensor:
    reset = check.real("reset", reset, device)
    if reset.dtype != torch.bool:
        raise TypeError(
            f"reset must be a boolean mask that is True where a sequence starts, got "
            f"{reset.dtype}. For document numbers, pass ids.diff(prepend=ids[..., :1]) != 0; for "
            "positions within documents, positions == 0"
        )
    return reset


def with_resets(log_decay: Tensor | None, reset: Tensor | None, dtype: torch.dtype) -> Any:
    if reset is None:
        return log_decay
    given = torch.zeros_like(reset, dtype=dtype) if log_decay is None else log_decay
    return torch.where(reset, -math.inf, given)


def isolated(tokens: Tokens, state: Tensor) -> tuple[Tokens, Tensor, Tensor, Tensor]:
    """Flat tokens and a state with zeros for NaN and huge rows, since no decay can cancel those.

    The last two results are NaN for the outputs and the states that such a row reaches, and else 0.
    """
    query, key, value, rate, log_decay = tokens
    decay: Any = log_decay
    limit = torch.finfo(key.dtype).max ** 0.4

    def is_bad(rows: Tensor) -> Tensor:
        return ~(rows.detach().abs() < limit).all(-1, True)

    bad_query, bad_state = (
        is_bad(query),
        ~state.detach().isfinite().flatten(1).all(1)[:, None, None],
    )
    bad = is_bad(key) | is_bad(value) | decay.isnan().any(-1, True)
    bad = bad if rate is None else bad | is_bad(rate)
    starts = decay == -math.inf
    # The bad tokens so far, and before each sequence, which has a slot. ONNX has no `cummax`.
    first, count = starts.all(-1, True), bad.cumsum(1) + bad_state
    slots = first.cumsum(1)
    before = F.pad(torch.zeros_like(count), (0, 0, 0, 1)).scatter_add(
        1, slots, (count - bad.long()) * first
    )
    spoilt = count > before.gather(1, slots)
    clean = Tokens(
        query.masked_fill(bad_query, 0),
        key.masked_fill(bad, 0),
        value.masked_fill(bad, 0),
        None if rate is None else rate.masked_fill(bad, 0),
        decay.masked_fill(bad & ~starts, 0),
    )
    zeros = torch.zeros_like(bad, dtype=key.dtype)
    outputs, last = (
        zeros.masked_fill(spoilt | bad_query, math.nan),
        zeros.masked_fill(spoilt, math.nan),
    )
    return clean, state.masked_fill(bad_state, 0), outputs, last[:, -1:]

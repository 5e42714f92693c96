"""The masks that torch's attention takes, checked and made additive."""

import math

import torch
from torch import Tensor

from .._support import checks as check

# Models that cannot use −∞ hide a row with −10,000 or less, which half precision rounds a little.
MASKED_BELOW = -9000.0


def additive_mask(name: str, mask: Tensor, like: Tensor) -> Tensor:
    """Torch's two kinds of mask as one: True, for "hidden", becomes −∞."""
    mask = check.real(name, mask, like.device)
    if mask.dtype == torch.bool:
        return torch.zeros_like(mask, dtype=like.dtype).masked_fill(mask, -math.inf)
    if not mask.is_floating_point():
        raise TypeError(
            f"{name} must be boolean or floating, got {mask.dtype}. True hides a key. "
            "For an attention_mask of transformers, which has 1 for a real token, pass mask == 0"
        )
    return mask.to(like.dtype)


def padding_of(rows: Tensor, padding: Tensor, noun: str) -> Tensor:
    """The `key_padding_mask` of `rows` `(..., S, E)`, checked and made additive."""
    mask = additive_mask("key_padding_mask", padding, rows)
    if mask.shape != rows.shape[:-1]:
        raise ValueError(
            f"key_padding_mask must have shape {tuple(rows.shape[:-1])}, one entry for each "
            f"{noun}; got {tuple(mask.shape)}"
        )
    return mask


def joint_mask(
    pairs: Tensor | None,
    padding: Tensor | None,
    sizes: tuple[int, int, int, int],
    like: Tensor,
    names: tuple[str, str] = ("attn_mask", "key_padding_mask"),
) -> Tensor | None:
    """Attention's two masks as one, to be added to scores of `sizes`, `(B, H, L, S)`."""
    batch, heads, queries, keys = sizes
    if pairs is not None:
        pairs = additive_mask(names[0], pairs, like)
        _check_shape(names[0], pairs, (queries, keys), (batch * heads, queries, keys))
        pairs = torch.unflatten(pairs, 0, (batch, heads)) if pairs.ndim == 3 else pairs
    if padding is None:
        return pairs
    padding = additive_mask(names[1], padding, like)
    _check_shape(names[1], padding, (batch, keys), (1, keys), (keys,))
    padding = torch.atleast_2d(padding)[:, None, None]
    return padding if pairs is None else pairs + padding


def zero_masked_nonfinite(rows: Tensor, mask: Tensor | None, batch_first: bool = True) -> Tensor:
    """`rows` with zeros for NaN and huge entries, in those that `mask` hides from every query.

    A weight of zero does not cancel NaN, in the output or in a gradient. Ordinary entries stay,
    since in self-attention a padded row is a query too, and torch's layers answer it.

    Args:
        rows: `(B, S, E)`, `(S, B, E)` without `batch_first`, or `(S, E)`.
        mask: As `joint_mask` gives it.
    """
    if mask is None or not rows.is_floating_point():
        return rows
    hidden = (mask <= MASKED_BELOW).all(-2)
    hidden = hidden[None] if hidden.ndim == 1 else hidden.all(1)
    if rows.ndim == 2:
        hidden = hidden.all(0)
    else:
        hidden = hidden.all(0, True) if rows.shape[0 if batch_first else 1] == 1 else hidden
        hidden = hidden if batch_first else hidden.T
    ordinary = rows.detach().abs() < torch.finfo(rows.dtype).max ** 0.4
    return torch.where(ordinary | ~hidden[..., None], rows, 0)


def _check_shape(name: str, mask: Tensor, *allowed: tuple[int, ...]) -> None:
    if tuple(mask.shape) not in allowed:
        raise ValueError(
            f"{name} must have shape {allowed[0]} or {allowed[-1]}, got {tuple(mask.shape)}"
        )

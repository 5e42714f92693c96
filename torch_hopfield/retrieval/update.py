"""The update of modern Hopfield networks, which all the attention-like layers share."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from .._support import checks as check
from .._support.precision import full_precision
from .._support.tracing import has_values, is_tracing
from .scores import unit
from .separation import SEPARATIONS
from .sparse import shortlisted

# On CUDA the fused kernel takes the batch along an axis of its grid, which ends here.
MAX_FUSED_BATCH = 65_535


def associate(
    query: Tensor,
    keys: Tensor,
    values: Tensor,
    *,
    beta: float | Tensor,
    steps: int,
    similarity: str,
    separation: str,
    mask: Tensor | None = None,
    causal: bool = False,
    dropout: float = 0.0,
    need_weights: bool = False,
    feedback: Callable[[Tensor], Tensor] | None = None,
) -> tuple[Tensor, Tensor | None]:
    """Move `query` `(B, H, L, D)` among `keys` `(B, H, S, D)`; the last step reads out `values`.

    `mask` is added to the scores, and a query that may see nothing retrieves zeros. `dropout` acts
    on the last step. `feedback` turns what a step retrieved into the next query.
    """
    dtype = values.dtype
    # Squared lengths need more range and more digits than half precision has, and so do scores
    # that no fused kernel keeps in single precision.
    explicit = need_weights or separation != "softmax"
    coarse = query.dtype == torch.float16 and explicit
    with full_precision(query.device) if similarity == "euclidean" or coarse else nullcontext():
        if similarity == "euclidean" or coarse:
            wide = check.working_dtype(query.dtype)
            query, keys, values = query.to(wide), keys.to(wide), values.to(wide)
            mask = None if mask is None else mask.to(wide)
        origin = _origin(keys, mask, causal) if similarity == "euclidean" else None
        compared = _comparable_keys(keys, similarity, origin)
        for _ in range(steps - 1):
            query = _comparable_query(query, similarity, origin)
            query = _attend(
                query, compared, keys, beta, separation, mask, causal, 0.0, need_weights
            )[0]
            query = query if feedback is None else feedback(query)
        query = _comparable_query(query, similarity, origin)
        found, weights = _attend(
            query, compared, values, beta, separation, mask, causal, dropout, need_weights
        )
    if similarity == "euclidean" or coarse:
        return found.to(dtype), None if weights is None else weights.to(dtype)
    return found, weights


def with_query_nans(found: Tensor, query: Tensor) -> Tensor:
    """`found`, but NaN for a query that is not finite: the fused kernel may give that zeros."""
    return found + (0 * query.detach()).sum(-1, keepdim=True).to(found.dtype)


def causal_mask(queries: int, keys: int, like: Tensor) -> Tensor:
    return like.new_full((queries, keys), -math.inf).triu(1)


def _origin(keys: Tensor, mask: Tensor | None, causal: bool) -> Tensor:
    """An origin among the keys, so that distances lose no digits when the data is far from zero."""
    keys = keys.detach()
    if mask is None or keys.shape[-2] == 0:
        # Under a causal mask, later keys must not affect earlier queries even through rounding.
        return (
            keys[..., :1, :].sum(-2, True) if causal or keys.shape[-2] == 0 else keys.mean(-2, True)
        )
    seen = (mask > -math.inf).any(-2, keepdim=True).expand(*keys.shape[:-2], 1, -1)
    return keys.gather(-2, seen.int().argmax(-1, True).expand(*keys.shape[:-2], 1, keys.shape[-1]))


def _comparable_keys(keys: Tensor, similarity: str, origin: Tensor | None) -> Tensor:
    """Every similarity is a dot product, up to a constant for each query."""
    if origin is not None:
        keys = keys - origin
        return torch.cat([keys, keys.square().sum(-1, keepdim=True) / -2], -1)
    return unit(keys) if similarity == "cosine" else keys


def _comparable_query(query: Tensor, similarity: str, origin: Tensor | None) -> Tensor:
    if origin is not None:
        return F.pad(query - origin, (0, 1), value=1.0)
    return unit(query) if similarity == "cosine" else query


def _attend(
    query: Tensor,
    keys: Tensor,
    values: Tensor,
    beta: float | Tensor,
    separation: str,
    mask: Tensor | None,
    causal: bool,
    dropout: float,
    need_weights: bool,
) -> tuple[Tensor, Tensor | None]:
    if isinstance(beta, Tensor):
        query, beta = query * beta.to(query.dtype), 1.0
    if separation == "softmax" and not need_weights and query.numel() and keys.numel():
        # The fused kernel needs equal widths; otherwise torch keeps the whole score matrix.
        # On CUDA they must also be multiples of 8.
        width, padded = values.shape[-1], max(values.shape[-1], keys.shape[-1])
        padded = padded if keys.is_cpu else -(-padded // 8) * 8
        query, keys, values = (_widened(part, padded) for part in (query, keys, values))
        return _fused(query, keys, values, mask, dropout, causal, beta)[..., :width], None
    plain = mask is None and not (causal or dropout or need_weights or separation == "softmax")
    if plain and has_values(query) and keys.shape[:2] == (1, 1) and query.numel() > 0:
        rows = (beta * query).reshape(-1, query.shape[-1])
        found = shortlisted(rows, keys[0, 0], values[0, 0], lambda x: _weigh(x, separation, None))
        if found is not None:
            return found.reshape(*query.shape[:-1], values.shape[-1]), None
    scores = (beta * query) @ keys.mT
    if causal:
        mask = causal_mask(query.shape[-2], keys.shape[-2], scores)
    weights = F.dropout(_weigh(scores, separation, mask).to(values.dtype), dropout)
    return weights @ values, weights if need_weights else None


def _fused(
    query: Tensor,
    keys: Tensor,
    values: Tensor,
    mask: Tensor | None,
    dropout: float,
    causal: bool,
    beta: float,
) -> Tensor:
    attend = partial(
        F.scaled_dot_product_attention, dropout_p=dropout, is_causal=causal, scale=beta
    )
    if query.is_cpu or is_tracing() or len(query) <= MAX_FUSED_BATCH:
        return attend(query, keys, values, mask)
    given = (query, keys, values) if mask is None else (query, keys, values, mask)
    parts = (x.expand(len(query), *(1, 1, *x.shape)[-3:]).split(MAX_FUSED_BATCH) for x in given)
    return torch.cat([attend(*part) for part in zip(*parts, strict=True)])


def _widened(rows: Tensor, width: int) -> Tensor:
    return rows if rows.shape[-1] == width else F.pad(rows, (0, width - rows.shape[-1]))


def _weigh(scores: Tensor, separation: str, mask: Tensor | None) -> Tensor:
    if scores.numel() == 0:
        return scores
    scores = scores.to(check.working_dtype(scores.dtype))
    if mask is None:
        return SEPARATIONS[separation](scores)
    sees_a_key = (mask > -math.inf).any(-1, keepdim=True)
    return SEPARATIONS[separation](scores + torch.where(sees_a_key, mask, 0)) * sees_a_key

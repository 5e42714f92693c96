"""Retrieval from a modern Hopfield network, as functions."""

import math
from typing import Any

import torch
from torch import Tensor

from .._support import checks as check
from .._support.tracing import has_values
from .association import SIMILARITIES, associate, tainted, unit
from .separation import SEPARATIONS, TSALLIS_ORDERS


def retrieve(
    query: Any,
    patterns: Any,
    *,
    beta: float | Tensor = 1.0,
    steps: int = 1,
    similarity: str = "dot",
    separation: str = "softmax",
) -> Tensor:
    """Repeat `s ← Xᵀ separation(β · similarity(X, s))`.

    Args:
        query: s, `(..., D)`.
        patterns: X, `(P, D)`. Patterns `(..., P, D)` go with queries `(..., L, D)`, as in `matmul`.
        beta: The inverse temperature. A tensor with one entry can be trained.
        steps: The number of updates.
        similarity: "dot", "cosine", or "euclidean" for `−½‖s − x‖²`.
        separation: "softmax", or "sparsemax" or "entmax15", which can return a pattern exactly.

    Examples:
        >>> patterns = torch.tensor([[1.0, 0.0], [3.0, 3.0]])
        >>> hop.retrieve([1.0, 0.0], patterns, beta=50, similarity="cosine", separation="sparsemax")
        tensor([1., 0.])
    """
    query, patterns, beta = _prepare(query, patterns, beta, similarity, separation)
    if patterns.ndim == 2:
        shape, rows, keys = (
            query.shape,
            query.reshape(1, 1, -1, query.shape[-1]),
            patterns[None, None],
        )
    else:
        batch = torch.broadcast_shapes(query.shape[:-2], patterns.shape[:-2])
        shape = torch.Size([*batch, *query.shape[-2:]])
        rows, keys = (
            part.expand(*batch, -1, -1).reshape(math.prod(batch), 1, *part.shape[-2:])
            for part in (torch.atleast_2d(query), patterns)
        )
    retrieved, _ = associate(
        rows,
        keys,
        keys,
        beta=beta,
        steps=check.integer("steps", steps, 1),
        similarity=similarity,
        separation=separation,
    )
    return tainted(retrieved, rows).reshape(shape)


def retrieval_energy(
    query: Any,
    patterns: Any,
    *,
    beta: float | Tensor = 1.0,
    similarity: str = "dot",
    separation: str = "softmax",
) -> Tensor:
    """The energy that `retrieve` descends, from `(..., D)` to `(...)`. It is never negative.

    For "dot" it is `−lse(β, Xs) + ½ s·s + (ln P)/β + ½ max‖x‖²`, and for "euclidean"
    `−lse(β, −½‖s − x‖²) + (ln P)/β`. For "cosine" it is `1 − (1/β) ln ⟨exp(β cos)⟩`, with each
    pattern weighted by its length. The sparse maps put their Tsallis entropy in place of Shannon's.

    Raises:
        ValueError: For "cosine" with a sparse map on patterns of unequal length, where no energy
            exists.

    Examples:
        >>> hop.retrieval_energy([1.0, 0.0], torch.eye(2))
        tensor(0.3799)
    """
    query, patterns, beta = _prepare(query, patterns, beta, similarity, separation)
    dtype = check.working_dtype(query.dtype)
    rows, patterns = torch.atleast_2d(query).to(dtype), patterns.to(dtype)
    lengths = patterns.norm(dim=-1)[..., None, :]
    if similarity == "cosine":
        scores = unit(rows) @ unit(patterns).mT - 1
    else:
        own = lengths.amax(-1, keepdim=True) if similarity == "dot" else lengths
        scores = rows @ patterns.mT - (rows.square().sum(-1, keepdim=True) + own.square()) / 2
    scores, count = beta * scores, patterns.shape[-2]
    if separation != "softmax":
        if similarity == "cosine":
            _require_equal(lengths)
        weights, order = SEPARATIONS[separation](scores), TSALLIS_ORDERS[separation]
        sharpness = ((weights**order).sum(-1) - count ** (1 - order)) / (order * (order - 1))
        energy = sharpness - (weights * scores).sum(-1)
    elif similarity == "cosine":
        energy = -(scores + (lengths / lengths.sum(-1, keepdim=True)).log()).logsumexp(-1)
    else:
        energy = math.log(count) - scores.logsumexp(-1)
    return (energy[..., 0] if query.ndim == 1 else energy) / beta


def _require_equal(lengths: Tensor) -> None:
    if has_values(lengths) and not torch.allclose(lengths, lengths[..., :1], rtol=1e-4):
        raise ValueError(
            "cosine similarity with a sparse separation has no energy unless the patterns have "
            "one length; normalise them, or use separation='softmax'"
        )


def _prepare(
    query: Any, patterns: Any, beta: float | Tensor, similarity: str, separation: str
) -> tuple[Tensor, Tensor, float | Tensor]:
    check.choice("similarity", similarity, SIMILARITIES)
    check.choice("separation", separation, SEPARATIONS)
    device = query.device if isinstance(query, Tensor) else None
    patterns = check.real("patterns", patterns, device)
    query = check.real("query", query, patterns.device)
    if patterns.ndim < 2 or 0 in patterns.shape[-2:]:
        raise ValueError(
            f"patterns must have shape (P, D) with at least one pattern: {tuple(patterns.shape)}"
        )
    check.ends_with("query", query, (patterns.shape[-1],))
    pairs = zip(query.shape[-3::-1], patterns.shape[-3::-1], strict=False)
    if any(1 not in pair and pair[0] != pair[1] for pair in pairs):
        raise ValueError(
            f"the batch of query {tuple(query.shape)} does not broadcast with that of patterns "
            f"{tuple(patterns.shape)}; pass (..., L, D) and (..., P, D)"
        )
    if not isinstance(beta, Tensor):
        beta = check.positive("beta", beta)
    elif beta.numel() != 1:
        raise ValueError(f"beta must be one number, got shape {tuple(beta.shape)}")
    else:
        beta = check.real("beta", beta).reshape(())
        if has_values(beta) and beta <= 0:
            raise ValueError(f"beta must be positive, got {float(beta.detach()):g}")
    kinds = (
        x.dtype if x.is_floating_point() else torch.get_default_dtype() for x in (query, patterns)
    )
    dtype = torch.promote_types(*kinds)
    return query.to(dtype), patterns.to(dtype), beta

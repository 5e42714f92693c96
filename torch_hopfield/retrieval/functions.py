"""Retrieval from a modern Hopfield network, as functions."""

import math
from typing import Any

import torch
from torch import Tensor

from .._support import checks as check
from .._support.precision import full_precision, widest_float
from .._support.tracing import has_values
from ..hints import ArrayLike, Separation, Similarity
from .scores import SIMILARITIES, free_energy, similarities
from .separation import SEPARATIONS
from .update import associate, with_query_nans

# Single precision rounds a score of this size by about 0.001.
LARGEST_SINGLE_SCORE = 1e4


def retrieve(
    query: ArrayLike,
    patterns: ArrayLike,
    *,
    beta: float | Tensor = 1.0,
    steps: int = 1,
    similarity: Similarity = "dot",
    separation: Separation = "softmax",
    known: ArrayLike | None = None,
) -> Tensor:
    """Repeat `s ← Xᵀ separation(β · similarity(X, s))`.

    Args:
        query: s, `(..., D)`.
        patterns: X, `(P, D)`. Patterns `(..., P, D)` go with queries `(..., L, D)`, as in `matmul`.
        beta: The inverse temperature. A tensor with one entry can be trained.
        steps: The number of updates.
        similarity: "dot", "cosine", or "euclidean" for `−½‖s − x‖²`.
        separation: "softmax", or "sparsemax" or "entmax15", which can return a pattern exactly.
        known: A mask of the query's entries that count. The first update compares those alone,
            through a whole score matrix; `VectorMemory` does so in chunks.

    Examples:
        >>> patterns = torch.tensor([[1.0, 0.0], [3.0, 3.0]])
        >>> hop.retrieve([1.0, 0.0], patterns, beta=50, similarity="cosine", separation="sparsemax")
        tensor([1., 0.])
    """
    query, patterns, beta = _prepare(query, patterns, beta, similarity, separation)
    dtype, wide = query.dtype, _score_type(patterns, beta, similarity)
    query, patterns, steps = query.to(wide), patterns.to(wide), check.integer("steps", steps, 1)
    if known is not None:
        query, steps = _completed(query, patterns, known, beta, similarity, separation), steps - 1
        if steps == 0:
            return query.to(dtype)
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
        steps=steps,
        similarity=similarity,
        separation=separation,
    )
    return with_query_nans(retrieved, rows).reshape(shape).to(dtype)


def retrieval_energy(
    query: ArrayLike,
    patterns: ArrayLike,
    *,
    beta: float | Tensor = 1.0,
    similarity: Similarity = "dot",
    separation: Separation = "softmax",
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
    # It is a small difference of large terms, which double precision keeps.
    dtype, wide = check.working_dtype(query.dtype), widest_float(query.device)
    rows, patterns = torch.atleast_2d(query).to(wide), patterns.to(wide)
    lengths = patterns.norm(dim=-1)[..., None, :]
    if similarity == "cosine":
        scores = similarities(rows, patterns, None, "cosine") - 1
    else:
        scores = similarities(rows, patterns, None, "euclidean")
        if similarity == "dot":
            squares = patterns.square().sum(-1)[..., None, :]
            scores = scores - (squares.amax(-1, keepdim=True) - squares) / 2
    scores = beta * scores
    if similarity == "cosine" and separation == "softmax":
        scores = scores + (lengths / lengths.mean(-1, keepdim=True)).log()
    elif similarity == "cosine":
        _require_equal(lengths)
    energy = free_energy(scores, separation, patterns.shape[-2])
    energy = energy - energy.detach().clamp(max=0)  # what is below zero is rounding
    return ((energy[..., 0] if query.ndim == 1 else energy) / beta).to(dtype)


def _completed(
    query: Tensor,
    patterns: Tensor,
    known: Any,
    beta: float | Tensor,
    similarity: str,
    separation: str,
) -> Tensor:
    known = check.mask("known", known, query.device)
    check.broadcasts("known", known, query.shape)
    rows = torch.atleast_2d(query).to(wide := check.working_dtype(query.dtype))
    with full_precision(query.device):
        scores = similarities(rows, patterns.to(wide), known.expand(rows.shape), similarity)
        found = (SEPARATIONS[separation](beta * scores) @ patterns.to(wide)).to(query.dtype)
    return found[0] if query.ndim == 1 and patterns.ndim == 2 else found


def _score_type(patterns: Tensor, beta: float | Tensor, similarity: str) -> torch.dtype:
    """The narrowest type in which the scores keep their range and their digits."""
    dtype = torch.float32 if patterns.dtype == torch.float16 else patterns.dtype
    if similarity != "euclidean" or not has_values(patterns) or patterns.numel() == 0:
        return dtype
    # If the patterns form distant clusters, no choice of origin keeps all scores small.
    low, high = patterns.detach().amin(-2).to(dtype), patterns.detach().amax(-2).to(dtype)
    largest = beta * (high - low).float().square().sum(-1).max() / 8
    return widest_float(patterns.device) if largest > LARGEST_SINGLE_SCORE else dtype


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

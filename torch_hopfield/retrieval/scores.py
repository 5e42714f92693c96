"""Explicit similarities and their energy, for cues of which only a part may be known."""

import math

import torch
from torch import Tensor

from .._support import checks as check
from .separation import SEPARATIONS, TSALLIS_ORDERS

SIMILARITIES = ("dot", "cosine", "euclidean")


def similarities(cues: Tensor, patterns: Tensor, known: Tensor | None, kind: str) -> Tensor:
    """Cues `(..., L, D)` and patterns `(..., P, D)` give `(..., L, P)`, from `known` entries."""
    if kind == "euclidean":
        # Distances from a point among the patterns lose no digits to an offset of the data.
        origin = patterns.detach().mean(-2, keepdim=True)
        cues, patterns = cues - origin, patterns - origin
    cues = cues if known is None else torch.where(known, cues, 0)
    products = cues @ patterns.mT
    if kind == "dot":
        return products
    own, squares = cues.square().sum(-1, keepdim=True), patterns.square()
    theirs = squares.sum(-1)[..., None, :] if known is None else known.to(cues.dtype) @ squares.mT
    if kind == "euclidean":
        return products - (own + theirs) / 2
    return products / (_length(own) * _length(theirs))


def free_energy(scores: Tensor, separation: str, count: int) -> Tensor:
    """`ln P − lse(scores)`, or its like for a sparse map. Scores left out of `count` weigh 0."""
    if separation == "softmax":
        return math.log(count) - scores.logsumexp(-1)
    weights, order = SEPARATIONS[separation](scores), TSALLIS_ORDERS[separation]
    sharpness = ((weights**order).sum(-1) - count ** (1 - order)) / (order * (order - 1))
    return sharpness - (weights * scores).sum(-1)


def unit(vectors: Tensor) -> Tensor:
    length = vectors.norm(dim=-1, keepdim=True, dtype=check.working_dtype(vectors.dtype))
    return (vectors / torch.where(length > 0, length, 1)).to(vectors.dtype)


def _length(squares: Tensor) -> Tensor:
    return torch.where(squares > 0, squares, 1).sqrt()

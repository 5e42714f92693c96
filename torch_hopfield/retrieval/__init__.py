"""Softmax-like retrieval: scores, their separation, and the search among many patterns."""

from .functions import retrieval_energy, retrieve
from .scores import SIMILARITIES
from .separation import SEPARATIONS
from .update import associate, causal_mask, tainted

__all__ = [
    "SEPARATIONS",
    "SIMILARITIES",
    "associate",
    "causal_mask",
    "retrieval_energy",
    "retrieve",
    "tainted",
]

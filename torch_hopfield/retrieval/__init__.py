"""Softmax-like retrieval: scores, their separation, and the search among many patterns."""

from .functions import retrieval_energy, retrieve
from .index import Index, unit_for
from .probes import Probes
from .readers import ProjectionReader, Reader, SoftmaxReader
from .scores import SIMILARITIES, unit
from .search import Rule, Search, nothing, rows_of
from .separation import SEPARATIONS
from .shared import SharedSearch
from .shortlists import FEW_PATTERNS
from .update import associate, causal_mask, tainted

__all__ = [
    "FEW_PATTERNS",
    "SEPARATIONS",
    "SIMILARITIES",
    "Index",
    "Probes",
    "ProjectionReader",
    "Reader",
    "Rule",
    "Search",
    "SharedSearch",
    "SoftmaxReader",
    "associate",
    "causal_mask",
    "nothing",
    "retrieval_energy",
    "retrieve",
    "rows_of",
    "tainted",
    "unit",
    "unit_for",
]

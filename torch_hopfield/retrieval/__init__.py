"""Retrieval by attention, by nearest-neighbour search, and by kernel ridge regression."""

from .functions import retrieval_energy, retrieve
from .index import Index, unit_for
from .probes import Probes
from .readers import ProjectionReader, Reader, Reading, SoftmaxReader
from .scores import SIMILARITIES, unit
from .search import Search, Weighting, no_readout, rows_of
from .separation import SEPARATIONS
from .sharded import ShardedSearch
from .shortlists import FEW_PATTERNS
from .update import associate, causal_mask, with_query_nans

__all__ = [
    "FEW_PATTERNS",
    "SEPARATIONS",
    "SIMILARITIES",
    "Index",
    "Probes",
    "ProjectionReader",
    "Reader",
    "Reading",
    "Search",
    "ShardedSearch",
    "SoftmaxReader",
    "Weighting",
    "associate",
    "causal_mask",
    "no_readout",
    "retrieval_energy",
    "retrieve",
    "rows_of",
    "unit",
    "unit_for",
    "with_query_nans",
]

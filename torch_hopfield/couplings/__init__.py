"""Couplings: the map from a state to the field that it causes."""

from .algebra import Delayed, Filtered, Rescaled, Scaled, Sum
from .base import Couplings
from .dense import Dense
from .fast import FastNeurons
from .hebbian import Hebbian
from .layered import Layered
from .local import Local
from .low_rank import LowRank
from .product import Product
from .sparse import Sparse
from .transformation import Transformation
from .warp import Warp

__all__ = [
    "Couplings",
    "Delayed",
    "Dense",
    "FastNeurons",
    "Filtered",
    "Hebbian",
    "Layered",
    "Local",
    "LowRank",
    "Product",
    "Rescaled",
    "Scaled",
    "Sparse",
    "Sum",
    "Transformation",
    "Warp",
]

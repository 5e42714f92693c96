"""Couplings: the map from a state to the field that it causes."""

from .base import Couplings, Rescaled, Scaled, Sum
from .dense import Dense
from .fast import FastNeurons
from .hebbian import Hebbian
from .local import Local
from .sparse import Sparse
from .transformation import Transformation

__all__ = [
    "Couplings",
    "Dense",
    "FastNeurons",
    "Hebbian",
    "Local",
    "Rescaled",
    "Scaled",
    "Sparse",
    "Sum",
    "Transformation",
]

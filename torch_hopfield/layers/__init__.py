"""Trainable layers for deep models."""

from .attention import HopfieldAttention
from .attractor import AttractorLayer
from .lookup import HopfieldLookup
from .orbit import OrbitLookup
from .pooling import HopfieldPooling
from .retrieval import retrieval_energy, retrieve

__all__ = [
    "AttractorLayer",
    "HopfieldAttention",
    "HopfieldLookup",
    "HopfieldPooling",
    "OrbitLookup",
    "retrieval_energy",
    "retrieve",
]

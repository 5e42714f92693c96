"""Trainable layers for deep models."""

from ..retrieval import retrieval_energy, retrieve
from .attention import HopfieldAttention
from .attractor import AttractorLayer
from .energy_transformer import EnergyTransformer
from .hebbian import HebbianAttention, HebbianState
from .lookup import HopfieldLookup
from .orbit import OrbitLookup
from .pooling import HopfieldPooling

__all__ = [
    "AttractorLayer",
    "EnergyTransformer",
    "HebbianAttention",
    "HebbianState",
    "HopfieldAttention",
    "HopfieldLookup",
    "HopfieldPooling",
    "OrbitLookup",
    "retrieval_energy",
    "retrieve",
]

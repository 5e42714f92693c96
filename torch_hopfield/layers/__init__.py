"""Trainable layers for deep models."""

from ..retrieval import retrieval_energy, retrieve
from .attention import HopfieldAttention
from .attractor import AttractorLayer
from .attractor_conv import AttractorConv2d
from .energy_transformer import EnergyTransformer
from .hebbian import HebbianAttention, HebbianState
from .linear_attention import LinearAttention
from .lookup import HopfieldLookup
from .orbit import OrbitLookup
from .pooling import HopfieldPooling
from .recurrent import HopfieldRNN

__all__ = [
    "AttractorConv2d",
    "AttractorLayer",
    "EnergyTransformer",
    "HebbianAttention",
    "HebbianState",
    "HopfieldAttention",
    "HopfieldLookup",
    "HopfieldPooling",
    "HopfieldRNN",
    "LinearAttention",
    "OrbitLookup",
    "retrieval_energy",
    "retrieve",
]

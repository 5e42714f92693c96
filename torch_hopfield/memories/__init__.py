"""Memories: presets that turn stored patterns into a network."""

from .associative import AssociativeMemory
from .base import Memory, Recognition
from .dense import DenseMemory
from .excitatory_inhibitory import ExcitatoryInhibitoryMemory
from .invariant import InvariantMemory
from .key_value import KeyValueMemory
from .orbit import OrbitMemory
from .sequence import SequenceMemory
from .vector import VectorMemory

__all__ = [
    "AssociativeMemory",
    "DenseMemory",
    "ExcitatoryInhibitoryMemory",
    "InvariantMemory",
    "KeyValueMemory",
    "Memory",
    "OrbitMemory",
    "Recognition",
    "SequenceMemory",
    "VectorMemory",
]

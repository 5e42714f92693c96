"""Neurons: the map from a field to an activity."""

from .base import Neurons
from .discrete import Binary, Quantized
from .graded import Graded
from .mixed import Mixed
from .sites import Potts, Softmax, Spherical

__all__ = ["Binary", "Graded", "Mixed", "Neurons", "Potts", "Quantized", "Softmax", "Spherical"]

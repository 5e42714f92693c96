"""The layers of `ml-jku/hopfield-layers`, with the same arguments, checkpoints and outputs.

Write `from torch_hopfield.hflayers import Hopfield` for `from hflayers import Hopfield`.
"""

from . import transformer
from .hopfield import Hopfield
from .learned import HopfieldLayer, HopfieldPooling

__all__ = ["Hopfield", "HopfieldLayer", "HopfieldPooling", "transformer"]

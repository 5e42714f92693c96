"""Dynamics: the order and the manner in which neurons follow their fields."""

from ..run.system import System
from .asynchronous import Asynchronous
from .base import Dynamics
from .blocks import Blocks
from .continuous import Continuous
from .synchronous import Synchronous

__all__ = ["Asynchronous", "Blocks", "Continuous", "Dynamics", "Synchronous", "System"]

"""Dynamics: the order and the manner in which neurons follow their fields."""

from .asynchronous import Asynchronous
from .base import Dynamics
from .continuous import Continuous
from .synchronous import Synchronous
from .system import System

__all__ = ["Asynchronous", "Continuous", "Dynamics", "Synchronous", "System"]

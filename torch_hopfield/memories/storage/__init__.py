"""How memories store their patterns: growth, locking, and sharding over ranks."""

from .appendable import AppendableStore
from .base import PatternStore
from .distributed import Rows

__all__ = ["AppendableStore", "PatternStore", "Rows"]

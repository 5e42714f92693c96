"""Groups: the poses in which a pattern can appear."""

from .discrete import Group

__all__ = ["Group"]

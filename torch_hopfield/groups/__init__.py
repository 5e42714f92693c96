"""Groups: the poses in which a pattern can appear."""

from .choice import group_for
from .continuous import PoseGroup
from .discrete import Group
from .poses import Poses

__all__ = ["Group", "PoseGroup", "Poses", "group_for"]

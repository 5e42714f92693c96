"""Groups: the poses in which a pattern can appear."""

from .continuous import PoseGroup
from .discrete import Group
from .factory import group_for
from .poses import Poses

__all__ = ["Group", "PoseGroup", "Poses", "group_for"]

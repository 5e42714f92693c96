"""Template matching under rotation, scale and shift: within a cue, and anywhere in a scene."""

from .candidates import PoseMatch
from .exhaustive import ExhaustiveSearch
from .matcher import PoseMatcher
from .scene import Matches

__all__ = ["ExhaustiveSearch", "Matches", "PoseMatch", "PoseMatcher"]

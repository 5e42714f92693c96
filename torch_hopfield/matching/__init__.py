"""The search for the pattern and the pose behind a cue, and for patterns in a scene."""

from .candidates import Found
from .exhaustive import ExhaustiveSearch
from .matcher import PoseMatcher
from .scene import Matches

__all__ = ["ExhaustiveSearch", "Found", "Matches", "PoseMatcher"]

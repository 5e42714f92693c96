"""Fast weights: a matrix that each sequence writes for itself, as in linear attention."""

from . import flash
from .attention import hebbian_attention
from .resets import checked_reset, with_resets
from .sequences import BACKENDS, attend, store_and_recall
from .tokens import Tokens
from .writing_rules import RULES

__all__ = [
    "BACKENDS",
    "RULES",
    "Tokens",
    "attend",
    "checked_reset",
    "flash",
    "hebbian_attention",
    "store_and_recall",
    "with_resets",
]

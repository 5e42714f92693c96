"""Fast weights: a matrix that each sequence writes for itself, as in linear attention."""

from .attention import hebbian_attention
from .resets import checked_reset, with_resets
from .sequences import attend, store_and_recall
from .tokens import Tokens
from .writing_rules import RULES

__all__ = [
    "RULES",
    "Tokens",
    "attend",
    "checked_reset",
    "hebbian_attention",
    "store_and_recall",
    "with_resets",
]

"""Fast weights: a matrix that each sequence writes for itself, as in linear attention."""

from .attention import attend, hebbian_attention, with_resets
from .tokens import Tokens
from .writing_rules import RULES

__all__ = ["RULES", "Tokens", "attend", "hebbian_attention", "with_resets"]

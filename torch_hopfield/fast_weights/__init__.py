"""Fast weights: a matrix that each sequence writes for itself, as in linear attention."""

from .attention import RULES, attend, hebbian_attention, with_resets
from .tokens import Tokens

__all__ = ["RULES", "Tokens", "attend", "hebbian_attention", "with_resets"]

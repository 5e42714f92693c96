"""Learning rules: plain functions from patterns `(P, N)` to a weight matrix `(N, N)`.

Patterns with more dimensions are flattened. Every rule for patterns leaves the diagonal zero.
"""

from .iterative import mpf, perceptron
from .one_shot import clipped, hebb, multilevel, projection, storkey, transformation

__all__ = [
    "clipped",
    "hebb",
    "mpf",
    "multilevel",
    "perceptron",
    "projection",
    "storkey",
    "transformation",
]

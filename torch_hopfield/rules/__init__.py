"""Learning rules: plain functions from patterns `(P, N)` to a weight matrix `(N, N)`.

Patterns with more dimensions are flattened, so one image is `image[None]`. Booleans stand for ±1,
or for 0 and 1 in the sparse rules. Every rule for patterns leaves the diagonal zero.
"""

from .dreaming import daydreaming, unlearning
from .iterative import mpf, perceptron
from .one_shot import clipped, covariance, hebb, multilevel, projection, storkey, transformation

__all__ = [
    "clipped",
    "covariance",
    "daydreaming",
    "hebb",
    "mpf",
    "multilevel",
    "perceptron",
    "projection",
    "storkey",
    "transformation",
    "unlearning",
]

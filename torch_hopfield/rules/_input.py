import warnings
from typing import Any

from torch import Tensor

from .._support import checks as check
from ..errors import HopfieldWarning

# From this side on, a square of patterns is more likely one image.
LEAST_IMAGE_SIDE = 8


def as_rows(patterns: Any, name: str = "patterns", low: float = -1, square: bool = False) -> Tensor:
    """`(P, N)` in single precision at least, for an N whose matrix may be formed.

    False stands for `low`. `square` says that the rule has a use for as many patterns as neurons.
    """
    rows = check.activities(name, patterns, (low, 1))
    if not square and rows.ndim == 2 and rows.shape[0] == rows.shape[1] >= LEAST_IMAGE_SIDE:
        warnings.warn(
            f"{name} is read as {len(rows)} patterns of as many neurons. If it is one image, pass "
            f"{name}[None]; to keep this reading without a warning, pass {name}[:, None]",
            HopfieldWarning,
            stacklevel=3,
        )
    rows = rows.flatten(1) if rows.ndim > 1 else rows.reshape(1, -1)
    check.dense_size(rows.shape[1], "The 'hebb' and 'projection' memories never form it.")
    return rows.to(check.working_dtype(rows.dtype))


def as_spins(patterns: Any, square: bool = False) -> Tensor:
    rows = as_rows(patterns, square=square)
    check.alphabet("patterns", rows, (-1, 1), "convert them with hop.patterns.binarize")
    return rows

from typing import Any

from torch import Tensor

from .._support import checks as check


def as_rows(patterns: Any, name: str = "patterns") -> Tensor:
    """`(P, N)` in single precision at least, for an N whose matrix may be formed."""
    rows = check.floats(name, patterns)
    rows = rows.flatten(1) if rows.ndim > 1 else rows.reshape(1, -1)
    check.dense_size(rows.shape[1], "The 'hebb' and 'projection' memories never form it.")
    return rows.to(check.working_dtype(rows.dtype))


def as_spins(patterns: Any) -> Tensor:
    rows = as_rows(patterns)
    check.alphabet("patterns", rows, (-1, 1), "convert them with hop.patterns.binarize")
    return rows

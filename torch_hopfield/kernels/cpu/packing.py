"""Turns terms into CPU operators, in the narrowest types that keep the sums exact.

Nothing is kept between runs, so nothing can go stale. It all runs in serial kernels or NumPy:
after a parallel torch operation, idle OpenMP threads spin on the cores that the sweeps need.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..terms import DenseTerm, LowRankTerm, SparseTerm, Term
from .jit import kernel
from .operators import Columns, Factors, Links
from .simd import LANES

_TILE = 16


class Needs(NamedTuple):
    """What a run asks of its operators.

    `reach` bounds the activities if all are integers, and is infinite otherwise. `exact` is set
    where a field can decide a tie, which single-precision sums would leave to their order.
    """

    batch: int
    size: int
    dtype: np.dtype
    reach: float
    exact: bool


def as_array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def aligned_zeros(rows: int, columns: int, dtype: Any) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    length = rows * columns * np.dtype(dtype).itemsize
    raw = np.zeros(length + 64, np.uint8)
    start = -raw.__array_interface__["data"][0] % 64
    return raw[start : start + length].view(dtype).reshape(rows, columns)


@kernel
def _integer_reach(values: np.ndarray) -> float:
    for start in range(0, len(values), 4096):
        part = values[start : start + 4096]
        fractional = False
        for index in range(len(part)):
            fractional |= not (np.rint(part[index]) == part[index])
        if fractional:
            return math.inf
    return 0.0


def integer_reach(values: np.ndarray) -> float:
    """The largest magnitude if all entries are integers, and infinity otherwise."""
    if values.size == 0:
        return 1.0
    return _integer_reach(values.reshape(-1)) or max(1.0, float(values.max()), -float(values.min()))


@kernel
def _transpose(source: np.ndarray, target: np.ndarray) -> None:
    rows, columns = source.shape
    for left in range(0, columns, 4 * _TILE):
        for top in range(0, rows, _TILE):
            for column in range(left, min(left + 4 * _TILE, columns)):
                for row in range(top, min(top + _TILE, rows)):
                    target[np.uintp(column), np.uintp(row)] = source[
                        np.uintp(row), np.uintp(column)
                    ]


@kernel
def _is_symmetric(weight: np.ndarray) -> bool:
    size = len(weight)
    for top in range(0, size, _TILE):
        for left in range(top, size, _TILE):
            differs = False
            for row in range(top, min(top + _TILE, size)):
                for column in range(left, min(left + _TILE, size)):
                    i, j = np.uintp(row), np.uintp(column)
                    differs |= weight[i, j] != weight[j, i]
            if differs:
                return False
    return True


def _transposed(source: np.ndarray, dtype: Any, width: int) -> np.ndarray:
    target = aligned_zeros(source.shape[1], width, dtype)
    _transpose(source, target)
    return target


def pack(term: Term, needs: Needs) -> tuple[Any, int]:
    """An operator with an empty cache, and the most multiply-adds that one visit costs."""
    ending = float(term.divisor), needs.dtype.type(float(term.scale))
    if isinstance(term, DenseTerm):
        return Columns(*_pack_dense(as_array(term.weight), needs), *ending), needs.size
    if isinstance(term, SparseTerm):
        cost = 8 * len(term.values) // needs.size
        return Links(*_pack_sparse(term, needs), *ending), cost
    if isinstance(term, LowRankTerm):
        return Factors(*_pack_low_rank(term, needs), *ending), 2 * len(term.pre)
    raise TypeError(f"the CPU kernels cannot run a {type(term).__name__}")


def _pack_dense(weight: np.ndarray, needs: Needs) -> tuple[np.ndarray, np.ndarray]:
    reach = integer_reach(weight) if needs.reach < math.inf else math.inf
    stored: Any = weight.dtype
    summed: Any = np.float64 if needs.exact else needs.dtype
    if reach < 1 << 15 and reach * needs.reach * needs.size < 1 << 30:
        stored, summed = np.int16, np.int32
    if _is_symmetric(weight):
        columns = weight.astype(stored, copy=False)
    else:
        columns = _transposed(weight, stored, needs.size)
    return columns, _field_cache(needs, summed)


def _field_cache(needs: Needs, dtype: Any) -> np.ndarray:
    # An odd number of cache lines per row keeps the samples of a tile in different cache sets.
    return aligned_zeros(needs.batch, (-(-needs.size // 16) | 1) * 16, dtype)


def _pack_sparse(term: SparseTerm, needs: Needs) -> tuple[np.ndarray, ...]:
    rows, columns = as_array(term.rows), as_array(term.columns)
    by_column = np.argsort(columns, kind="stable")
    starts = np.zeros(needs.size + 1, np.uint64)
    starts[1:] = np.bincount(columns, minlength=needs.size).cumsum()
    values = as_array(term.values)[by_column].astype(np.float64)
    return starts, rows[by_column].astype(np.uint32), values, _field_cache(needs, np.float64)


def _pack_low_rank(term: LowRankTerm, needs: Needs) -> tuple[np.ndarray, ...]:
    shared = term.post is term.pre
    pre = as_array(term.pre)
    post = pre if shared else as_array(term.post)
    pre_reach = integer_reach(pre)
    post_reach = pre_reach if shared else integer_reach(post)
    overlap_reach = pre_reach * needs.reach * needs.size
    stored: Any = np.int8 if max(pre_reach, post_reach) < 1 << 7 else needs.dtype
    summed: Any = np.float64
    if stored is np.int8 and overlap_reach * post_reach * max(1, len(pre)) < 1 << 31:
        stored, summed = (np.int16, np.int16) if overlap_reach < 1 << 15 else (np.int8, np.int32)
    width = -(-len(pre) // LANES) * LANES
    pre_rows = _transposed(pre, stored, width)
    post_rows = pre_rows if shared else _transposed(post, stored, width)
    diagonal = np.zeros((1, needs.size))
    if term.zero_diagonal:
        _row_products(post_rows, pre_rows, diagonal[0])
    return post_rows, pre_rows, diagonal, aligned_zeros(needs.batch, width, summed)


@kernel
def _row_products(left: np.ndarray, right: np.ndarray, products: np.ndarray) -> None:
    for row in range(len(left)):
        total = 0.0
        for column in range(left.shape[1]):
            total += np.float64(left[row, column]) * right[row, column]
        products[row] = total

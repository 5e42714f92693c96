"""Serial scans and copies of NumPy arrays.

Torch would do them in parallel, and its idle OpenMP threads would then spin on the cores that the
sweeps need.
"""

import ctypes
import math
from typing import Any

import numpy as np

from .jit import helper, kernel
from .simd import BLOCK, transpose_block
from .vectors import WIDTH, like, load, to_bits, where

PAGE = 4096

_STRIP = 256


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros that start on a page, so that no vector straddles two cache lines."""
    raw = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + PAGE, np.uint8)
    start = -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % PAGE
    return np.ndarray(shape, dtype, raw, start)


def aligned_copy(values: np.ndarray) -> np.ndarray:
    copy = aligned_zeros(values.shape, values.dtype)
    copy[...] = values
    return copy


def integer_bound_of(values: np.ndarray) -> float:
    """A bound of at least 1 on the magnitudes if all are modest integers, otherwise infinity."""
    return _integer_bound_of(values.reshape(-1))


@kernel
def _integer_bound_of(values: np.ndarray) -> float:
    rows, integer_bound, limit = len(values) // WIDTH, 1.0, float(1 << 24)
    for row in range(rows):
        part = load(values, row)
        size = where(part < 0, part * -1, part)
        size = where(size < limit, size, like(size, 0.5))
        if to_bits(like(size, like(np.int32(0), size)) == size) != (1 << WIDTH) - 1:
            return math.inf
        while to_bits(size > integer_bound):
            integer_bound = 2 * integer_bound + 1
    for index in range(rows * WIDTH, len(values)):
        magnitude = abs(values[index])
        if not (magnitude < limit and np.rint(magnitude) == magnitude):
            return math.inf
        while magnitude > integer_bound:
            integer_bound = 2 * integer_bound + 1
    return integer_bound


def transposed(source: np.ndarray, dtype: Any, width: int) -> np.ndarray:
    """Each matrix transposed, in `dtype`, with its rows padded by zeros to `width`."""
    target = aligned_zeros((*source.shape[:-2], source.shape[-1], width), dtype)
    transpose(*((source, target) if source.ndim == 3 else (source[None], target[None])))
    return target


@helper
def transpose_into(source: np.ndarray, target: np.ndarray) -> None:
    """`target[j, i] = source[i, j]` wherever both exist."""
    rows, columns = min(len(source), target.shape[1]), min(source.shape[1], len(target))
    for strip in range(0, columns, _STRIP):
        for top in range(0, rows, BLOCK):
            for left in range(strip, min(strip + _STRIP, columns), BLOCK):
                if top + BLOCK <= rows and left + BLOCK <= columns:
                    transpose_block(source, top, left, target, left, top)
                    continue
                for row in range(top, min(top + BLOCK, rows)):
                    for column in range(left, min(left + BLOCK, columns)):
                        i, j = np.uintp(row), np.uintp(column)
                        target[j, i] = source[i, j]


@kernel
def transpose(sources: np.ndarray, targets: np.ndarray) -> None:
    for matrix in range(len(sources)):
        transpose_into(sources[matrix], targets[matrix])


def is_symmetric(weight: np.ndarray) -> bool:
    return _is_symmetric(weight, np.empty((BLOCK, BLOCK), weight.dtype))


@kernel
def _is_symmetric(weight: np.ndarray, mirrored: np.ndarray) -> bool:
    size, whole = len(weight), len(weight) // BLOCK * BLOCK
    for top in range(0, whole, BLOCK):
        for left in range(top, whole, BLOCK):
            transpose_block(weight, left, top, mirrored, 0, 0)
            differs = False
            for row in range(BLOCK):
                own = weight[top + row, left:]
                for column in range(BLOCK):
                    differs |= own[column] != mirrored[row, column]
            if differs:
                return False
    for row in range(whole, size):
        for column in range(row):
            if weight[row, column] != weight[column, row]:
                return False
    return True

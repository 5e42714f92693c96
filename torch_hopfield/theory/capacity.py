"""Closed forms for how many random patterns a network of N neurons holds."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, Literal

import torch

from .._support import checks as check
from ..hints import ArrayLike
from ..neurons import Quantized
from ._numerics import at_least, like

MAX_COUNTED_BITS = 1 << 20


def bit_error(size: ArrayLike, count: ArrayLike) -> Any:
    """The chance that one update flips an entry of a Hebbian pattern, for Gaussian crosstalk.

    It is `½ erfc √((N − 1) / 2(p − 1))`.

    Examples:
        >>> round(hop.theory.bit_error(1000, 138), 4)
        0.0035
    """
    ratio = (at_least("size", size, 2) - 1) / (2 * (at_least("count", count, 1) - 1))
    return like(torch.erfc(ratio.sqrt()) / 2, size, count)


def bit_error_bound(size: ArrayLike, count: ArrayLike) -> Any:
    """Hoeffding's bound on `bit_error`: `exp(−N / 2p)`.

    Examples:
        >>> round(hop.theory.bit_error_bound(1000, 109), 3)
        0.01
    """
    return like((-at_least("size", size, 2) / (2 * at_least("count", count, 1))).exp(), size, count)


def hoeffding_capacity(size: ArrayLike, error: float = 0.01) -> Any:
    """`N / (2 ln(1/error))`: the p at which `bit_error_bound` reaches `error`.

    Examples:
        >>> round(hop.theory.hoeffding_capacity(1000))
        109
    """
    if not 0 < check.number("error", error) < 1:
        raise ValueError(f"error must lie between 0 and 1, got {error}")
    return like(at_least("size", size, 2) / (-2 * math.log(error)), size)


def exact_capacity(size: ArrayLike, patterns: Literal["most", "all"] = "most") -> Any:
    """`N / (2 ln N)` for "most" Hebbian patterns to be fixed points, `N / (4 ln N)` for "all".

    Examples:
        >>> round(hop.theory.exact_capacity(1000, "all"))
        36
    """
    strict = check.choice("patterns", patterns, ("most", "all")) == "all"
    return dense_capacity(size, 2) / (2 if strict else 1)


def cover_capacity(size: ArrayLike) -> Any:
    """`2N`: Cover's limit for any pairwise rule.

    Examples:
        >>> hop.theory.cover_capacity(100)
        200.0
    """
    return like(2 * at_least("size", size, 1), size)


def dense_capacity(size: ArrayLike, degree: int = 3) -> Any:
    """`N^(n−1) / (2 (2n−3)!! ln N)` exact patterns in a dense memory of degree n.

    Examples:
        >>> round(hop.theory.dense_capacity(100, 3))
        362
    """
    neurons, degree = at_least("size", size, 2), check.integer("degree", degree, 2)
    log_odd_factorial = sum(map(math.log, range(1, 2 * degree - 2, 2)))
    return like(
        ((degree - 1) * neurons.log() - log_odd_factorial).exp() / (2 * neurons.log()), size
    )


def multilevel_capacity(size: ArrayLike, levels: Sequence[float]) -> Any:
    """Fleisher's `N ΔY² / (16 A² ln N)`, with the smallest gap ΔY and `A = max Y_i² / |Y_j|`.

    Examples:
        >>> round(hop.theory.multilevel_capacity(1000, [-1, 1]))
        36
    """
    levels = Quantized(levels).levels
    if 0 in levels:
        raise ValueError("the multilevel rule divides by each level; use levels such as ±1, ±3")
    gap = min(high - low for low, high in pairwise(levels))
    reach = max(map(abs, levels)) ** 2 / min(map(abs, levels))
    return exact_capacity(size, "all") * (gap / (2 * reach)) ** 2


def threshold_function_bound(inputs: int, points: int, thresholds: int = 1) -> int:
    """`(n + 1) Σ_{i<N} C(M − 1, i) nⁱ`: the most functions of M points with N inputs, n thresholds.

    Counts of more than 2²⁰ bits are refused.

    Examples:
        >>> hop.theory.threshold_function_bound(inputs=3, points=4)
        14
    """
    inputs, points = check.integer("inputs", inputs, 1), check.integer("points", points, 1)
    thresholds, terms = check.integer("thresholds", thresholds, 1), min(inputs, points)
    _require_countable(terms * math.log2(points * thresholds))
    total, term = 0, 1
    for index in range(terms):
        total, term = total + term, term * (points - 1 - index) * thresholds // (index + 1)
    return (thresholds + 1) * total


def information_bound(size: int, levels: int = 2) -> float:
    """The most bits that the weights of a network can express, which is of order N³.

    It is `N log₂` of `threshold_function_bound` on all `levels^N` states.

    Examples:
        >>> round(hop.theory.information_bound(100) / 100**3, 2)
        0.94
    """
    size, levels = check.integer("size", size, 1), check.integer("levels", levels, 2)
    _require_countable(size**2 * math.log2(levels))
    return size * math.log2(threshold_function_bound(size, levels**size, levels - 1))


def _require_countable(bits: float) -> None:
    if bits > MAX_COUNTED_BITS:
        raise ValueError(
            f"the count would have about {bits:.3g} bits; the limit is {MAX_COUNTED_BITS}. Use "
            "fewer neurons"
        )

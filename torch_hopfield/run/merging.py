"""Merges like terms, so that a zero field stays exactly zero."""

import math
from typing import Any

from .terms import Term

MOST_PARTS, LARGEST_MULTIPLE = 64, 1024


def merged(terms: list[Term]) -> list[Term]:
    """The same field. Terms join if their scales are whole multiples of one number."""
    groups: list[list[Term]] = []
    for term in terms:
        fitting = [group for group in groups if _alike(group[0], term) and _unit([*group, term])]
        if fitting:
            fitting[0].append(term)
        else:
            groups.append([term])
    return [term for group in groups for term in _joined(group)]


def _alike(first: Term, other: Term) -> bool:
    return first.merge_key() is not None and first.merge_key() == other.merge_key()


def _unit(group: list[Any]) -> float:
    """The largest number of which all scales are small multiples, or 0 if there is none."""
    if not all(isinstance(term.scale, float) and term.scale != 0 for term in group):
        return 0.0
    for parts in range(1, MOST_PARTS + 1):
        multiples = [term.scale / group[0].scale * parts for term in group]
        if all(0.5 < abs(k) < LARGEST_MULTIPLE and abs(k - round(k)) < 1e-11 for k in multiples):
            return group[0].scale / parts
    return 0.0


def _joined(group: list[Any]) -> list[Term]:
    first = group[0]
    # With no divisor, and scales that are powers of two, nothing is rounded.
    if len(group) == 1 or (first.divisor == 1 and all(_is_exact(term.scale) for term in group)):
        return group
    unit = _unit(group)
    multiples = [round(term.scale / unit) for term in group]
    return [first._with(scale=unit).joined(group, multiples)]


def _is_exact(scale: float) -> bool:
    return math.log2(abs(scale)) % 1 == 0

"""Terms of one kind as one term, which divides and scales once, and so keeps the ties."""

import math
from typing import Any

import torch

from .terms import DenseTerm, LowRankTerm, SparseTerm, Term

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
    kind = type(first)
    if kind is not type(other) or kind not in (DenseTerm, SparseTerm, LowRankTerm):
        return False
    diagonals = getattr(first, "zero_diagonal", None) == getattr(other, "zero_diagonal", None)
    return diagonals and first.divisor == other.divisor and first.lags == other.lags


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

    def weighted(name: str) -> list[Any]:
        return [k * getattr(term, name) for k, term in zip(multiples, group, strict=True)]

    if isinstance(first, DenseTerm):
        return [first._with(scale=unit, weight=sum(weighted("weight")))]
    if isinstance(first, SparseTerm):
        rows, order = torch.cat([term.rows for term in group]).sort(stable=True)
        columns, values = torch.cat([term.columns for term in group]), torch.cat(weighted("values"))
        return [first._with(scale=unit, rows=rows, columns=columns[order], values=values[order])]
    pre = torch.cat([term.pre for term in group])
    mirrored = all(
        k == 1 and term.post is term.pre for k, term in zip(multiples, group, strict=True)
    )
    return [first._with(scale=unit, pre=pre, post=pre if mirrored else torch.cat(weighted("post")))]


def _is_exact(scale: float) -> bool:
    return math.log2(abs(scale)) % 1 == 0

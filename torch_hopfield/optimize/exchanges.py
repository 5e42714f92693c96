"""Local descent for 0/1 variables under linear constraints, by flips and swaps."""

from typing import NamedTuple

import numpy as np

# Swaps are tried between this many entries of the constraints at once.
SWAP_ENTRIES = 1 << 21


class Problem(NamedTuple):
    """Minimise `½ xᵀQx + cᵀx` with `lower ≤ rows @ x ≤ upper`. Q has a zero diagonal."""

    quadratic: np.ndarray | None
    linear: np.ndarray
    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def violation(self, sums: np.ndarray) -> np.ndarray:
        """By how much `sums` `(..., K)` miss their limits, with each row in its own units."""
        missed = np.maximum(self.lower - sums, 0) + np.maximum(sums - self.upper, 0)
        return missed @ (1 / np.abs(self.rows).max(1).clip(min=1e-300))


def descend_locally(problem: Problem, start: np.ndarray) -> np.ndarray:
    """First meet the constraints at the least cost for each unit, and then improve within them."""
    x, rows, quadratic = start.copy(), problem.rows, problem.quadratic
    slopes = problem.linear + (0 if quadratic is None else quadratic @ x)
    for _ in range(100 * len(x)):
        signs, sums = 1 - 2 * x, rows @ x
        missed, changes = float(problem.violation(sums)), signs * slopes
        # A gain below this is rounding, and could go round in circles.
        least = 1e-12 * float(np.abs(slopes).max())
        moved = (signs * rows).T
        merits = _penalised_costs(changes, problem.violation(sums + moved), missed, least)
        move = [int(merits.argmin())]
        if merits[move[0]] == np.inf:
            move = _best_swap(problem, x, sums, moved, changes, missed, least)
        if not move:
            break
        for variable in move:
            x[variable] += signs[variable]
            slopes = slopes if quadratic is None else slopes + signs[variable] * quadratic[variable]
    return x


def _penalised_costs(
    changes: np.ndarray, misses: np.ndarray, missed: float, least: float
) -> np.ndarray:
    """A score for each move: lower is better, and a move that does not help is infinite."""
    if missed == 0:
        return np.where((misses == 0) & (changes < -least), changes, np.inf)
    helps = misses < missed * (1 - 1e-12)
    return np.where(helps, changes / np.where(helps, missed - misses, 1), np.inf)


def _best_swap(
    problem: Problem,
    x: np.ndarray,
    sums: np.ndarray,
    moved: np.ndarray,
    changes: np.ndarray,
    missed: float,
    least: float,
) -> list[int]:
    ones, zeros = np.flatnonzero(x), np.flatnonzero(x == 0)
    pairs = changes[ones, None] + changes[zeros]
    if problem.quadratic is not None:
        pairs = pairs - problem.quadratic[np.ix_(ones, zeros)]
    # Only a swap that gains can help a feasible point, and those are few.
    places = np.flatnonzero(pairs < (np.inf if missed else -least))
    best, move, width = np.inf, [], max(1, SWAP_ENTRIES // max(1, len(sums)))
    for first in range(0, len(places), width):
        part = places[first : first + width]
        out, into = ones[part // len(zeros)], zeros[part % len(zeros)]
        merits = _penalised_costs(
            pairs.flat[part], problem.violation(sums + moved[out] + moved[into]), missed, least
        )
        if merits[found := merits.argmin()] < best:
            best, move = merits[found], [int(out[found]), int(into[found])]
    return move

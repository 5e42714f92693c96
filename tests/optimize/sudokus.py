"""Random Sudokus with one solution, made by plain backtracking."""

import random

import numpy as np

BOXES = [cell // 27 * 3 + cell % 9 // 3 for cell in range(81)]
PEERS = [
    [b for b in range(81) if a // 9 == b // 9 or a % 9 == b % 9 or BOXES[a] == BOXES[b]]
    for a in range(81)
]


def completions(cells, rng):
    options = {
        cell: sorted(set(range(1, 10)) - {cells[peer] for peer in PEERS[cell]})
        for cell in range(81)
        if cells[cell] == 0
    }
    if not options:
        yield cells
        return
    cell = min(options, key=lambda blank: len(options[blank]))
    for digit in rng.sample(options[cell], len(options[cell])):
        yield from completions([*cells[:cell], digit, *cells[cell + 1 :]], rng)


def generate(seed, clues=30):
    """A puzzle and its solution."""
    rng = random.Random(seed)
    while True:
        puzzle = solution = next(completions([0] * 81, rng))
        for cell in rng.sample(range(81), 81):
            fewer = [*puzzle[:cell], 0, *puzzle[cell + 1 :]]
            if all(other == solution for other in completions(fewer, rng)):
                puzzle = fewer
            if np.count_nonzero(puzzle) == clues:
                return np.reshape(puzzle, (9, 9)), np.reshape(solution, (9, 9))

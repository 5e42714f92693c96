"""Problems written as energies, and solved by the dynamics of a network.

Every function takes tensors, arrays or lists, and gives a `Solution`.
"""

from .convex_problems import assignment, decompose, linear_program
from .energy import Energy
from .halftoning import halftone
from .puzzles import n_queens, sudoku
from .solution import Solution
from .spins import ising, max_cut, qubo
from .tours import traveling_salesman

__all__ = [
    "Energy",
    "Solution",
    "assignment",
    "decompose",
    "halftone",
    "ising",
    "linear_program",
    "max_cut",
    "n_queens",
    "qubo",
    "sudoku",
    "traveling_salesman",
]

import itertools
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.ndimage import gaussian_filter

from benchmarks.instances import read_gset, read_tsplib
from tests.optimize.sudokus import generate
from tests.reference import all_states, array
from torch_hopfield import optimize


def public(name):
    path = Path(__file__).parents[3] / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public instance {name} is not part of the project")
    return path


@pytest.mark.hardware
def test_ising_and_qubo_reach_the_enumerated_minimum():
    matrix, field = torch.randn(14, 14).double(), torch.randn(14).double()
    spins, bits = all_states(14).double(), all_states(14, (0, 1)).double()
    cases = [
        (
            optimize.ising(matrix, field),
            spins,
            -(spins @ matrix * spins).sum(1) / 2 - spins @ field,
        ),
        (optimize.qubo(matrix.tolist()), bits, (bits @ matrix * bits).sum(1)),
    ]
    for (solution, objective, valid), states, energies in cases:
        assert valid
        assert objective == pytest.approx(energies.min().item())
        assert solution.tolist() == states[energies.argmin()].tolist()


@pytest.mark.parametrize(
    "convert",
    [
        torch.Tensor.to_sparse,
        torch.Tensor.tolist,
        array,
        lambda x: scipy.sparse.csr_array(array(x)),
    ],
)
@pytest.mark.hardware
def test_max_cut_reaches_the_enumerated_maximum(convert):
    upper = (torch.randint(-1, 9, (14, 14)) * (torch.rand(14, 14) < 0.2)).triu(1).float()
    sides = all_states(14)
    found = optimize.max_cut(convert(upper + upper.T))
    assert found.objective == ((upper.sum() - (sides @ upper * sides).sum(1)) / 2).max()
    side = found.solution.to(upper.device)
    assert found.objective == upper[side[:, None] != side].sum()


@pytest.mark.parametrize(("name", "best_known"), [("G1.txt", 11624), ("G14.txt", 3064)])
@pytest.mark.hardware
def test_gset_cuts_come_within_half_a_percent_of_the_best_known(name, best_known):
    assert 0.995 * best_known < optimize.max_cut(read_gset(public(name))).objective <= best_known


def test_problems_without_any_couplings():
    assert optimize.max_cut(torch.zeros(3, 3)).objective == 0
    assert optimize.ising(torch.zeros(2, 2), [1e-9, -5]).solution.tolist() == [1, -1]
    assert optimize.qubo([[-2]]).objective == -2


@pytest.mark.parametrize(
    "solve",
    [
        lambda costs: optimize.ising(costs, costs[0], sweeps=10),
        lambda costs: optimize.qubo(costs - costs.mean(), sweeps=10),
        lambda costs: optimize.traveling_salesman(costs, restarts=2, steps=60),
        lambda costs: optimize.Energy(costs).equal([1] * 30, 9).anneal(restarts=8, sweeps=10),
        lambda costs: optimize.assignment(costs),
    ],
)
def test_multiplying_the_costs_by_100_changes_nothing(solve):
    costs, results = torch.rand(30, 30).double(), []
    for factor in (1, 100):
        torch.manual_seed(1)
        results.append(solve(factor * costs))
    assert torch.equal(results[0].solution, results[1].solution)
    assert 100 * results[0].objective == pytest.approx(results[1].objective)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.hardware
def test_a_constrained_energy_reaches_the_enumerated_minimum(seed):
    torch.manual_seed(seed)
    quadratic, values, weights = (
        torch.randn(12, 12),
        torch.rand(12) * 9,
        torch.randint(1, 30, (12,)),
    )
    budget = weights.sort().values[:5].sum() + 15
    energy = optimize.Energy(quadratic, -values).equal([1] * 12, 5).at_most(weights, budget)
    bits = all_states(12, (0, 1))
    allowed = bits[(bits.sum(1) == 5) & (bits @ weights.float() <= budget)]
    found = energy.anneal(sweeps=50)
    assert found.valid
    least = ((allowed @ quadratic * allowed).sum(1) / 2 - allowed @ values).min()
    assert found.objective == pytest.approx(least.item(), abs=1e-4)


def test_an_infeasible_energy_is_not_valid():
    assert not optimize.Energy(linear=[1, 1]).equal([2, 2], 3).anneal(sweeps=10).valid


@pytest.mark.parametrize(
    ("name", "most"), [("burma14.tsp", 3323 * 1.03), ("berlin52.tsp", 7542 * 1.1)]
)
def test_tsplib_tours(name, most):
    distances = read_tsplib(public(name))
    tour, length, valid = optimize.traveling_salesman(distances)
    assert valid
    assert sorted(tour.tolist()) == list(range(len(distances)))
    assert length == distances[tour, tour.roll(-1)].sum() <= most


@pytest.mark.parametrize(
    ("count", "symmetric"), [(1, True), (2, False), (3, False), (8, True), (8, False)]
)
def test_small_tours_come_close_to_the_enumerated_optimum(count, symmetric):
    points = torch.rand(count, 2)
    distances = torch.cdist(points, points) + (0 if symmetric else torch.rand(count, count) / 3)
    tours = torch.tensor([(0, *rest) for rest in itertools.permutations(range(1, count))])
    shortest = distances.fill_diagonal_(0)[tours, tours.roll(-1, 1)].sum(1).min().item()
    tour, length, valid = optimize.traveling_salesman(distances)
    assert valid
    assert tour[0] == 0
    assert shortest - 1e-5 <= length <= 1.05 * shortest


@pytest.mark.hardware
def test_queens():
    for n in (1, *range(4, 33)):
        columns, unplaced, valid = optimize.n_queens(n)
        assert valid
        assert unplaced == 0
        for slope in (-1, 0, 1):
            assert len((columns + slope * torch.arange(n)).unique()) == n
    assert optimize.n_queens(3, max_sweeps=500)[1:] == (1, False)


@pytest.mark.hardware
def test_twenty_sudokus_with_30_clues():
    for seed in range(20):
        puzzle, solution = generate(seed)
        found = optimize.sudoku(puzzle)
        assert found.valid
        assert found.solution.tolist() == solution.tolist()
    assert optimize.sudoku(solution).valid


@pytest.mark.parametrize("first_rows", [[[1, 1, 0, 0], [0] * 4], [[1, 2, 0, 0], [0, 0, 3, 0]]])
def test_a_sudoku_without_a_solution_is_not_valid(first_rows):
    assert not optimize.sudoku([*first_rows, [0] * 4, [0] * 4], max_sweeps=500).valid


@pytest.mark.hardware
def test_a_half_tone_beats_thresholding():
    rows, columns = np.mgrid[:70, :90]
    image = (0.5 + 0.45 * np.sin(rows / 9) * np.cos(columns / 14)).astype(np.float32)
    dots, objective, valid = optimize.halftone(image)

    def error(picture):
        return (gaussian_filter(np.pad(picture - image, 5), 1.2) ** 2).sum() / image.size

    assert valid
    assert set(dots.unique().tolist()) == {0, 1}
    assert objective == pytest.approx(error(array(dots)), rel=0.05)
    assert objective < error(image > 0.5) / 100


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda: optimize.ising([[0, 1]]), "square"),
        (lambda: optimize.ising([[0]], [1, 2]), "field must be"),
        (lambda: optimize.qubo([[float("nan")]]), "NaN"),
        (lambda: optimize.qubo([[1]], restarts=10**10), "limit"),
        (lambda: optimize.max_cut([[0, 1], [0, 0]]), "symmetric"),
        (lambda: optimize.traveling_salesman([[0, -1], [1, 0]]), "negative"),
        (lambda: optimize.n_queens(0), "at least 1"),
        (lambda: optimize.n_queens(10**6), "limit"),
        (lambda: optimize.sudoku(np.zeros((8, 8))), "side"),
        (lambda: optimize.sudoku(np.full((4, 4), 1.5)), "only 0, 1"),
        (lambda: optimize.halftone(np.full((4, 4), 200.0)), "scale it"),
        (lambda: optimize.halftone(np.zeros((9, 9, 3))), "channels"),
        (lambda: optimize.assignment([[1, 2], [3]]), "rectangular"),
        (lambda: optimize.linear_program([1, 2], [[1, 2]]), "go together"),
        (lambda: optimize.linear_program([1, 2], [[1, 2, 3]], [1]), r"matrix \(K, 2\)"),
        (lambda: optimize.linear_program([1, 2], bounds=[(0, 1)] * 3), "bounds"),
        (lambda: optimize.decompose([1, 2, 3], [[1, 2]]), "basis"),
        (lambda: optimize.Energy([[-1]]).descend(), "not convex"),
    ],
)
def test_malformed_input_is_refused(misuse, message):
    with pytest.raises((ValueError, TypeError), match=message):
        misuse()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.hardware
def test_instance_files_are_read(tmp_path, encoding):
    path = tmp_path / "instance"
    path.write_text("3 2 J\r\n1 2 5\r\n\r\n3 2 -1\r\n", encoding)
    assert read_gset(path).to_dense().tolist() == [[0, 5, 0], [5, 0, -1], [0, -1, 0]]
    header = "DIMENSION : 2\nEDGE_WEIGHT_TYPE: EUC_2D\nNODE_COORD_SECTION\n"
    path.write_text(header + " 1 0 0\n 2 3 4.2\nEOF\n", encoding)
    assert read_tsplib(path).tolist() == [[0, 5], [5, 0]]

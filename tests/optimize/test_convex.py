"""Convex problems against SciPy and scikit-learn."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment, linprog, nnls
from sklearn.linear_model import Lasso

from tests.reference import array
from torch_hopfield import optimize


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def assert_matches(found, expected):
    assert found.valid
    assert np.linalg.norm(array(found.solution) - expected) <= 1e-3 * np.linalg.norm(expected)


def program(kind, rng):
    rows, inside, costs = rng.normal(size=(30, 20)), rng.random(20), rng.normal(size=20)
    limits, equal = rows @ inside + rng.random(30), rng.normal(size=(8, 20))
    by_row, by_column = 10 ** rng.uniform(-3, 3, 30), 10 ** rng.uniform(-2, 2, 20)
    bounds = [(-1, 3), (None, 2), (0, None), (-5, 5)] * 5
    return {
        "packing": (-rng.random(20), rng.random((15, 20)), 1 + rng.random(15)),
        "free": (-rng.random(30) @ rows, rows, limits, None, None, (None, None)),
        "equalities": (costs, rows, limits, equal, equal @ inside, bounds),
        "badly scaled": (
            1e4 * costs * by_column,
            by_row[:, None] * rows * by_column,
            by_row * limits,
        ),
        "loose bounds": (-rng.random(20), rng.random((5, 20)), np.ones(5), None, None, (0, 1e12)),
        "loose rows": (-inside, rng.random((30, 20)), np.where(np.arange(30) < 5, 1, 1e12)),
        "bounds alone": (costs, None, None, None, None, (-1, 2)),
    }[kind]


@pytest.mark.parametrize(
    "kind",
    ["packing", "free", "equalities", "badly scaled", "loose bounds", "loose rows", "bounds alone"],
)
def test_linear_programs_match_linprog(kind, rng):
    arguments = program(kind, rng)
    found, expected = optimize.linear_program(*arguments), linprog(*arguments)
    assert_matches(found, expected.x)
    assert found.objective == pytest.approx(expected.fun, rel=1e-6)


@pytest.mark.parametrize(
    "arguments",
    [
        ([1, 1], [[1, 1]], [-1]),
        ([1, 1], [[1, 1], [-1, -1]], [1, -1.0001]),
        ([1, 1], None, None, [[1, 1], [2, 2]], [1, 3]),
        ([1], [[0]], [-1]),
        ([1], [[1], [-1], [1], [1], [1]], [1e-3, -2e-3, 1e12, 1e12, 1e12]),
        ([1], None, None, None, None, (2, 1)),
        ([-1, 0], [[1, -1]], [1]),
        ([-1e-4, 1], [[0, 1]], [1]),
        ([-1],),
    ],
)
def test_infeasible_and_unbounded_programs_are_not_valid(arguments):
    assert not linprog(*arguments).success
    assert not optimize.linear_program(*arguments).valid


def test_degenerate_integer_programs_end_as_in_linprog(rng):
    for _ in range(12):
        size, count = rng.integers(2, 12, 2)
        rows, point = rng.integers(-3, 4, (count, size)), rng.integers(0, 3, size)
        arguments = rng.integers(-5, 6, size), rows, rows @ point + rng.integers(-1, 2, count)
        found, expected = optimize.linear_program(*arguments), linprog(*arguments)
        assert found.valid == expected.success
        assert not found.valid or found.objective == pytest.approx(expected.fun, abs=1e-6)


def test_an_unfinished_program_is_not_valid(rng):
    assert not optimize.linear_program(*program("packing", rng), max_steps=50).valid


def test_a_quadratic_program_projects_onto_the_simplex():
    energy = optimize.Energy(np.eye(3), [-0.9, -0.5, 0.4]).equal([1, 1, 1], 1)
    assert_matches(energy.descend((0, None)), [0.7, 0.3, 0])


@pytest.mark.parametrize("kind", ["random", "years", "bumps", "overcomplete"])
def test_decompositions_match_lstsq_and_nnls(kind, rng):
    times = np.linspace(0, 1, 60)
    basis = {
        "random": rng.normal(size=(60, 20)),
        "years": np.stack([2000 + 20 * times, np.ones(60)], 1),
        "bumps": np.exp(-((times[:, None] - np.linspace(0, 1, 20)) ** 2) / 0.005),
        "overcomplete": rng.normal(size=(60, 80)),
    }[kind]
    signal = basis @ rng.normal(0.5, size=basis.shape[1]) + rng.normal(size=60) / 10
    assert_matches(optimize.decompose(signal, basis), np.linalg.lstsq(basis, signal)[0])
    found, (_, residual) = optimize.decompose(signal, basis, nonnegative=True), nnls(basis, signal)
    assert_matches(found, nnls(basis, signal)[0])
    assert found.objective == pytest.approx(residual**2 / 2, abs=1e-9)


def test_a_sparse_decomposition_matches_the_lasso(rng):
    basis, signal = rng.normal(size=(30, 60)), rng.normal(size=30)
    expected = Lasso(3 / 30, fit_intercept=False, tol=1e-12).fit(basis, signal).coef_
    found = optimize.decompose(signal, basis, sparsity=3)
    assert_matches(found, expected)
    assert ((array(found.solution) == 0) == (expected == 0)).all()


@pytest.mark.parametrize(
    "kind", ["uniform", "ties", "equal", "forbidden", "wide", "tall", "single"]
)
def test_assignments_are_optimal(kind, rng):
    cost = {
        "uniform": rng.random((30, 30)),
        "ties": rng.integers(0, 10, (30, 30)),
        "equal": np.ones((12, 12)),
        "forbidden": np.where(rng.random((30, 30)) < 0.5, 1e9, rng.random((30, 30))),
        "wide": rng.integers(0, 5, (20, 30)),
        "tall": rng.normal(size=(30, 12)),
        "single": np.array([[3.0]]),
    }[kind]
    columns, objective, valid = optimize.assignment(cost)
    rows = np.flatnonzero(array(columns) >= 0)
    chosen = array(columns).astype(int)[rows]
    assert valid
    assert len(set(chosen)) == min(cost.shape)
    assert objective == pytest.approx(cost[rows, chosen].sum(), abs=1e-12)
    assert objective == pytest.approx(cost[linear_sum_assignment(cost)].sum(), abs=1e-12)
    assert optimize.assignment(-cost, maximize=True).objective == pytest.approx(-objective)

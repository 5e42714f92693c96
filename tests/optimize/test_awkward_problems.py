"""Large integers, offsets, outliers and forbidden legs, and the greedy baselines."""

import itertools
import math

import numpy as np
import pytest
import torch

from torch_hopfield import optimize
from torch_hopfield.optimize.rerouting import shortened, tour_lengths

pytestmark = pytest.mark.cpu


def test_integer_limits_are_exact_and_fractions_keep_their_rounding():
    tight = optimize.Energy(linear=[-1, -1]).at_most([10_000_000, 10_000_001], 20_000_000)
    assert not tight.is_feasible([1, 1])
    assert tight.anneal()[1:] == (-1, True)
    free = optimize.Energy(linear=[0, 0, 0])
    assert not free.at_most([1e7, 1e7, 0.5], 2e7).is_feasible([1, 1, 1])
    assert free.equal([0.1, 0.2, 0.4], 0.7).is_feasible([1, 1, 1])
    assert free.equal(torch.tensor([0.1, 0.2, 0.4]), 0.7).is_feasible([1, 1, 1])


@pytest.mark.parametrize("polish", [True, False])
@pytest.mark.parametrize("quadratic", [None, 500 * torch.ones(50, 50)], ids=["linear", "quadratic"])
def test_an_offset_that_the_constraints_fix_does_not_matter(polish, quadratic):
    found = [
        optimize.Energy(form, torch.arange(50.0) + offset)
        .equal([1] * 50, 10)
        .anneal(polish=polish, generator=torch.Generator().manual_seed(0))
        for form, offset in ((None, 0), (quadratic, 1000))
    ]
    assert torch.equal(found[0].solution, found[1].solution)
    assert found[0].valid and (found[0].objective == 45 or not polish)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_a_quadratic_knapsack_is_never_worse_than_dropping_items_greedily(seed):
    rng = np.random.default_rng(seed)
    profits = np.triu(rng.integers(1, 101, (100, 100)) * (rng.random((100, 100)) < 0.5))
    weights, kept = rng.integers(1, 51, 100), np.ones(100)
    pairs, budget = profits + profits.T - np.diag(profits.diagonal()), weights.sum() // (2 + seed)
    while weights @ kept > budget:
        kept[np.where(kept > 0, pairs @ kept / weights, np.inf).argmin()] = 0
    found = optimize.Energy(-(profits + profits.T)).at_most(weights, budget).anneal(restarts=16)
    assert found.valid and weights @ found.solution.numpy() <= budget
    assert -found.objective >= kept @ profits @ kept


@pytest.mark.parametrize("outlier", [1e4, 1e-4])
def test_one_extreme_edge_does_not_spoil_the_rest_of_a_cut(outlier):
    upper = (torch.randn(200, 200).sign() * (torch.rand(200, 200) < 0.05)).triu(1)
    graph = upper + upper.T
    extended = torch.block_diag(graph, outlier * (1 - torch.eye(2)))
    plain, spoiled = (
        optimize.max_cut(g, sweeps=300, all_restarts=True).objective.mean()
        for g in (graph, extended)
    )
    assert spoiled - outlier > 0.995 * plain


@pytest.mark.parametrize("far", [1e6, math.inf])
def test_a_ring_among_huge_or_forbidden_legs_is_found(far):
    ring, shuffle = torch.eye(40).roll(1, 0), torch.randperm(40)
    lengths = torch.where(ring + ring.T > 0, 1, far)[shuffle][:, shuffle]
    assert optimize.traveling_salesman(lengths, restarts=4, steps=100)[1:] == (40, True)


def test_without_any_allowed_tour_the_result_is_not_valid():
    lengths = torch.block_diag(torch.ones(3, 3), torch.ones(3, 3)).reciprocal()
    assert optimize.traveling_salesman(lengths, steps=50)[1:] == (math.inf, False)
    with pytest.raises(ValueError, match="NaN"):
        optimize.traveling_salesman(lengths * 0)


def test_a_tour_of_clusters_is_never_worse_than_nearest_neighbour():
    cities = (torch.rand(6, 1, 2) + 0.02 * torch.randn(6, 17, 2)).flatten(0, 1).double()
    lengths, tour = torch.cdist(cities, cities), [0]
    while len(tour) < len(cities):
        tour.append(
            min(set(range(len(cities))) - set(tour), key=lambda city: lengths[tour[-1], city])
        )
    found = optimize.traveling_salesman(lengths, restarts=2, steps=50)
    assert found.valid and found.objective < tour_lengths(lengths.numpy(), np.array(tour))


@pytest.mark.parametrize("size", [3, 4, 5, 9])
def test_no_reversal_or_move_shortens_a_polished_tour_of_one_way_legs(size):
    rng = np.random.default_rng(size)
    for lengths in rng.random((20, size, size)):
        tour = shortened(lengths, rng.permutation(size)).tolist()
        assert sorted(tour) == list(range(size))
        others = [
            tour[:i] + tour[i:j][::-1] + tour[j:]
            for i, j in itertools.combinations(range(1, size + 1), 2)
        ]
        for start, count, place in itertools.product(range(size), (1, 2, 3), range(1, size)):
            segment, rest = np.split(np.roll(tour, -start), [count])
            others += [
                [*rest[:place], *way, *rest[place:]]
                for way in (segment, segment[::-1])
                if place < len(rest)
            ]
        assert (
            tour_lengths(lengths, np.array(others)).min()
            > tour_lengths(lengths, np.array(tour)) - 1e-9
        )

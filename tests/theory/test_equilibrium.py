import itertools
import math

import numpy as np
import pytest
import torch
from scipy.optimize import linprog
from torch.testing import assert_close

from torch_hopfield import theory


def test_the_checked_replica_values():
    critical = theory.critical_load()
    assert critical == pytest.approx(0.13791, abs=1e-5)
    overlaps = theory.retrieval_overlap(torch.tensor([0, 0.1, critical, 0.14]))
    assert_close(overlaps, torch.tensor([1, 0.9980, 0.9674, 0]), atol=1e-4, rtol=0)
    overlaps = theory.retrieval_overlap(0, torch.tensor([0.5, 0.8, 1.0, 1.2]))
    assert_close(overlaps, torch.tensor([0.9575, 0.7104, 0, 0]), atol=1e-4, rtol=0)
    assert theory.critical_load(1.0) == theory.critical_load(2.0) == 0
    assert theory.critical_sequence_load() == pytest.approx(0.269, abs=5e-4)


def iterated_overlap(load, temperature):
    z = np.linspace(-8, 8, 2001)
    weights, m, r = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum(), 1.0, 1.0
    for _ in range(2000):
        activity = np.tanh((m + np.sqrt(load * r) * z) / temperature)
        m, q = weights @ activity, weights @ activity**2
        r = 0.7 * r + 0.3 * q / (1 - (1 - q) / temperature) ** 2
    return m


@pytest.mark.parametrize("temperature", [0.05, 0.3, 0.6, 0.9])
def test_finite_temperatures_equal_plain_iteration(temperature):
    critical = theory.critical_load(temperature)
    for load in (0.5 * critical, 0.98 * critical):
        expected = iterated_overlap(load, temperature)
        assert theory.retrieval_overlap(load, temperature) == pytest.approx(expected, abs=1e-6)
    assert abs(iterated_overlap(1.02 * critical, temperature)) < 1e-3


def test_the_solutions_are_differentiable():
    load, temperature = (
        torch.tensor(x, dtype=torch.double, requires_grad=True) for x in (0.05, 0.4)
    )
    assert torch.autograd.gradcheck(theory.retrieval_overlap, (load, temperature))
    assert torch.autograd.gradcheck(theory.critical_load, temperature)
    assert torch.autograd.gradcheck(lambda t: theory.mixture_overlap(3, t), temperature)


def test_mixtures():
    assert theory.mixture_overlap(3) == pytest.approx(0.5)
    assert theory.mixture_overlap(5) == pytest.approx(0.375)
    assert theory.mixture_temperature(3) == pytest.approx(0.4598, abs=1e-4)
    assert (theory.mixture_temperature(1), theory.mixture_temperature(2)) == (1, 0)


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_the_stability_of_a_mixture_is_the_slowest_rate_of_the_flow(count):
    q = torch.tensor([theory.mixture_overlap(count, 0.35)] * count + [0], dtype=torch.double)
    assert theory.overlap_velocity(q, temperature=0.35).abs().max() < 1e-10
    jacobian = torch.autograd.functional.jacobian(
        lambda x: theory.overlap_velocity(x, temperature=0.35), q
    )
    slowest = -torch.linalg.eigvalsh(jacobian).max().item()
    assert theory.mixture_stability(count, 0.35) == pytest.approx(slowest)


def test_the_capacity_formulas():
    log = math.log(1000)
    assert theory.hoeffding_capacity(1000) == pytest.approx(108.57, abs=0.01)
    assert theory.bit_error_bound(1000, 108.574) == pytest.approx(0.01, rel=1e-4)
    assert theory.bit_error(1001, 251) == pytest.approx(0.02275, abs=1e-5)
    assert theory.exact_capacity(1000) == pytest.approx(500 / log)
    assert theory.exact_capacity(1000, "all") == pytest.approx(250 / log)
    assert theory.multilevel_capacity(1000, [-1, 1]) == pytest.approx(250 / log)
    assert theory.multilevel_capacity(1000, [-3, -1, 1, 3]) == pytest.approx(250 / 81 / log)
    assert theory.dense_capacity(1000, 4) == pytest.approx(1e9 / 30 / log)


def test_the_threshold_bound_counts_the_separable_labellings_of_points_in_general_position():
    points = torch.randn(6, 3).cpu().numpy()
    labellings = np.array(list(itertools.product([1, -1], repeat=6)))
    separable = sum(
        linprog(np.zeros(3), -labels[:, None] * points, -np.ones(6), bounds=(None, None)).success
        for labels in labellings
    )
    assert theory.threshold_function_bound(3, 6) == separable
    assert theory.threshold_function_bound(3, 6, thresholds=2) == 3 * (1 + 5 * 2 + 10 * 4)
    with pytest.raises(ValueError, match="limit"):
        theory.information_bound(10**9)

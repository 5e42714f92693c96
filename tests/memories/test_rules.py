import itertools

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_hopfield as hop
from tests.reference import array


def test_storkey_gives_its_checked_matrix():
    assert_close(hop.rules.storkey([[1, 1, -1, -1], [1, -1, 1, -1]]), -0.75 * torch.eye(4).flip(0))


def test_storkey_equals_its_definition():
    patterns, weight = array(hop.patterns.random(5, 7)), np.zeros((7, 7))
    for x in patterns:
        h = (weight @ x)[:, None] - weight * x
        for i, j in itertools.permutations(range(7), 2):
            weight[i, j] += (x[i] * x[j] - x[i] * h[j, i] - h[i, j] * x[j]) / 7
    np.testing.assert_allclose(array(hop.rules.storkey(patterns)), weight, atol=1e-12)


def test_projection_equals_the_pseudoinverse_for_dependent_patterns():
    patterns = hop.patterns.random(4, 20)
    patterns = array(torch.cat([patterns, patterns[:1], -patterns[1:2]]))
    weight = np.linalg.pinv(patterns) @ patterns
    np.fill_diagonal(weight, 0)
    np.testing.assert_allclose(array(hop.rules.projection(patterns)), weight, atol=1e-12)


@pytest.mark.parametrize(("rule", "count"), [("perceptron", 130), ("mpf", 100)])
def test_trained_rules_hold_at_least_one_pattern_per_neuron(rule, count):
    patterns = hop.patterns.random(count, 100)
    weight = getattr(hop.rules, rule)(patterns)
    assert torch.equal(weight, weight.T)
    assert not weight.diagonal().any()
    assert (patterns * (patterns @ weight) > 0).all()


def test_the_multilevel_rule_is_not_symmetric():
    assert_close(hop.rules.multilevel([[1, -3]]), torch.tensor([[0, -1 / 6], [-1.5, 0]]))


def test_a_transformation_is_learned_from_examples():
    mixing = torch.randn(30, 30)
    before, unseen = hop.patterns.random(20_000, 30), hop.patterns.random(200, 30)
    weight = hop.rules.transformation(before, (before @ mixing.T).sign())
    assert ((unseen @ weight.T).sign() == (unseen @ mixing.T).sign()).float().mean() > 0.95
    shift = hop.rules.transformation(before, before.roll(2, 1))
    assert torch.equal((unseen @ shift.T).sign(), unseen.roll(2, 1))

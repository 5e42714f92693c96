"""Sparse patterns, 0/1 and graded neurons, and input as people have it."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from torch.testing import assert_close

import torch_hopfield as hop
from tests.reference import array


@pytest.mark.parametrize(
    ("rule", "values"), [("clipped", (0, 1)), ("covariance", (0, 1)), ("projection", (-1, 1))]
)
def test_silence_is_no_agreement_between_sparse_patterns(rule, values):
    stored, others = hop.patterns.random(100, 2000, values=values, activity=11 / 2000).chunk(2)
    memory = hop.AssociativeMemory(2000, rule, dynamics=hop.Synchronous()).store(stored)
    assert memory.recognize(stored).index.tolist() == list(range(50))
    assert (memory.recognize(others).index == -1).all()
    assert (memory.overlaps(stored) - torch.eye(50)).abs().max() < 0.3
    assert hop.analysis.classify(others, memory).shares()["other"] == 1


def test_a_basin_curve_does_not_count_a_silent_state_as_recalled():
    patterns = hop.patterns.random(50, 2000, activity=11 / 2000)
    memory = hop.AssociativeMemory(2000, "clipped", dynamics=hop.Synchronous()).store(patterns)
    assert hop.analysis.basin_curve(memory, [0, 0.1], cues=20).rate.tolist() == [1, 0]


@pytest.mark.cpu
@pytest.mark.filterwarnings("ignore:.*not stable")
@pytest.mark.parametrize("values", [(0, 1), (-1, 1)])
def test_the_covariance_rule_recalls_400_sparse_patterns_in_2000_neurons(values):
    patterns = hop.patterns.random(400, 2000, values=values, activity=0.05)
    memory = hop.AssociativeMemory(2000, "covariance", neurons=hop.Binary(values)).store(patterns)
    found = memory.recognize(hop.patterns.corrupt(patterns, 0.01, values=values))
    assert (found.index == torch.arange(400)).float().mean() >= 0.98
    centred = array(patterns > 0) - 0.05
    weight = centred.T @ centred / (2000 * 0.05 * 0.95) * (1 - np.eye(2000))
    for own in (memory.couplings.dense(), hop.rules.covariance(patterns > 0)):
        assert np.abs(array(own) - weight).max() < 1e-5


@pytest.mark.parametrize("activation", ["tanh", "sigmoid"])
def test_stability_is_checked_with_the_users_own_neurons(activation):
    patterns = hop.patterns.random(5, 500) > 0
    with pytest.warns(hop.HopfieldWarning, match="higher gain"):
        hop.AssociativeMemory(500, neurons=hop.Graded(activation)).store(patterns)
    memory = hop.AssociativeMemory(500, neurons=hop.Graded(activation, 10)).store(patterns)
    assert memory.recognize(patterns).index.tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("values", [(0, 1), (-3, 5)])
def test_a_memory_of_other_values_melts_as_one_of_spins_does(values):
    patterns, warm = (
        hop.patterns.random(2, 1000) > 0,
        hop.Synchronous(temperature=0.5, max_steps=30),
    )
    memory = hop.AssociativeMemory(1000, neurons=hop.Binary(values), dynamics=warm).store(patterns)
    overlap = memory.overlaps(memory(patterns[:1].expand(50, -1)))[:, 0].mean()
    assert overlap.item() == pytest.approx(0.9575, abs=0.01)
    spaces = [
        hop.analysis.StateSpace(
            hop.AssociativeMemory(4, neurons=hop.Binary(pair)).store(patterns[0, :4])
        )
        for pair in (values, (-1, 1))
    ]
    assert_close(*((space.boltzmann(0.7), space.moves(0.7)) for space in spaces))


def test_one_image_is_not_silently_read_as_many_patterns():
    image = hop.patterns.random(28, 28)
    for misread in (lambda: hop.patterns.corrupt(image, 0.01), lambda: hop.rules.hebb(image)):
        with pytest.warns(hop.HopfieldWarning, match=r"\[None\]"):
            misread()
    assert (hop.patterns.corrupt(image[None], 0.01) != image).sum() == 8
    assert (len(hop.rules.hebb(image[None])), len(hop.rules.hebb(image[:, None]))) == (784, 28)


@pytest.mark.parametrize(
    "read",
    [
        hop.rules.hebb,
        hop.rules.storkey,
        hop.rules.projection,
        hop.analysis.crosstalk,
        hop.patterns.occlude,
        lambda x: hop.Hebbian(x).dense(),
        lambda x: hop.HopfieldNetwork(hop.Dense(torch.eye(9))).field(x),
    ],
)
def test_booleans_stand_for_spins_everywhere(read):
    spins = hop.patterns.random(3, 9)
    assert torch.equal(read(spins > 0), read(spins))
    assert torch.equal(read((spins > 0).tolist()), read(spins))


def test_repeated_values_and_fractional_counts_keep_their_share():
    assert hop.patterns.random(100, 1000, values=[0] * 19 + [1]).mean().item() == pytest.approx(
        0.05, abs=0.004
    )
    counts = hop.patterns.random(4000, 10, activity=0.13).sum(-1)
    assert set(counts.tolist()) == {1, 2}
    assert counts.mean().item() == pytest.approx(1.3, abs=0.03)


def test_the_capacity_of_a_sequence_is_measured_on_its_later_frames():
    curve = hop.analysis.capacity_curve(1000, [0.1, 0.2, 0.35], memory=hop.SequenceMemory, trials=1)
    assert curve.rate.tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    "wrap",
    [
        pd.DataFrame,
        lambda x: pd.DataFrame(x).astype({0: bool, 1: float, 2: "Int64"}),
        scipy.sparse.csr_array,
        scipy.sparse.coo_matrix,
    ],
)
def test_tables_and_sparse_matrices_are_taken(wrap):
    patterns = np.eye(12, dtype=int)[:3] + np.eye(12, dtype=int)[3:6]
    memory = hop.AssociativeMemory(12, "clipped").store(wrap(patterns))
    assert memory(wrap(patterns)).tolist() == patterns.tolist()
    assert hop.rules.clipped(wrap(patterns)).sum() == 6
    assert hop.optimize.Energy(linear=[0] * 12).equal(wrap(patterns), 2).is_feasible([1] * 12)


def test_a_shift_may_be_an_array():
    maps = [
        hop.Transformation.shift((3, 4), by).index
        for by in ((1, 2), np.array([1, 2]), torch.tensor([1, 2]))
    ]
    assert torch.equal(maps[0], maps[1]) and torch.equal(maps[0], maps[2])

"""Potts and phase memories, against their theory."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

import torch_hopfield as hop
from tests.reference import array

overloaded = pytest.mark.filterwarnings("ignore:.*patterns are not stable")


def memory_of(neurons, patterns, rule="hebb", **dynamics):
    moves = hop.Asynchronous(**dynamics)
    memory = hop.AssociativeMemory(patterns.shape[1:], rule, neurons=neurons, dynamics=moves)
    return memory.store(patterns)


def with_quarter_turns(phases):
    return torch.cat([phases, torch.stack([-phases[..., 1], phases[..., 0]], -1)])


@pytest.mark.parametrize(("neurons", "mean"), [(hop.Potts(3), 1 / 3), (hop.Spherical(3), 0)])
def test_hebbs_rule_couples_only_different_sites(neurons, mean):
    patterns = neurons.random(2, 100)
    rows = array(patterns).reshape(2, -1) - mean
    expected = rows.T @ rows / 100 * (1 - np.kron(np.eye(100), np.ones((3, 3))))
    assert np.allclose(array(memory_of(neurons, patterns).couplings.dense()), expected, atol=1e-6)


@pytest.mark.parametrize("neurons", [hop.Potts(4), hop.Spherical(2), hop.Spherical(3)])
@pytest.mark.parametrize(("rule", "count"), [("hebb", 3), ("projection", 15)])
def test_damaged_and_partly_known_cues_are_recognised(neurons, rule, count):
    patterns = neurons.random(count, 200)
    memory = memory_of(neurons, patterns, rule)
    assert memory.recognize(neurons.corrupt(patterns, 0.2)).index.tolist() == list(range(count))
    known = torch.arange(200)[:, None] < 150
    found = memory.recognize(patterns.where(known, torch.nan), known)
    assert found.index.tolist() == list(range(count))


def test_a_potts_overlap_counts_agreement_beyond_chance():
    patterns = hop.Potts(3).random(1, 100)
    overlap = memory_of(hop.Potts(3), patterns).overlaps(hop.Potts(3).corrupt(patterns, 0.3))
    assert float(overlap) == pytest.approx((3 * 0.7 - 1) / 2, abs=1e-5)


@pytest.mark.hardware
@pytest.mark.parametrize(
    ("neurons", "temperature", "expected"),
    [(hop.Potts(3), 0.2, 0.8348), (hop.Spherical(2), 0.25, 0.8315)],
)
@pytest.mark.slow
def test_one_pattern_keeps_its_mean_field_overlap(neurons, temperature, expected):
    patterns = neurons.random(1, 4000)
    memory = memory_of(neurons, patterns, temperature=temperature, max_steps=150)
    path = memory.run(patterns[0], record=True).trajectory[30:]
    assert float(memory.overlaps(path).mean()) == pytest.approx(expected, abs=0.006)


@overloaded
@pytest.mark.hardware
def test_a_potts_memory_breaks_down_near_its_critical_load():
    def overlaps(load):
        patterns = hop.Potts(3).random(round(1000 * load), 1000)
        memory = memory_of(hop.Potts(3), patterns)
        return memory.overlaps(memory(patterns[:60])).diagonal()

    assert float(overlaps(0.3).mean()) == pytest.approx(0.9965, abs=0.002)
    assert float((overlaps(0.4) > 0.9).float().mean()) == pytest.approx(0.95, abs=0.08)
    assert (overlaps(0.55) > 0.9).float().mean() < 0.05


@overloaded
@pytest.mark.hardware
@pytest.mark.parametrize(("count", "expected", "spread"), [(40, 0.976, 0.005), (100, 0.16, 0.15)])
@pytest.mark.slow
def test_a_phase_memory_breaks_down_near_its_critical_load(count, expected, spread):
    phases = hop.Spherical(2).random(count, 2000)
    memory = memory_of(hop.Spherical(2), with_quarter_turns(phases), max_steps=300)
    both = memory.overlaps(memory(phases[:6])).view(6, 2, count).norm(dim=1)
    assert float(both.diagonal().mean()) == pytest.approx(expected, abs=spread)


@pytest.mark.hardware
def test_the_curves_measure_memories_of_sites():
    def potts(size):
        return hop.AssociativeMemory((size, 3), neurons=hop.Potts(3))

    assert hop.analysis.capacity_curve(200, [0.2, 0.9], memory=potts).rate.tolist() == [1, 0]
    phases = memory_of(hop.Spherical(2), hop.Spherical(2).random(4, 300))
    easy, hopeless = hop.analysis.basin_curve(phases, [0.3, 1], cues=30).rate
    assert easy == 1 and hopeless < 0.4


@pytest.mark.parametrize(
    ("neurons", "rule", "patterns", "message"),
    [
        (hop.Potts(2), "hebb", [[1, 0], [1, 1]], r"one-hot, but site 1 of pattern 0 is \(1, 1\)"),
        (hop.Potts(2), "hebb", [[0.5, 0.5], [1, 0]], "one_hot"),
        (hop.Spherical(2), "hebb", [[1, 0], [1, 1]], "unit length.*normalize"),
        (hop.Potts(2), "storkey", None, "use 'hebb' or 'projection'"),
        (hop.Softmax(2), "hebb", None, "Potts or hop.Spherical"),
    ],
)
def test_misuse_is_explained(neurons, rule, patterns, message):
    with pytest.raises(ValueError, match=message):
        hop.AssociativeMemory((2, 2), rule, neurons=neurons).store(patterns)


def test_integer_one_hot_patterns_are_taken():
    patterns = F.one_hot(torch.randint(5, (2, 30)), 5)
    memory = hop.AssociativeMemory((30, 5), neurons=hop.Potts(5)).store(patterns)
    assert torch.equal(memory(patterns), patterns.float())

import numpy as np
import pytest
import torch

import torch_hopfield as hop
from tests.reference import array
from torch_hopfield.engines import dreaming


def all_stable(weight, patterns):
    return bool((patterns @ weight * patterns > 0).all())


def seeded():
    return torch.Generator().manual_seed(3)


def test_one_dream_takes_a_fixed_point_of_hebbs_rule_off_the_weights():
    patterns = hop.patterns.random(8, 40)
    hebb = array(hop.rules.hebb(patterns))
    assert np.allclose(array(hop.rules.unlearning(patterns, 0)), hebb)
    product = (hebb - array(hop.rules.unlearning(patterns, 1, rate=0.5))) * 40 / 0.5 + np.eye(40)
    assert np.allclose(product, np.outer(product[0], product[0]), atol=1e-4)
    assert (hebb @ product[0] * product[0] > -1e-4).all()


@pytest.mark.parametrize(
    "learn",
    [
        lambda patterns: hop.rules.unlearning(patterns, 60, generator=seeded()),
        lambda patterns: hop.rules.daydreaming(patterns, epochs=2, generator=seeded()),
    ],
)
def test_dreams_are_the_same_with_and_without_a_compiler(learn, monkeypatch):
    patterns, weights = hop.patterns.random(12, 37), []
    for reason in (None, "no compiler"):
        monkeypatch.setattr(dreaming, "why_not_compiled", lambda *_, given=reason: given)
        weights.append(learn(patterns))
    assert torch.allclose(*weights, atol=1e-7) and torch.equal(weights[0], weights[0].T)
    assert not weights[0].diagonal().any()


def test_unlearning_has_a_window_up_to_a_critical_load():
    few, many = hop.patterns.random(60, 200), hop.patterns.random(140, 200)
    counts = 1500, 3800, 5500, 8000
    assert [all_stable(hop.rules.unlearning(few, n), few) for n in counts] == [0, 1, 1, 0]
    assert not any(all_stable(hop.rules.unlearning(many, n), many) for n in (8000, 11_000, 14_000))


@pytest.mark.hardware
def test_daydreaming_has_wider_basins_than_the_projection_rule():
    patterns, ends = hop.patterns.random(80, 200), []
    cues = hop.patterns.corrupt(patterns.repeat(10, 1), 0.15)
    for rule in ("daydreaming", "projection"):
        recalled = hop.AssociativeMemory(200, rule).store(patterns)(cues)
        ends.append(float((recalled * patterns.repeat(10, 1)).mean()))
    assert ends == pytest.approx([0.93, 0.88], abs=0.03) and ends[0] > ends[1]


def test_a_daydreaming_memory_depends_on_its_patterns_alone():
    patterns = hop.patterns.random(6, 30)
    whole = hop.AssociativeMemory(30, "daydreaming").store(patterns).couplings.dense()
    parts = hop.AssociativeMemory(30, "daydreaming").store(patterns[:2]).store(patterns[2:])
    assert torch.equal(whole, parts.couplings.dense())
    assert np.linalg.norm(array(whole), 2) == pytest.approx(1, abs=1e-5)


def test_a_bar_counts_the_dreams(capsys):
    hop.rules.unlearning(hop.patterns.random(2, 10), 7, progress=True)
    hop.rules.daydreaming(hop.patterns.random(2, 10), epochs=2, progress=True)
    shown = capsys.readouterr().err
    assert "7/7" in shown and "20/20" in shown

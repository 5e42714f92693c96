"""Rules and memories of a user's own, which need no private name."""

import io

import pytest
import torch
from torch import nn

import torch_hopfield as hop


def low_rank(patterns):
    return hop.Hebbian(patterns) / len(patterns)


def diluted(patterns):
    return hop.Sparse(hop.rules.hebb(patterns) * (hop.rules.hebb(patterns).abs() > 0.02))


def cubic(patterns):
    return hop.FastNeurons(patterns, hop.potentials.Power(3))


@pytest.mark.parametrize("rule", [low_rank, diluted, cubic, hop.rules.hebb])
@pytest.mark.parametrize("metadata", [True, False])
@pytest.mark.parametrize("nested", [True, False])
def test_a_rules_couplings_are_kept_and_load_into_a_new_memory(rule, metadata, nested):
    patterns, probe = hop.patterns.random(3, 100), torch.randn(2, 100)
    memory, other = hop.AssociativeMemory(100, rule), hop.AssociativeMemory(100, rule)
    memory.store(patterns[:1]).store(patterns[1:])
    assert type(memory.couplings) is (hop.Dense if rule is hop.rules.hebb else type(rule(patterns)))
    source, target = (nn.Sequential(m) if nested else m for m in (memory, other))
    target.load_state_dict(source.state_dict() if metadata else dict(source.state_dict()))
    assert torch.equal(other.field(probe), memory.field(probe))
    assert torch.equal(other(patterns), patterns)


@pytest.mark.parametrize("metadata", [True, False])
def test_a_matrix_that_an_earlier_release_made_of_such_couplings_still_loads(metadata):
    patterns = hop.patterns.random(3, 60)
    old = hop.AssociativeMemory(60, lambda rows: low_rank(rows).dense()).store(patterns)
    new = hop.AssociativeMemory(60, low_rank)
    new.load_state_dict(old.state_dict() if metadata else dict(old.state_dict()))
    assert torch.equal(new.couplings.dense(), old.couplings.dense())


def test_a_checkpoint_of_another_rule_is_refused_and_changes_nothing():
    patterns = hop.patterns.random(3, 60)
    memory = hop.AssociativeMemory(60, low_rank).store(patterns[:1])
    with pytest.raises(hop.CheckpointError, match="lacks"):
        memory.load_state_dict(hop.AssociativeMemory(60, cubic).store(patterns).state_dict())
    assert torch.equal(memory.couplings.dense(), low_rank(patterns[:1]).dense())


def test_couplings_need_no_matrix_however_large():
    patterns = hop.patterns.random(2, 50_000)
    assert len(hop.AssociativeMemory(50_000, hop.Hebbian).store(patterns)) == 2


def add_in_place(weight, pattern):
    return weight.addr_(pattern, pattern, alpha=1 / len(pattern)).fill_diagonal_(0)


@pytest.mark.parametrize("values", [(-1, 1), (0, 1)])
@pytest.mark.parametrize(
    ("rule", "update"),
    [
        (hop.rules.hebb, add_in_place),
        (hop.Hebbian, lambda old, pattern: hop.Hebbian(torch.cat([old.patterns, pattern[None]]))),
    ],
)
def test_an_update_takes_the_place_of_learning_anew(rule, update, values):
    calls, patterns = [], hop.patterns.random(4, 100, values=values)
    options = {"neurons": hop.Binary(values)}
    memory = hop.AssociativeMemory(
        100, lambda rows: calls.append(len(rows)) or rule(rows), update=update, **options
    )
    memory.store(patterns[0]).store(patterns[1]).store(patterns[2:])
    plain = hop.AssociativeMemory(100, **options).store(patterns)
    assert calls == [1] and torch.allclose(memory.field(patterns), plain.field(patterns), atol=1e-5)
    memory.forget([0])
    assert calls == [1, 3]


def test_an_update_that_fails_changes_nothing_and_one_that_forgets_warns():
    patterns = hop.patterns.random(2, 50)
    spoil = {"update": lambda weight, pattern: weight.fill_(torch.nan)}
    memory = hop.AssociativeMemory(50, hop.rules.hebb, **spoil).store(patterns[0])
    with pytest.raises(ValueError, match="result of update"):
        memory.store(patterns[1])
    assert len(memory) == 1 and torch.equal(memory.couplings.dense(), hop.rules.hebb(patterns[:1]))
    idle = hop.AssociativeMemory(50, hop.rules.hebb, update=lambda weight, pattern: weight)
    with pytest.warns(hop.HopfieldWarning, match="1 of 1 patterns are not stable"):
        idle.store(patterns[0]).store(patterns[1])


class Subspace(hop.Memory):
    def __init__(self, size):
        super().__init__(size)
        self.register_derived_buffer("basis", self.orthonormal)

    def orthonormal(self, patterns):
        return torch.linalg.qr(patterns.T).Q

    def forward(self, cue, known=None):
        return cue @ self.basis @ self.basis.T


@pytest.mark.cpu
def test_a_derived_buffer_grows_shrinks_and_is_saved():
    patterns, file = torch.randn(4, 9), io.BytesIO()
    memory = Subspace(9).store(patterns[:1]).store(patterns[1:]).forget([0])
    torch.save(memory, file)
    loaded = Subspace(9)
    loaded.load_state_dict(memory.state_dict())
    for each in (memory, loaded, torch.load(io.BytesIO(file.getvalue()), weights_only=False)):
        assert each.basis.shape == (9, 3)
        assert torch.allclose(each(patterns[1:]), patterns[1:], atol=1e-5)


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_a_rectified_power_takes_the_level_of_lower_energy(degree, backend):
    patterns, cues = hop.patterns.random(9, 14), hop.patterns.random(12, 14)
    expected = cues.clone()
    for neuron in range(14):
        flipped = expected * (1 - 2 * (torch.arange(14) == neuron))
        new, old = (((s @ patterns.T).relu() ** degree).sum(1, True) for s in (flipped, expected))
        expected = torch.where(new > old, flipped, expected)
    couplings = hop.FastNeurons(patterns, hop.potentials.Power(degree, rectified=True))
    sweep = hop.Asynchronous("sequential", max_steps=1, backend=backend)
    assert torch.equal(hop.HopfieldNetwork(couplings, None, sweep)(cues), expected)
    inputs = torch.randn(20, requires_grad=True)
    (slope,) = torch.autograd.grad((inputs.relu() ** degree).sum(), inputs)
    assert torch.allclose(couplings.potential.derivative(inputs), slope)


def test_a_rectified_memory_keeps_no_reversed_pattern():
    patterns = hop.patterns.random(5, 60)
    for rectified in (False, True):
        memory = hop.DenseMemory(60, degree=4, rectified=rectified).store(patterns)
        assert memory.is_fixed_point(-patterns).tolist() == [not rectified] * 5

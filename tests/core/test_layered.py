import itertools

import pytest
import torch
from scipy import stats
from torch import nn
from torch.testing import assert_close

import torch_hopfield as hop

CONVOLUTIONS = [
    ((2, 6, 7), lambda: nn.Conv2d(2, 4, (3, 2), 2, 1, groups=2, bias=False)),
    ((1, 5, 5), lambda: nn.Conv2d(1, 2, 3, padding="same", dilation=2, bias=False)),
    ((2, 9), lambda: nn.Conv1d(2, 1, 2, 3, bias=False)),
]


@pytest.mark.parametrize(("shape", "build"), CONVOLUTIONS)
def test_the_field_is_the_gradient_of_the_links_energy(shape, build):
    link = build()
    middle = link(torch.zeros(shape)).shape
    top = nn.Linear(middle.numel(), 3, bias=False)
    layers = hop.Layered([shape, middle, 3], [link, top])
    state = torch.randn(4, layers.size, requires_grad=True)
    low, mid, high = layers.split(state)
    energy = -(mid * link(low)).flatten(1).sum(1) - (high * top(mid.flatten(1))).sum(1)
    assert_close(layers.energy(state), energy)
    assert_close(layers.field(state), -torch.autograd.grad(energy.sum(), state)[0])
    assert torch.equal(layers.join(low, mid, high), state)
    assert torch.equal(layers.join([None, mid[0], high])[2, -3:], high[2])


def test_block_gibbs_samples_match_enumeration():
    layers = hop.Layered([2, 2, 1])
    for link in layers.links:
        nn.init.normal_(link.weight, std=0.5)
    sampler, bias = hop.Blocks(temperature=1.0, max_steps=30), torch.randn(5) / 4
    with torch.no_grad():
        samples = hop.HopfieldNetwork(layers, None, sampler, bias=bias)(torch.ones(20_000, 5))
        states = torch.tensor(list(itertools.product([-1.0, 1.0], repeat=5)))
        low, mid, high = states.split([2, 2, 1], 1)
        harmony = (mid * layers.links[0](low)).sum(1) + (high * layers.links[1](mid)).sum(1)
    expected = 20_000 * (harmony + states @ bias).cpu().double().softmax(0)
    counts = (samples[:, None] == states).all(-1).sum(0)
    assert stats.chisquare(counts.cpu(), expected).pvalue > 1e-3


@pytest.mark.parametrize("neurons", [hop.Binary(), hop.Graded()])
def test_blocks_take_odd_then_even_layers_as_a_dense_network_would(neurons):
    layers, cue = hop.Layered([4, 3, 2]), hop.patterns.random(6, 9)
    groups = [range(4, 7), [0, 1, 2, 3, 7, 8]]
    dense = hop.HopfieldNetwork(
        hop.Dense(layers.dense().detach()), neurons, hop.Blocks(groups, max_steps=3)
    )
    for dynamics in (hop.Blocks(max_steps=3), hop.Blocks(groups, max_steps=3)):
        assert_close(hop.HopfieldNetwork(1.0 * layers, neurons, dynamics)(cue), dense(cue))
    with pytest.raises(ValueError, match="coupled"):
        hop.HopfieldNetwork(layers, neurons, hop.Blocks([range(9)]))(cue)


def test_half_a_million_neurons_need_no_matrix():
    layers = hop.Layered([(1, 512, 512)] * 2, [nn.Conv2d(1, 1, 3, padding=1, bias=False)])
    network, cue = hop.HopfieldNetwork(layers, None, hop.Blocks(max_steps=2)), torch.ones(1 << 19)
    assert network.energy(network(cue)) < network.energy(cue)


@pytest.mark.parametrize(
    ("work", "cause"),
    [
        (lambda: hop.Layered([4]), "two layers"),
        (lambda: hop.Layered([4, 3], []), "1 links"),
        (lambda: hop.Layered([4, 3], [nn.Linear(4, 3)]), "bias=False"),
        (lambda: hop.Layered([4, 3], [nn.Linear(3, 4, False)]), r"nn.Linear\(4, 3"),
        (lambda: hop.Layered([4, 3], [nn.Tanh()]), "nn.Linear or"),
        (lambda: hop.Layered([(1, 4), (1, 4)], [nn.Conv1d(1, 1, 2, bias=False)]), r"into \(1, 3\)"),
        (lambda: hop.Layered([4, 3]).split(torch.ones(6)), "state"),
        (lambda: hop.Layered([4, 3]).join(torch.ones(4), torch.ones(4)), "layer 1"),
    ],
)
def test_what_does_not_fit_is_refused(work, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        work()

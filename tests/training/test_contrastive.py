"""Contrastive divergence on layers, against the enumerated Boltzmann distribution."""

import itertools

import pytest
import torch
from torch.testing import assert_close

import torch_hopfield as hop


@pytest.mark.hardware
@pytest.mark.parametrize("levels", [(0, 1), (-1, 1)])
@pytest.mark.parametrize("sizes", [(3, 2), (2, 2, 1)])
def test_long_chains_give_the_gradient_of_the_likelihood(levels, sizes):
    layers, temperature, visible = hop.Layered(sizes), 0.8, sizes[0]
    gibbs = hop.Blocks(temperature=temperature, max_steps=25)
    bias = torch.nn.Parameter(torch.randn(5) / 2)
    machine = hop.HopfieldNetwork(layers, hop.Binary(levels), gibbs, bias=bias)
    states = torch.tensor(list(itertools.product(levels, repeat=5))).float()
    logits = ((states @ layers.dense() / 2 + bias) * states).sum(1) / temperature
    seen = (states[:, :visible] == states[-1, :visible]).all(1)
    exact = logits.logsumexp(0) - logits[seen].logsumexp(0)

    data, hidden = states[-1].expand(40_000, 5), torch.arange(5) >= visible
    loss = hop.contrastive_divergence(machine, data, hidden=hidden)
    found, expected = (torch.autograd.grad(x, list(machine.parameters())) for x in (loss, exact))
    assert_close(found, expected, atol=0.035, rtol=0)
    assert max(each.abs().max() for each in expected) > 0.3

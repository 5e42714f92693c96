import pytest
import torch
from torch.testing import assert_close

import torch_hopfield as hop


def layer_of(scale=1.0, **options):
    layer = hop.EnergyTransformer(6, 2, 5, dtype=torch.float64, **options)
    for parameter in layer.parameters():
        parameter.data = (
            scale * parameter if parameter.ndim > 1 else torch.randn_like(parameter) / 4
        )
    return layer


def written_out(layer, normal):
    energy, beta = -(normal @ layer.patterns.T).relu().square().sum() / 2, 3**-0.5
    for keys, queries in zip(layer.key_weight.chunk(2), layer.query_weight.chunk(2), strict=True):
        for own, token in enumerate(normal):
            others = torch.cat([normal[:own], normal[own + 1 :]])
            energy = energy - (beta * others @ keys.T @ (queries @ token)).logsumexp(0) / beta
    return energy


def test_a_step_is_the_autograd_gradient_of_the_papers_energy():
    layer, tokens = layer_of(steps=1), torch.randn(4, 6).double()
    normal = layer.normalize(tokens)
    energy = written_out(layer, normal)
    assert_close(layer.energy(tokens), energy)
    assert_close(layer(tokens), tokens - 0.1 * torch.autograd.grad(energy, normal)[0])


@pytest.mark.parametrize("scale", [1, 30])
def test_the_energy_falls_and_never_rises_whatever_the_weights(scale):
    layer, tokens = layer_of(scale), torch.randn(20, 5, 6).double()
    energies = [layer.energy(tokens)]
    for layer.steps in range(1, 13):
        energies.append(layer.energy(layer(tokens)))
    changes = torch.stack(energies).diff(dim=0)
    assert (changes < 0).all() if scale == 1 else (changes <= 0).all()
    assert (changes.sum(0) < 0).all()


@pytest.mark.parametrize("length", [0, 1, 3])
def test_padding_has_no_effect_and_is_not_changed(length):
    layer, tokens = layer_of(), torch.randn(2, 5, 6).double()
    padding = (torch.arange(5) >= length).expand(2, 5)
    tokens[padding] = torch.nan
    output, short = layer(tokens, padding), tokens[:, :length]
    assert_close(output[:, :length], layer(short))
    assert_close(layer.energy(tokens, padding), layer.energy(short))
    assert output[padding].isnan().all()
    output[:, :length].sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in layer.parameters())


def test_wrong_shapes_are_refused():
    layer = hop.EnergyTransformer(6, 2, 5)
    with pytest.raises(ValueError, match="tokens"):
        layer(torch.ones(2, 5))
    with pytest.raises(ValueError, match="each token"):
        layer(torch.ones(2, 3, 6), torch.ones(3).bool())

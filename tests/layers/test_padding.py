"""What a mask hides has no effect, whatever it holds."""

import math

import pytest
import torch
from torch.testing import assert_close

import torch_hopfield as hop
from torch_hopfield import hflayers
from torch_hopfield.hflayers.transformer import HopfieldDecoderLayer, HopfieldEncoderLayer

E = 8


def inner(**options):
    return hflayers.Hopfield(E, num_heads=2, **options)


def attention(**options):
    return hop.HopfieldAttention(E, 2, batch_first=True, **options)


def plain(layer, rows, mask):
    return layer(rows, mask)


def itself(layer, rows, mask):
    return layer(rows, rows, rows, mask, need_weights=False)[0]


def by_pairs(layer, rows, mask):
    pairs = None if mask is None else mask[:, None].expand(-1, 3, -1).repeat_interleave(2, 0)
    return layer(rows[:, :3], rows, 2 * rows, attn_mask=pairs)[0]


def length_first(layer, rows, mask):
    return layer(rows.transpose(0, 1), mask).transpose(0, 1)


def decoded(layer, rows, mask):
    return layer(rows, rows, tgt_key_padding_mask=mask, memory_key_padding_mask=mask)


CASES = {
    "pooling": (lambda: hop.HopfieldPooling(E, 2, steps=2), plain),
    "sparse pooling": (lambda: hop.HopfieldPooling(E, separation="sparsemax"), plain),
    "attention": (lambda: attention(steps=2), itself),
    "euclidean attention": (lambda: attention(similarity="euclidean"), itself),
    "attention by pairs": (attention, by_pairs),
    "energy transformer": (lambda: hop.EnergyTransformer(E, 2, 4, steps=2), plain),
    "hflayers": (lambda: inner(update_steps_max=2), plain),
    "hflayers, length first": (lambda: inner(batch_first=False), length_first),
    "hflayers pooling": (lambda: hflayers.HopfieldPooling(E), plain),
    "encoder": (
        lambda: HopfieldEncoderLayer(inner(), 8, 0.0),
        lambda layer, rows, mask: layer(rows, src_key_padding_mask=mask),
    ),
    "decoder": (lambda: HopfieldDecoderLayer(inner(), inner(), 8, 0.0), decoded),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("junk", [math.nan, -math.inf, 3e38])
@pytest.mark.parametrize("hiding", [True, -math.inf, -1e4])
def test_padding_with_junk_gives_the_output_and_gradients_of_no_padding(name, junk, hiding):
    build, call = CASES[name]
    layer, rows = build(), torch.randn(2, 4, E, requires_grad=True)
    padded = torch.cat([rows, torch.full((2, 2, E), junk)], 1)
    mask = (torch.arange(6) >= 4).expand(2, 6)
    mask = mask if hiding is True else torch.zeros(2, 6).masked_fill(mask, hiding)
    expected, found = call(layer, rows, None), call(layer, padded, mask)
    found, probe = found[:, : expected.shape[1]], torch.randn_like(expected)
    assert_close(found, expected)
    sources = [rows, *layer.parameters()]
    gradients = (torch.autograd.grad(x, sources, probe) for x in (found, expected))
    assert_close(*gradients, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", ["pooling", "attention", "hflayers"])
def test_nan_that_is_not_hidden_reaches_its_own_sample_alone(name):
    build, call = CASES[name]
    rows = torch.randn(2, 4, E)
    rows[0, 1] = math.nan
    found = call(build(), rows, torch.tensor([[False, False, False, True], [False, True] * 2]))
    assert found[0].isnan().any() and found[1].isfinite().all()


def test_a_float_mask_of_the_energy_transformer_is_added_to_the_scores():
    layer, tokens = hop.EnergyTransformer(E, 1, 4), torch.randn(5, E)
    assert_close(layer(tokens, torch.full((5,), -0.001)), layer(tokens), atol=1e-4, rtol=1e-4)
    shifts, normal, beta = torch.randn(5), layer.normalize(tokens), E**-0.5
    scores = beta * (normal @ layer.query_weight.T) @ (normal @ layer.key_weight.T).T + shifts
    attended = scores.masked_fill(torch.eye(5, dtype=torch.bool), -math.inf).logsumexp(1).sum()
    remembered = (normal @ layer.patterns.T).relu().square().sum() / 2
    assert_close(layer.energy(tokens, shifts), -attended / beta - remembered)

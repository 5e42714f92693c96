"""Free widths, tied patterns and bags of unequal length."""

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import torch_hopfield as hop

LENGTHS = [4, 0, 1, 7]


@pytest.mark.parametrize("options", [{}, {"kdim": 2, "vdim": 2, "add_bias_kv": True}])
def test_attention_with_free_widths_is_the_formula(options):
    layer = hop.HopfieldAttention(5, 2, batch_first=True, head_dim=4, out_features=3, **options)
    query, keys = torch.randn(2, 3, 5), torch.randn(2, 6, layer.kdim)
    parts = [layer.q_proj_weight, layer.k_proj_weight, layer.v_proj_weight]
    parts = parts if options else layer.in_proj_weight.chunk(3)
    q, k, v = (x @ weight.T for x, weight in zip((query, keys, keys), parts, strict=True))
    if options:
        k, v = (
            torch.cat([x, y.expand(2, 1, 8)], 1) for x, y in ((k, layer.bias_k), (v, layer.bias_v))
        )
    heads = [
        F.scaled_dot_product_attention(q[..., h], k[..., h], v[..., h])
        for h in (slice(4), slice(4, 8))
    ]
    assert_close(layer(query, keys, keys)[0], layer.out_proj(torch.cat(heads, -1)))


@pytest.mark.parametrize("count", [16, 4096])
@pytest.mark.parametrize("tied", [False, True])
def test_a_new_lookup_uses_all_its_patterns_and_gives_an_output_of_full_size(count, tied):
    output, weights = hop.HopfieldLookup(64, count, tied=tied)(torch.randn(200, 64), True)
    assert 0.5 < output.square().mean().sqrt() < 2
    assert weights.mean(0).min() > 0.5 / count


def test_a_tied_lookup_retrieves_its_keys():
    layer, query = (
        hop.HopfieldLookup(5, 7, head_dim=3, out_features=2, tied=True),
        torch.randn(4, 5),
    )
    found = hop.retrieve(layer.in_proj(query), layer.keys, beta=3**-0.5)
    assert_close(layer(query), layer.out_proj(found))
    assert "values" not in layer.state_dict()


@pytest.mark.parametrize("separation", ["softmax", "sparsemax", "entmax15"])
@pytest.mark.parametrize("options", [{}, {"steps": 3, "num_queries": 2, "beta": (0.5, 2)}])
def test_rows_with_an_index_pool_as_each_bag_alone(separation, options):
    layer = hop.HopfieldPooling(5, 2, head_dim=3, out_features=4, separation=separation, **options)
    rows = torch.randn(12, 5, dtype=torch.float64, requires_grad=True)
    index = torch.arange(4).repeat_interleave(torch.tensor(LENGTHS))[torch.randperm(12)]
    output, weights = layer.double()(rows, index=index, need_weights=True)
    alone = [layer(rows[index == bag], need_weights=True) for bag in range(4)]
    expected = torch.stack([pooled for pooled, _ in alone])
    assert_close(output, expected)
    assert_close(weights[index == 3].movedim(0, -1), alone[3][1])
    inputs = [rows, *layer.parameters()]
    assert_close(*(torch.autograd.grad(x.square().sum(), inputs) for x in (output, expected)))


@pytest.mark.hardware
def test_a_jagged_tensor_pools_as_its_bags():
    layer, bags = (
        hop.HopfieldPooling(4, 2),
        [torch.randn(n, 4, requires_grad=True) for n in LENGTHS],
    )
    output = layer(torch.nested.as_nested_tensor(bags, layout=torch.jagged))
    expected = torch.stack([layer(bag) for bag in bags])
    assert_close(output, expected)
    assert_close(*(torch.autograd.grad(x.sum(), bags[3]) for x in (output, expected)))


def test_bags_without_rows_give_the_bias():
    layer = hop.HopfieldPooling(4, steps=2)
    output = layer(torch.ones(0, 4), index=torch.ones(0).long(), num_bags=2)
    assert_close(output, layer.out_proj.bias.expand(2, 4))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ({"index": [0, -1]}, "out of range"),
        ({"index": [0, 2], "num_bags": 2}, "out of range"),
        ({"index": [0, 10**12]}, "out of range"),
        ({"index": [0, 1, 1]}, r"index \(R,\)"),
        ({"index": [0.0, 1.0]}, "integers"),
        ({"num_bags": 2}, "index="),
        ({"index": [0, 1], "key_padding_mask": [True, False]}, "no padding"),
    ],
)
def test_a_bad_index_is_refused(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        hop.HopfieldPooling(4)(torch.ones(2, 4), **call)

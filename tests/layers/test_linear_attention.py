"""`LinearAttention` against its quadratic form, and inside torch's transformer layers."""

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.testing import assert_close

import torch_hopfield as hop
from tests.contract.common import needs_torch

every_rule = pytest.mark.parametrize("rule", ["hebb", "delta", "projection"])


def plainly(layer, query, key, value):
    """One sample, in which every query sees every key."""
    rates, heads = layer.gate_proj(key).sigmoid(), []
    parts = (x.chunk(2, -1) for x in (layer.q_proj(query), layer.k_proj(key), layer.v_proj(value)))
    for q, k, v, r in zip(*parts, rates.T, strict=True):
        q, k = F.normalize(q), F.normalize(k)
        state = (r * k.T) @ v
        if layer.rule == "projection":
            state = torch.linalg.solve((r * k.T) @ k + 0.1 * torch.eye(4).double(), state)
        if layer.rule == "delta":
            state = 0 * state
            for t in range(len(k)):
                state = state + r[t] * k[t].outer(v[t] - k[t] @ state)
        heads.append(q @ state / ((q @ state).square().mean(1, True) + 0.1).sqrt())
    return layer.out_proj(2 * layer.out_gate(query).sigmoid() * torch.cat(heads, 1))


@every_rule
@pytest.mark.parametrize("batch_first", [False, True])
def test_cross_attention_writes_the_keys_that_are_not_padding(rule, batch_first):
    layer = hop.LinearAttention(8, 2, rule=rule, batch_first=batch_first, kdim=3, vdim=5).double()
    rows = [torch.randn(2, *shape).double() for shape in ((4, 8), (6, 3), (6, 5))]
    padding = torch.tensor([[0, 0, 1, 0, 1, 1], [0] * 6]).bool()
    rows[1][padding] = rows[2][padding] = torch.nan
    output, weights = layer(*(x if batch_first else x.transpose(0, 1) for x in rows), padding)
    expected = [plainly(layer, q, k[~p], v[~p]) for q, k, v, p in zip(*rows, padding, strict=True)]
    assert_close(output, torch.stack(expected, 1 - batch_first), atol=1e-4, rtol=1e-4)
    assert_close(layer(*(x[1] for x in rows))[0], expected[1], atol=1e-4, rtol=1e-4)
    assert weights is None
    assert all(x.isfinite().all() for x in torch.autograd.grad(output.sum(), [*layer.parameters()]))


@every_rule
def test_a_causal_query_sees_the_keys_up_to_its_own(rule):
    layer, x = hop.LinearAttention(8, 2, rule=rule).double(), torch.randn(6, 8).double()
    expected = torch.cat([plainly(layer, x[[t]], x[: t + 1], x[: t + 1]) for t in range(6)])
    future = torch.ones(6, 6).triu(1).bool()
    for options in ({"is_causal": True}, {"attn_mask": future}, {"attn_mask": future * -1e9}):
        assert_close(layer(x, x, x, **options)[0], expected, atol=1e-4, rtol=1e-4)


@pytest.mark.cpu
@pytest.mark.filterwarnings("ignore::UserWarning:torch")
@pytest.mark.parametrize("batch_first", [False, True])
def test_a_whole_transformer_answers_in_eval_mode_as_in_training(batch_first):
    model = nn.Transformer(8, 2, 2, 2, 16, dropout=0, batch_first=batch_first)
    for block in (*model.encoder.layers, *model.decoder.layers):
        for name in {"self_attn", "multihead_attn"} & dict(block.named_children()).keys():
            setattr(block, name, hop.LinearAttention(8, 2, batch_first=batch_first))
    source, target = torch.randn(2, 5, 5, 8)
    padding = torch.arange(5) >= torch.tensor([5, 2, 3, 5, 4])[:, None]
    masks = {"src_key_padding_mask": padding, "memory_key_padding_mask": padding}
    masks["tgt_mask"] = model.generate_square_subsequent_mask(5)
    expected = model(source, target, **masks)
    assert_close(model.eval()(source, target, **masks), expected)
    with torch.no_grad():
        assert_close(model(source, target, **masks), expected)
        target.select(int(batch_first), -1).add_(1)
        same = torch.isclose(model(source, target, **masks), expected, atol=1e-5)
    assert same.all(-1).all(1 - batch_first).tolist() == [True] * 4 + [False]


@pytest.mark.cpu
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"attn_mask": torch.eye(4).bool()}, "no attn_mask"),
        ({"attn_mask": torch.ones(4, 4).triu(2).bool(), "is_causal": True}, "no attn_mask"),
        ({"need_weights": True}, "need_weights=False"),
        ({"key_padding_mask": torch.ones(4)}, "mask == 0"),
        ({"query": torch.ones(3, 8), "is_causal": True}, "as many keys"),
        ({"key": torch.ones(5, 8)}, "as many keys as values"),
    ],
)
def test_what_it_cannot_do_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        hop.LinearAttention(8, 2)(
            **dict.fromkeys(["query", "key", "value"], torch.ones(4, 8)) | options
        )


@pytest.mark.cpu
@pytest.mark.slow
@needs_torch("2.9", "the exporter to ONNX")
def test_onnx_keeps_the_length_free_without_causality():
    pytest.importorskip("onnxruntime")
    from tests.modules import Linear

    module, free = Linear().eval(), ({1: torch.export.Dim.DYNAMIC},)
    program = torch.onnx.export(module, (torch.ones(2, 5, 4),), dynamo=True, dynamic_shapes=free)
    rows = torch.randn(2, 90, 4)
    assert_close(program(rows)[0], module(rows), atol=1e-4, rtol=1e-4)


@pytest.mark.cpu
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::UserWarning:torch")
def test_its_projections_can_be_quantised():
    model, x = nn.TransformerEncoderLayer(8, 2, 16).eval(), torch.randn(5, 3, 8)
    model.self_attn = hop.LinearAttention(8, 2)
    quantised = torch.ao.quantization.quantize_dynamic(model, {nn.Linear})
    assert quantised.self_attn.out_proj.weight().dtype == torch.qint8
    assert_close(quantised(x), model(x), atol=0.1, rtol=0)

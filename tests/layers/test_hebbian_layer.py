"""`HebbianAttention`: states, padding, packed sequences, and learning with its defaults."""

import io

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_hopfield as hop
from tests.contract.common import needs_torch


@pytest.fixture(params=["hebb", "delta", "projection"])
def layer(request):
    """As after training, when every tap of the convolution counts."""
    layer = hop.HebbianAttention(6, 2, rule=request.param).double()
    nn.init.normal_(layer.taps)
    nn.init.normal_(layer.gate_proj.bias, -1)
    return layer


def test_a_new_layer_binds_a_value_to_the_key_before_it():
    layer, (a, b, c, d) = hop.HebbianAttention(4, 1, rule="hebb"), torch.eye(4)
    for projection in (layer.q_proj, layer.k_proj, layer.v_proj, layer.out_proj):
        nn.init.eye_(projection.weight)
    recalled = layer(torch.stack([a, b, c, d, b]))[0][-1]
    assert (recalled > 0).tolist() == c.bool().tolist()


def test_a_sequence_may_be_cut_anywhere(layer):
    x, state, outputs = torch.randn(2, 80, 6).double(), None, []
    for part in x.split([0, 1, 1, 70, 0, 2, 6], 1):
        output, state = layer(part, state)
        outputs.append(output)
    assert_close((torch.cat(outputs, 1), state), layer(x))
    assert_close(layer(x[0])[0], layer(x[None])[0][0, 0])


@pytest.mark.parametrize("floats", [False, True])
def test_padding_anywhere_changes_no_output_state_or_gradient(layer, floats):
    places = torch.arange(70)
    padding = torch.stack([places < 66, places >= 5, places % 3 == 1, places >= 0])
    x = torch.randn(4, 70, 6).double().masked_fill(padding[..., None], torch.nan)
    _, earlier = layer(torch.randn(4, 2, 6).double())
    earlier = [part.detach() for part in earlier]
    output, state = layer(x, earlier, key_padding_mask=padding * -1e4 if floats else padding)
    assert not output[padding].any()
    total = 0
    for row, kept in enumerate(~padding):
        alone, last = layer(x[row, kept], [part[row] for part in earlier])
        assert_close((output[row, kept], [part[row] for part in state]), (alone, list(last)))
        total = total + alone.sum()
    parameters = list(layer.parameters())
    assert_close(*(torch.autograd.grad(loss, parameters) for loss in (output.sum(), total)))


@pytest.mark.parametrize("padded", [False, True])
def test_packed_sequences_do_not_see_each_other(layer, padded):
    lengths, x = [3, 1, 60, 9, 2], torch.randn(75, 6).double()
    reset = torch.isin(torch.arange(75), torch.tensor([0, 3, 4, 64, 73]))
    padding = (torch.arange(75) % 4 == 0) & padded
    found = layer(x, layer(x)[1], key_padding_mask=padding if padded else None, reset=reset)
    parts = zip(x.split(lengths), padding.split(lengths), strict=True)
    outputs, states = zip(*(layer(x, key_padding_mask=mask) for x, mask in parts), strict=True)
    assert_close(found, (torch.cat(outputs), states[-1]))


@pytest.mark.cpu
def test_a_state_saves_and_a_foreign_one_is_refused(layer):
    x, file = torch.randn(2, 3, 6).double(), io.BytesIO()
    torch.save(layer(x)[1], file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert_close(layer(x, state)[0], layer(torch.cat([x, x], 1))[0][:, 3:])
    other = hop.HebbianAttention(6, 2, rule="hebb" if layer.rule == "projection" else "projection")
    with pytest.raises(ValueError, match="the rule"):
        other.double()(x, state)
    with pytest.raises(ValueError, match="for the batch"):
        layer(x[:1], state)
    with pytest.raises(TypeError, match="key_padding_mask="):
        layer(x, torch.ones(2, 3).bool())
    with pytest.raises(hop.CheckpointError, match="rule="):
        other.load_state_dict(layer.state_dict())


@pytest.mark.slow
@needs_torch("2.7", "export for any batch")
@pytest.mark.cpu
def test_masks_and_states_compile_and_export(layer):
    x, (padding, reset) = torch.randn(2, 70, 6).double(), torch.rand(2, 2, 70) < 0.1
    state = hop.HebbianState(*(part.detach() for part in layer(x)[1]))
    masks = {"key_padding_mask": padding, "reset": reset}
    compiled, found = torch.compile(layer, backend="aot_eager", fullgraph=True), []
    torch.export.save(torch.export.export(layer, (x, state), masks), file := io.BytesIO())
    for call in (compiled, torch.export.load(io.BytesIO(file.getvalue())).module(), layer):
        leaf = x.clone().requires_grad_()
        output, last = call(leaf, state, **masks)
        found.append((output, *last, *torch.autograd.grad(output.sum(), leaf)))
    assert_close(found[:2], [found[2]] * 2)
    torch.compiler.reset()


@pytest.mark.slow
@pytest.mark.hardware
@pytest.mark.parametrize(
    ("rule", "pairs", "heads", "steps", "least"),
    [("delta", 16, 1, 150, 0.99), ("projection", 32, 4, 200, 0.93)],
)
def test_it_learns_associative_recall(rule, pairs, heads, steps, least):
    embed, layer = nn.Embedding(256, 64), hop.HebbianAttention(64, heads, rule=rule)
    norm, head = nn.LayerNorm(64), nn.Sequential(nn.LayerNorm(64), nn.Linear(64, 256))
    optimizer = torch.optim.AdamW(
        nn.ModuleList([embed, layer, norm, head]).parameters(), 0.01, weight_decay=0.1
    )

    def answers(count):
        keys = torch.rand(count, 128).argsort(1)[:, :pairs]
        shown = torch.stack([keys, torch.randint(128, 256, keys.shape)], -1)
        asked = shown[:, torch.randperm(pairs)]
        x = embed(torch.cat([shown, asked], 1).flatten(1))
        return head(x + layer(norm(x))[0])[:, 2 * pairs :: 2].flatten(0, 1), asked[..., 1].flatten()

    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.01 * min((step + 1) / 20, 1, (1 - step / steps) / 0.3)
        optimizer.zero_grad()
        nn.functional.cross_entropy(*answers(32)).backward()
        optimizer.step()
    logits, values = answers(200)
    assert (logits.argmax(-1) == values).float().mean() > least

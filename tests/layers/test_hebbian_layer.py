"""`HebbianAttention`: states, padding, packed sequences, and learning with its defaults."""

import copy
import io

import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch._dynamo.testing import CompileCounterWithBackend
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


def test_the_layer_follows_its_equations():
    options = {"num_kv_heads": 2, "value_dim": 5, "max_rate": 2, "decay": "channel"}
    layer, x = hop.HebbianAttention(12, 4, **options).double(), torch.randn(7, 12).double()
    nn.init.normal_(layer.taps)
    projected = F.pad(
        torch.cat([layer.q_proj(x), layer.k_proj(x), layer.v_proj(x)], 1), (0, 0, 3, 0)
    )
    states, outputs = [torch.zeros(3, 5).double()] * 2, []
    for t, token in enumerate(x):
        q, k, v = (projected[t : t + 4].flip(0) * layer.taps).sum(0).split([12, 6, 10])
        q, k, gates = F.normalize(q.view(4, 3)), F.normalize(k.view(2, 3)), layer.gate_proj(token)
        decays = (-F.softplus(gates[2:] + layer.decay_offset)).exp().view(2, 3, 1)
        for n in range(2):
            kept = decays[n] * states[n]
            states[n] = kept + 2 * gates[n].sigmoid() * k[n].outer(v.view(2, 5)[n] - k[n] @ kept)
        read = torch.stack([q[head] @ states[head // 2] for head in range(4)])
        read = read / (read.square().mean(1, True) + 0.1).sqrt()
        outputs.append(layer.out_proj(2 * layer.out_gate(token).sigmoid() * read.flatten()))
    found, state = layer(x)
    assert_close(
        (found, state.memory), (torch.stack(outputs), torch.stack(states)), atol=1e-4, rtol=1e-4
    )


def like_gpt(module):
    if isinstance(module, nn.Linear):
        nn.init.normal_(module.weight, std=0.02)
        if module.bias is not None:
            nn.init.zeros_(module.bias)


def module_by_module(model):
    for module in model.modules():
        module.reset_parameters()


@pytest.mark.parametrize("decay", ["head", "channel"])
@pytest.mark.parametrize("initialise", [lambda m: m.apply(like_gpt), module_by_module])
def test_a_model_s_own_initialisation_leaves_the_layer_its_memory(initialise, decay):
    layer, x = hop.HebbianAttention(16, 2, rule="hebb", decay=decay), torch.randn(8, 16)
    initialise(layer)
    with torch.no_grad():
        before = layer(F.pad(x, (0, 0, 0, 3)))[1]
        after = layer(torch.zeros(16, 16), before)[1]
    assert after.memory.norm() > 0.7 * before.memory.norm()


@pytest.mark.cpu
@pytest.mark.parametrize("route", ["load_state_dict", "from_pretrained"])
def test_a_checkpoint_with_the_offset_in_its_bias_answers_as_before(route, tmp_path):
    transformers = pytest.importorskip("transformers")

    class Model(transformers.PreTrainedModel):
        config_class = transformers.PretrainedConfig

        def __init__(self, config):
            super().__init__(config)
            self.layer = hop.HebbianAttention(6, 2)
            self.post_init()

    source, x = Model(transformers.PretrainedConfig()), torch.randn(20, 6)
    saved = copy.deepcopy(source.state_dict())
    saved["layer.gate_proj.bias"][2:] += saved.pop("layer.decay_offset")
    if route == "from_pretrained":
        source.save_pretrained(tmp_path, state_dict=saved)
        model = Model.from_pretrained(tmp_path)
    else:
        (model := Model(source.config)).load_state_dict(saved)
    assert_close(model.layer(x), source.layer(x))


def test_a_bad_token_spoils_its_own_document_alone(layer):
    x = torch.randn(12, 6).double()
    x[4] = torch.nan
    output, state = layer(x, reset=torch.arange(12) == 5)
    assert_close((output[5:], state), layer(x[5:]))
    assert_close(layer(x[5:], layer(x[:5])[1], reset=torch.arange(7) == 0), layer(x[5:]))


@pytest.mark.cpu
def test_float_masks_hide_or_are_refused(layer):
    x, padding = torch.randn(9, 6).double(), torch.arange(9) < 3
    for value in (-20.0, -1000.0):
        assert_close(layer(x, key_padding_mask=padding * value), layer(x, key_padding_mask=padding))
    with pytest.raises(ValueError, match="mask == 0"):
        layer(x, key_padding_mask=1.0 * ~padding)
    with pytest.raises(TypeError, match="document numbers"):
        layer(x, reset=torch.arange(9) // 3)


def test_a_state_selects_samples_and_still_unpacks(layer):
    x = torch.randn(3, 5, 6).double()
    state = layer(x)[1]
    for rows in (
        torch.tensor([0]),
        torch.tensor([2, 2, 1]),
        torch.tensor(1),
        [1, 0],
        x[:, 0, 0] > 0,
    ):
        assert_close(state[rows], layer(x[rows])[1])
    assert state[0] is state.memory and state[-1:] == (state.recent,)
    assert not state.select(slice(1, None)).detach().memory.requires_grad
    assert state.to(torch.float32).recent.dtype == torch.float32
    with pytest.raises(ValueError, match="do not fit"):
        layer(x[0])[1].select([0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_kv_heads": 3}, "divide"),
        ({"max_rate": 2.5}, "at most 2"),
        ({"decay": "channel", "rule": "projection"}, "no decay"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        hop.HebbianAttention(8, 4, **options)


def with_gradient(call, x, **masks):
    output, state = call(x, **masks)
    return output, *state, torch.autograd.grad(output.sin().sum(), x)


def inputs_of(length):
    padding, reset = torch.rand(2, 2, length) < 0.1
    x = torch.randn(2, length, 6).double().requires_grad_()
    return x, {"key_padding_mask": padding, "reset": reset}


@pytest.mark.cpu
@pytest.mark.slow
@needs_torch("2.7", "one graph for all lengths")
def test_one_graph_serves_all_lengths(layer):
    torch.compiler.reset()
    counter = CompileCounterWithBackend("inductor" if layer.rule == "delta" else "aot_eager")
    compiled, (x, masks) = torch.compile(layer, backend=counter, fullgraph=True), inputs_of(5)
    free = {1: torch.export.Dim("length", max=9999)}
    program = torch.export.export(layer, (x.detach(),), masks, dynamic_shapes=[free] * 3)
    for length in range(7, 770, 64):
        x, masks = inputs_of(length)
        found = [with_gradient(call, x, **masks) for call in (compiled, program.module(), layer)]
        assert_close(found[:2], [found[2]] * 2)
    assert counter.frame_count == 2


@pytest.mark.cpu
@pytest.mark.slow
@needs_torch("2.9", "the exporter to ONNX")
def test_onnx_refuses_a_free_length():
    pytest.importorskip("onnxscript")
    layer, free = hop.HebbianAttention(6, 2).eval(), ({1: torch.export.Dim.DYNAMIC},)
    with pytest.raises(Exception, match="cannot keep the length"):
        torch.onnx.export(layer, (torch.ones(2, 500, 6),), dynamo=True, dynamic_shapes=free)

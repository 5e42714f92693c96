import copy
import inspect

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_hopfield as hop


def pair(hopfield=None, **options):
    theirs = nn.MultiheadAttention(12, 3, **options)
    for parameter in theirs.parameters():
        nn.init.normal_(parameter, std=0.3)
    ours = hop.HopfieldAttention(12, 3, **options, **(hopfield or {}))
    ours.load_state_dict(theirs.state_dict())
    return ours, theirs


def test_the_call_signature_is_torchs():
    ours, theirs = (inspect.signature(layer.forward).parameters.values() for layer in pair())
    assert [(p.name, p.default) for p in ours] == [(p.name, p.default) for p in theirs]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"batch_first": True, "bias": False},
        {"kdim": 5, "vdim": 7},
        {"add_bias_kv": True, "add_zero_attn": True},
    ],
    ids=str,
)
@pytest.mark.parametrize("masks", ["none", "padding", "both", "per head", "causal", "unbatched"])
@pytest.mark.parametrize("need_weights", [False, True])
def test_one_step_equals_multihead_attention(options, masks, need_weights):
    ours, theirs = pair(**options)
    inputs = [torch.randn(n, 2, width) for n, width in ((4, 12), (6, ours.kdim), (6, ours.vdim))]
    if masks == "unbatched":
        inputs = [rows[:, 0] for rows in inputs]
    elif ours.batch_first:
        inputs = [rows.transpose(0, 1) for rows in inputs]
    padding, future = torch.arange(6) >= torch.tensor([[6], [3]]), torch.ones(4, 6).triu(1).bool()
    call = {
        "none": {},
        "padding": {"key_padding_mask": padding},
        "both": {"key_padding_mask": padding, "attn_mask": future, "is_causal": True},
        "per head": {"attn_mask": torch.randn(6, 4, 6), "average_attn_weights": False},
        "causal": {"attn_mask": future, "is_causal": "add_bias_kv" not in options},
        "unbatched": {"key_padding_mask": padding[1]},
    }[masks]
    results = [layer(*inputs, need_weights=need_weights, **call) for layer in (ours, theirs)]
    assert_close(*results)
    for output, _ in results:
        output.square().sum().backward()
    assert_close(
        *([p.grad for p in layer.parameters()] for layer in (ours, theirs)), atol=1e-4, rtol=1e-4
    )


@pytest.mark.parametrize("learn_beta", [False, True])
def test_each_head_settles_with_its_own_beta(learn_beta):
    betas = (0.1, 5.0, 1.0)
    layer, _ = pair({"beta": betas, "steps": 3, "learn_beta": learn_beta})
    rows = torch.randn(5, 12)
    projected = (rows @ layer.in_proj_weight.T + layer.in_proj_bias).view(5, 3, 3, 4)
    heads = []
    for beta, (query, keys, values) in zip(betas, projected.permute(2, 1, 0, 3), strict=True):
        for _ in range(3):
            weights = (beta * query @ keys.T).softmax(-1)
            query = weights @ keys
        heads.append(weights @ values)
    for need_weights in (False, True):
        output = layer(rows, rows, rows, need_weights=need_weights)[0]
        assert_close(output, layer.out_proj(torch.cat(heads, -1)), atol=1e-4, rtol=1e-4)
    if learn_beta:
        output.sum().backward()
        assert layer.log_beta.grad.all()


@pytest.mark.parametrize("separation", ["softmax", "entmax15"])
@pytest.mark.parametrize("padded", [False, True])
def test_a_causal_run_never_sees_the_future(separation, padded):
    layer = hop.HopfieldAttention(12, 3, steps=3, separation=separation)
    rows, padding = torch.randn(6, 12), torch.arange(6) == 1 if padded else None
    changed = torch.cat([rows[:4], torch.randn(2, 12)])
    first, second = (layer(x, x, x, padding, False, is_causal=True)[0] for x in (rows, changed))
    assert_close(first[:4], second[:4])
    assert not torch.allclose(first[4:], second[4:])


def test_a_memory_can_be_shared_by_the_batch():
    layer = hop.HopfieldAttention(12, 3, batch_first=True, steps=2)
    query, memory = torch.randn(4, 5, 12), torch.randn(7, 12)
    repeated = memory.expand(4, -1, -1)
    assert_close(layer(query, memory, memory), layer(query, repeated, repeated))


def saved_entries(work):
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), lambda x: x):
        work()
    return max(sizes)


@pytest.mark.parametrize("similarity", ["dot", "cosine", "euclidean"])
@pytest.mark.hardware
def test_no_score_matrix_is_kept_unless_asked_for(similarity):
    layer = hop.HopfieldAttention(16, 2, steps=3, learn_beta=True, similarity=similarity)
    rows = torch.randn(300, 16)
    assert saved_entries(lambda: layer(rows, rows, rows, need_weights=False)) < 300 * 300
    assert saved_entries(lambda: layer(rows, rows, rows)) >= 300 * 300


@pytest.mark.filterwarnings("ignore:.*nested tensor")
@pytest.mark.parametrize("steps", [1, 3])
def test_it_replaces_attention_in_a_transformer_and_eval_mode_does_not_bypass_it(steps):
    theirs = nn.Transformer(12, 2, 2, 1, 16, dropout=0.0, batch_first=True)
    ours = copy.deepcopy(theirs)
    for layer in (*ours.encoder.layers, *ours.decoder.layers):
        for name in {"self_attn", "multihead_attn"} & dict(layer.named_children()).keys():
            setattr(layer, name, hop.HopfieldAttention(12, 2, batch_first=True, steps=steps))
    ours.load_state_dict(theirs.state_dict())
    source, target = torch.randn(2, 6, 12), torch.randn(2, 4, 12)
    padding = torch.arange(6) >= torch.tensor([[6], [3]])
    call = {
        "tgt_mask": theirs.generate_square_subsequent_mask(4),
        "src_key_padding_mask": padding,
        "memory_key_padding_mask": padding,
    }
    trained = ours(source, target, **call), ours.encoder(source)
    with torch.no_grad():
        ours.eval()
        assert_close((ours(source, target, **call), ours.encoder(source)), trained)
    assert torch.allclose(trained[0], theirs(source, target, **call), atol=1e-5) == (steps == 1)


def test_dropout_acts_in_training_only():
    layer, rows = hop.HopfieldAttention(12, 3, 0.5), torch.randn(40, 12)
    weights = layer(rows, rows, rows, average_attn_weights=False)[1]
    assert (weights == 0).float().mean().item() == pytest.approx(0.5, abs=0.05)
    assert layer.eval()(rows, rows, rows)[1].all()


@pytest.mark.parametrize("steps", [1, 3])
def test_pooling_equals_attention_that_projects_every_instance(steps):
    options = {"steps": steps, "beta": (0.3, 2.0)}
    pooling = hop.HopfieldPooling(8, 2, num_queries=3, **options)
    attention = hop.HopfieldAttention(8, 2, batch_first=True, **options)
    weights = torch.eye(8), pooling.key_weight.flatten(0, 1), pooling.value_weight.flatten(0, 1)
    attention.in_proj_weight.data, attention.out_proj = torch.cat(weights), pooling.out_proj
    bags, padding = torch.randn(4, 9, 8), torch.arange(9) > torch.arange(4)[:, None]
    queries = pooling.queries.transpose(0, 1).flatten(1).expand(4, -1, -1)
    expected = attention(queries, bags, bags, padding, average_attn_weights=False)
    assert_close(pooling(bags, padding, need_weights=True), expected)
    assert_close(pooling(bags, padding), expected[0])


@pytest.mark.parametrize("separation", ["softmax", "sparsemax", "entmax15"])
@pytest.mark.parametrize("need_weights", [False, True])
@pytest.mark.parametrize("length", [5, 0])
def test_a_fully_padded_bag_gives_finite_output_and_gradients(separation, need_weights, length):
    pooling = hop.HopfieldPooling(8, 2, steps=2, learn_beta=True, separation=separation)
    bags = torch.randn(2, length, 8, requires_grad=True)
    output = pooling(bags, torch.tensor([[True], [False]]).expand(2, length), need_weights)
    output = output[0] if need_weights else output
    assert_close(output[0], pooling.out_proj.bias)
    output.sum().backward()
    assert all(x.grad.isfinite().all() for x in (bags, *pooling.parameters()))


def test_lookup_equals_the_formula():
    layer, query = hop.HopfieldLookup(6, 10, beta=2.0, out_features=3), torch.randn(2, 4, 6)
    weights = (2 * layer.in_proj(query) @ layer.keys.T).softmax(-1)
    assert_close(layer(query), layer.out_proj(weights @ layer.values))
    assert_close(layer(query, need_weights=True)[1], weights[..., None, :])


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda x: hop.HopfieldAttention(10, 3), "divisible"),
        (lambda x: hop.HopfieldAttention(4, 2, beta=[1, 2, 3]), "each of the 2 heads"),
        (lambda x: hop.HopfieldAttention(4, 2)(x, x[:, :2], x[:, :2]), "batch_first"),
        (lambda x: hop.HopfieldAttention(4, 2)(x, x, x, x[..., 0] > 0), "key_padding_mask"),
        (lambda x: hop.HopfieldPooling(4)(x, x[..., 0].long()), "boolean or floating"),
        (lambda x: hop.HopfieldLookup(5, 2)(x), "must have shape"),
        (lambda x: hop.AttractorLayer(4, couplings=hop.Dense(torch.eye(3))), "3 neurons"),
    ],
)
def test_misuse_is_refused(misuse, message):
    with pytest.raises((ValueError, TypeError), match=message):
        misuse(torch.randn(5, 3, 4))


@pytest.mark.parametrize("need_weights", [False, True])
@pytest.mark.parametrize("padded", [False, True])
@pytest.mark.parametrize("hides_future", [False, True])
def test_a_causal_call_keeps_a_stricter_mask(need_weights, padded, hides_future):
    (ours, theirs), rows = pair(), torch.randn(6, 12)
    future, distant = torch.ones(6, 6).triu(1).bool(), torch.ones(6, 6).tril(-3).bool()
    call = rows, rows, rows, torch.arange(6) == 4 if padded else None, need_weights
    given = future | distant if hides_future else distant
    assert_close(ours(*call, given, is_causal=True), theirs(*call, future | distant))


@pytest.mark.parametrize(("queries", "keys"), [(1, 5), (2, 5), (5, 2)])
@pytest.mark.parametrize("need_weights", [True, False])
def test_a_causal_hint_leaves_a_mask_for_cached_keys_as_it_is(queries, keys, need_weights):
    (ours, theirs), query, key = pair(), torch.randn(queries, 2, 12), torch.randn(keys, 2, 12)
    mask = torch.ones(queries, keys).bool().triu(max(1, keys - queries + 1))
    found = ours(query, key, key, attn_mask=mask, is_causal=True, need_weights=need_weights)
    assert_close(found[0], theirs(query, key, key, attn_mask=mask, is_causal=True)[0])


def test_the_advice_for_an_integer_mask_hides_the_padding():
    pool, bag, real = hop.HopfieldPooling(4), torch.randn(1, 3, 4), torch.tensor([[1, 1, 0]])
    with pytest.raises(TypeError, match="mask == 0"):
        pool(bag, real)
    assert_close(pool(bag, real == 0), pool(bag[:, :2]))

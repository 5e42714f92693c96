"""`hebbian_attention` against a token-by-token loop in double precision."""

import math

import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

import torch_hopfield as hop

every_rule = pytest.mark.parametrize("rule", ["hebb", "delta", "projection"])


def loop(
    query,
    key,
    value,
    rule,
    rate=None,
    log_decay=None,
    reset=None,
    ridge=0.1,
    channel_log_decay=None,
):
    query, key, value = (x.double() for x in (query, key, value))
    size, outputs = key.shape[-1], [value[..., :0, :]]
    matrix = key.new_zeros(*key.shape[:-2], size, value.shape[-1])
    gram = key.new_zeros(*key.shape[:-2], size, size)
    for t in range(key.shape[-2]):
        q, k, v = (x[..., t, None, :] for x in (query, key, value))
        r = 1 if rate is None else rate[..., t, None, None].double()
        if reset is not None:
            matrix, gram = (x * ~reset[..., t, None, None] for x in (matrix, gram))
        if log_decay is not None:
            matrix = matrix * log_decay[..., t, None, None].double().exp()
        if channel_log_decay is not None:
            matrix = matrix * channel_log_decay[..., t, :, None].double().exp()
        matrix = matrix + r * k.mT @ (v - k @ matrix if rule == "delta" else v)
        if rule == "projection":
            gram = gram + r * k.mT @ k
            outputs.append(q @ torch.linalg.solve(gram + ridge * torch.eye(size).double(), matrix))
        else:
            outputs.append(q @ matrix)
    return torch.cat(outputs, -2)


def tokens(rule, length, batch=(2, 3), dtype=torch.float64, gated=True):
    query, key = torch.randn(2, *batch, length, 5, dtype=dtype)
    rate, decay = torch.rand(2, *batch, length, dtype=dtype)
    given = {
        "query": query,
        "key": F.normalize(key, dim=-1),
        "value": torch.randn_like(key)[..., :4],
    }
    if not gated:
        return given
    return given | {"rate": rate} | ({} if rule == "projection" else {"log_decay": -decay / 10})


def with_gradients(function, given, **options):
    leaves = {name: x.clone().requires_grad_() for name, x in given.items()}
    output = function(**leaves, **options)
    output = output[0] if isinstance(output, tuple) else output
    probe = torch.arange(output.numel()).to(output).sin().view(output.shape)
    return output.double(), *torch.autograd.grad((output * probe).sum(), list(leaves.values()))


@every_rule
@pytest.mark.parametrize("length", [1, 2, 64, 65, 150])
@pytest.mark.parametrize("variant", ["plain", "gated", "packed"])
def test_outputs_and_gradients_are_those_of_the_loop(rule, length, variant):
    given, options = tokens(rule, length, gated=variant != "plain"), {"rule": rule}
    if variant == "packed":
        options["reset"] = torch.rand(2, 1, length) < 0.02
        options["reset"][0, 0, 63:65] = True
        given["rate"][..., ::3] = 0
    found, expected = (with_gradients(f, given, **options) for f in (hop.hebbian_attention, loop))
    assert_close(found, expected)


@every_rule
@pytest.mark.parametrize("cuts", [(0, 1, 2), (1, 64, 130), (77, 77, 78), (129, 130, 130)])
def test_a_sequence_may_be_cut_anywhere(rule, cuts):
    given = tokens(rule, 130, (20,)) | {"reset": torch.rand(20, 130) < 0.01}
    whole, state, outputs = hop.hebbian_attention(**given, rule=rule), None, []
    for start, stop in zip((0, *cuts), (*cuts, 130), strict=True):
        part = {name: x[:, start:stop] for name, x in given.items()}
        output, state = hop.hebbian_attention(**part, rule=rule, state=state)
        outputs.append(output)
    assert_close((torch.cat(outputs, 1), state), whole)


@every_rule
@pytest.mark.cpu
@pytest.mark.parametrize("length", [1, 3])
def test_first_and_second_derivatives_reach_the_state_and_the_ridge(rule, length):
    given = tokens(rule, length, (2,)) | {"ridge": torch.rand(2).double() + 0.1}
    earlier = tokens(rule, 2, (2,), gated=False)

    def function(key, *values):
        _, state = hop.hebbian_attention(**earlier | {"key": key}, rule=rule)
        return hop.hebbian_attention(
            **dict(zip(given, values, strict=True)), rule=rule, state=state
        )

    leaves = [x.clone().requires_grad_() for x in (earlier["key"], *given.values())]
    assert torch.autograd.gradcheck(function, leaves, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(function, leaves, fast_mode=True)


@pytest.mark.parametrize("rule", ["hebb", "delta"])
def test_strong_and_infinite_decay_cost_no_precision(rule):
    given = tokens(rule, 200, dtype=torch.float32)
    given["log_decay"][..., :40] *= 300
    given["log_decay"][..., [0, 70, 71, 128]] = -math.inf
    found, expected = (with_gradients(f, given, rule=rule) for f in (hop.hebbian_attention, loop))
    assert_close(found, expected, atol=5e-5, rtol=1e-5)


@pytest.mark.cpu
def test_the_delta_rule_is_that_of_transformers():
    qwen = pytest.importorskip("transformers.models.qwen3_next.modeling_qwen3_next")
    given = tokens("delta", 100, dtype=torch.float32)
    query, key, value, rate, log_decay = (x.transpose(1, 2) for x in given.values())
    output, state = qwen.torch_chunk_gated_delta_rule(
        query * 5**0.5, key, value, log_decay, rate, output_final_state=True
    )
    assert_close(hop.hebbian_attention(**given), (output.transpose(1, 2), state))


@pytest.mark.cpu
@pytest.mark.parametrize("rule", ["delta", "projection"])
@pytest.mark.parametrize("spread", [0.01, 0.1])
def test_many_nearly_parallel_keys_keep_three_digits(rule, spread):
    key = F.normalize(torch.randn(64) + spread * torch.randn(16_384, 64), dim=-1)
    query, value = F.normalize(torch.randn_like(key), dim=-1), torch.randn_like(key)
    exact, _ = hop.hebbian_attention(query.double(), key.double(), value.double(), rule=rule)
    found, _ = hop.hebbian_attention(query, key, value, rule=rule)
    assert (found - exact).norm() < 1e-3 * exact.norm()
    with torch.autocast("cpu", torch.bfloat16):
        halves = (x.bfloat16() for x in (query, key, value))
        output, state = hop.hebbian_attention(*halves, rule=rule)
    assert output.isfinite().all() and output.dtype == torch.bfloat16
    assert state.dtype == (torch.float64 if rule == "projection" else torch.float32)


@every_rule
def test_nan_stays_in_its_row(rule):
    given = tokens(rule, 70, (3,))
    expected = with_gradients(hop.hebbian_attention, given, rule=rule)
    given["key"][1, 5, 0] = torch.nan
    found = with_gradients(hop.hebbian_attention, given, rule=rule)
    assert_close([x[::2] for x in found], [x[::2] for x in expected])
    assert found[0][1, 5:].isnan().all()


@every_rule
def test_leading_dimensions_broadcast_and_may_be_empty_or_missing(rule):
    query, key, value = tokens(rule, 9, gated=False).values()
    found, _ = hop.hebbian_attention(query, key[:, :1], value[0, 0], rule=rule, rate=0.5)
    rows = key[:, :1].expand_as(key), value[0, 0].expand_as(value)
    assert_close(found, loop(query, *rows, rule, torch.full((9,), 0.5)))
    assert hop.hebbian_attention(query[:0], key[:0], value[:0], rule=rule)[0].shape == (0, 3, 9, 4)
    alone, _ = hop.hebbian_attention(query[0, 0], key[0, 0], value[0, 0], rule=rule, rate=0.5)
    assert_close(alone, found[0, 0])


@pytest.mark.cpu
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"key": torch.ones(2, 3, 8, 5)}, "one length"),
        ({"query": torch.ones(2, 3, 9, 6)}, "one width"),
        ({"value": torch.ones(4, 9, 4)}, "do not broadcast"),
        ({"value": torch.ones(2, 3, 9, 4).long()}, "floating"),
        ({"rate": torch.ones(2, 9, 3)}, "length last"),
        ({"reset": torch.ones(3, 9).bool()}, "by sample or by head"),
        ({"reset": torch.ones(9)}, "boolean"),
        ({"rate": 2.1}, "between 0 and 2"),
        ({"rate": torch.ones(2, 3, 9, 1)}, "length last"),
        ({"query": torch.ones(2, 4, 9, 5)}, "as many groups"),
        ({"reset": torch.arange(9) // 3}, "document numbers"),
        ({"log_decay": 0.0, "channel_log_decay": torch.zeros(9, 5)}, "both given"),
        ({"channel_log_decay": torch.zeros(2, 3, 9)}, "as the keys do"),
        ({"channel_log_decay": torch.ones(9, 5)}, "log of a factor"),
        ({"log_decay": torch.full((9,), 0.9)}, "log of a factor"),
        ({"log_decay": 0.0, "rule": "projection"}, "no decay"),
        ({"ridge": 0, "rule": "projection"}, "positive"),
        ({"ridge": torch.zeros(3), "rule": "projection"}, "positive"),
        ({"state": torch.zeros(2, 3, 5, 4), "rule": "projection"}, "the rule and the widths"),
        ({"state": torch.zeros(2, 3, 5, 9)}, "the rule and the widths"),
        ({"state": torch.zeros(1, 3, 5, 4)}, "for the batch"),
        ({"rule": "oja"}, "one of"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        hop.hebbian_attention(**tokens("delta", 9, gated=False) | changes)


def relative_error(found, expected):
    return float((found - expected).norm() / expected.norm())


@pytest.mark.parametrize("shape", [(1, 9, 5), (2, 1, 9, 5), (2, 3, 1, 5)])
def test_a_column_of_rates_is_not_taken_for_a_batch(shape):
    rows, rate = torch.ones(shape), torch.ones(1, 9, 1) if shape[-2] > 1 else torch.ones(2, 3, 1, 1)
    with pytest.raises(ValueError, match="length last"):
        hop.hebbian_attention(rows, rows, rows, rate=rate)


@pytest.mark.parametrize("rule", ["hebb", "delta"])
@pytest.mark.parametrize("length", [1, 3, 64, 150])
@pytest.mark.parametrize("strength", [0.1, 30])
def test_a_decay_of_each_channel_and_rates_up_to_two_are_those_of_the_loop(rule, length, strength):
    given = tokens(rule, length, dtype=torch.float32, gated=False)
    given["rate"] = 2 * torch.rand(2, 3, length)
    given["channel_log_decay"] = -strength * torch.rand_like(given["key"]) ** 4
    given["channel_log_decay"][..., length // 2, 0] = -math.inf
    options = {"rule": rule, "reset": torch.rand(length) < 0.02}
    found, expected = (with_gradients(f, given, **options) for f in (hop.hebbian_attention, loop))
    assert_close(found, expected, atol=3e-4, rtol=1e-4)


@pytest.mark.parametrize("length", [0, 1, 70])
@pytest.mark.parametrize(
    ("rule", "decay"), [("hebb", ""), ("delta", "head"), ("delta", "channel"), ("projection", "")]
)
@pytest.mark.parametrize("packed", [False, True])
def test_a_group_of_heads_shares_one_state(rule, decay, length, packed):
    given = tokens(rule, length, gated=decay == "head")
    if decay == "channel":
        given["channel_log_decay"] = -torch.rand_like(given["key"])
    if packed:
        given["reset"] = torch.rand(2, 3, length) < 0.05
    query = torch.randn(2, 6, length, 5, dtype=torch.float64)
    output, state = hop.hebbian_attention(**given | {"query": query}, rule=rule)
    apart = {name: x.repeat_interleave(2, 1) for name, x in given.items()} | {"query": query}
    assert_close(output, loop(**apart, rule=rule))
    assert_close(state, hop.hebbian_attention(**given, rule=rule)[1])


@pytest.mark.cpu
@pytest.mark.parametrize(
    ("model", "function", "by_channel"),
    [
        ("olmo_hybrid", "torch_chunk_gated_delta_rule", False),
        ("kimi_linear", "chunk_kimi_delta_attention", True),
    ],
)
def test_it_covers_the_delta_rules_of_other_models(model, function, by_channel):
    theirs = getattr(pytest.importorskip(f"transformers.models.{model}.modeling_{model}"), function)
    query, key, value, rate, decay = tokens("delta", 100, dtype=torch.float32).values()
    rate, decay = (rate, -torch.rand_like(key)) if by_channel else (2 * rate, decay)
    first = torch.randn(2, 3, 5, 4)
    given = (x.transpose(1, 2) for x in (query * 5**0.5, key, value, decay, rate))
    output, state = theirs(*given, initial_state=first, output_final_state=True)
    named = {"channel_log_decay" if by_channel else "log_decay": decay}
    ours = hop.hebbian_attention(query, key, value, rate=rate, state=first, **named)
    assert_close(ours, (output.transpose(1, 2), state), atol=1e-4, rtol=1e-4)


@every_rule
@pytest.mark.parametrize("poisoned", ["query", "key", "value", "rate", "state"])
@pytest.mark.parametrize("poison", [math.nan, math.inf])
@pytest.mark.parametrize("start", [9, 64])
def test_a_reset_clears_nan_and_infinity(rule, poisoned, poison, start):
    given, reset = tokens(rule, 80, (2,)), torch.arange(80) == start
    state = hop.hebbian_attention(**given, rule=rule)[1]
    expected = hop.hebbian_attention(**{k: x[:, start:] for k, x in given.items()}, rule=rule)
    (given | {"state": state})[poisoned][:, 3] = math.nan if poisoned == "rate" else poison
    given["value"].requires_grad_()
    output, last = hop.hebbian_attention(**given, rule=rule, state=state, reset=reset)
    assert_close((output[:, start:], last), expected)
    assert output[:, 3].isnan().all()
    assert torch.autograd.grad(output[:, start:].sum(), given["value"])[0].isfinite().all()
    one = {name: x[:, start : start + 1] for name, x in given.items()}
    alone = hop.hebbian_attention(**one, rule=rule, state=state * math.nan, reset=reset[[start]])
    assert_close(alone[0], expected[0][:, :1])


@pytest.mark.parametrize("length", [10, 100, 1000])
def test_the_projection_rule_takes_long_keys(length):
    query, key, value = tokens("projection", 150, (2,), torch.float32, False).values()
    found = hop.hebbian_attention(query, length * key, value, rule="projection")[0]
    assert relative_error(found, loop(query, length * key, value, "projection")) < 1e-4


@pytest.mark.parametrize(("square", "log_decay"), [(6, -1.7), (100, -4.7)])
def test_the_delta_rule_takes_long_keys_that_a_decay_keeps_stable(square, log_decay):
    given = tokens("delta", 150, (2,), torch.float32, False)
    given["key"] = square**0.5 * given["key"][:, :1].expand(-1, 150, -1)
    given["log_decay"] = torch.full((2, 150), log_decay)
    pairs = (with_gradients(f, given, rule="delta") for f in (hop.hebbian_attention, loop))
    assert max(map(relative_error, *pairs)) < 1e-3


@pytest.mark.cpu
@pytest.mark.parametrize("earlier_type", [torch.float32, torch.float64])
def test_decoding_by_the_projection_rule_does_not_drift(earlier_type):
    kinds = F.normalize(torch.randn(3, 4, 16), dim=-1)[:, torch.randint(4, (6000,))]
    query, key, value = torch.randn(6000, 16), kinds[1], kinds[2]
    exact = hop.hebbian_attention(query.double(), key.double(), value.double(), rule="projection")
    state = hop.hebbian_attention(query[:9], key[:9], value[:9], rule="projection")[1].to(
        earlier_type
    )
    for token in zip(query[9:, None], key[9:, None], value[9:, None], strict=True):
        output, state = hop.hebbian_attention(*token, rule="projection", state=state)
    assert relative_error(output, exact[0][-1:]) < 1e-4

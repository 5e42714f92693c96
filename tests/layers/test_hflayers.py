"""The adapter, against cases recorded from hopfield-layers and against torch's own layers."""

import inspect
import json
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_hopfield as hop
from torch_hopfield import hflayers
from torch_hopfield.hflayers import Hopfield, transformer

LINES = Path(__file__).with_name("hflayers_cases.jsonl").read_text().splitlines()


def decoded(value):
    if isinstance(value, dict):
        if "tensor" in value:
            return torch.tensor(value["tensor"])
        return {key: decoded(entry) for key, entry in value.items()}
    return tuple(map(decoded, value)) if isinstance(value, list) else value


def built(case):
    if hasattr(hflayers, case["class"]):
        return getattr(hflayers, case["class"])(**case["options"])
    inner = [Hopfield(**case["options"])] * (2 if "Decoder" in case["class"] else 1)
    return getattr(transformer, case["class"])(*inner, **case["block_options"])


def sharp(**options):
    layer = Hopfield(4, **options).double()
    for parameter in layer.parameters():
        nn.init.normal_(parameter)
    return layer


@pytest.mark.filterwarnings("ignore:concat_bias_pattern")
@pytest.mark.parametrize("number", range(52))
def test_a_recorded_case(number):
    case = decoded(json.loads(LINES[number]))
    layer, arguments, masks = built(case).eval(), case["args"], case["kwargs"]
    layer.load_state_dict(case["state_dict"])
    assert list(layer.state_dict()) == list(case["state_dict"])
    results = {
        "output": layer,
        "association": getattr(layer, "get_association_matrix", None),
        "projected": getattr(layer, "get_projected_pattern_matrix", None),
    }
    for key, method in results.items():
        if case.get(key) is not None:
            assert_close(method(*arguments, **masks), case[key], atol=1e-4, rtol=1e-4)
    if "block_options" not in case:
        assert {name: getattr(layer, name) for name in case["options"]} == case["options"]


def test_arguments_keep_their_places():
    names = list(inspect.signature(hflayers.HopfieldLayer).parameters)
    assert names[8:11] == [
        "lookup_weights_as_separated",
        "lookup_targets_as_trainable",
        "normalize_stored_pattern",
    ]
    layer = hflayers.HopfieldLayer(6, 5, 4, 3, 2, 0.5, 1, 0.1, True, False)
    assert (layer.hidden_size, layer.output_size, layer.pattern_size, layer.scaling) == (
        5,
        4,
        3,
        0.5,
    )
    assert not layer.target_weights.requires_grad


def test_each_head_has_its_own_scaling_limit_and_tolerance():
    each = {"scaling": [0.3, 2.0], "update_steps_max": [1, 30], "update_steps_eps": [1e-4, 0.2]}
    shared = {"num_heads": 2, "disable_out_projection": True}
    layer = sharp(**shared, **{name: torch.tensor(pair) for name, pair in each.items()})
    rows = torch.randn(3, 5, 4).double()
    for head in range(2):
        alike = sharp(**shared, **{name: pair[head] for name, pair in each.items()})
        alike.load_state_dict(layer.state_dict())
        own = slice(2 * head, 2 * head + 2)
        assert_close(layer(rows)[..., own], alike(rows)[..., own], atol=1e-6, rtol=1e-6)


def test_with_static_input_a_sample_does_not_depend_on_the_others():
    layer = sharp(num_heads=2, hidden_size=4, stored_pattern_as_static=True)
    rows = torch.randn(3, 5, 4).double()
    assert_close(layer(rows), torch.cat([layer(row[None]) for row in rows]))


@pytest.mark.parametrize("limit", [2, 20])
def test_gradients_pass_through_the_updates(limit):
    layer = sharp(num_heads=2, scaling=0.2, update_steps_max=limit, update_steps_eps=0)
    assert torch.autograd.gradcheck(layer, torch.randn(1, 3, 4).double().requires_grad_())


@pytest.mark.parametrize("batch_first", [True, False])
def test_the_blocks_stack_in_torchs_containers_and_spare_the_past(batch_first):
    inner = Hopfield(4, num_heads=2, batch_first=batch_first)
    encoder = nn.TransformerEncoder(transformer.HopfieldEncoderLayer(inner, 8), 2, None, False)
    decoder = nn.TransformerDecoder(transformer.HopfieldDecoderLayer(inner, inner, 8), 2)
    rows, future = torch.randn(5, 5, 4), torch.ones(5, 5).triu(1).bool()
    changed, axis = rows.clone(), int(batch_first)
    changed.select(axis, 4).normal_()
    for stack in (lambda x: encoder.eval()(x, future), lambda x: decoder.eval()(x, rows, future)):
        assert_close(stack(rows).narrow(axis, 0, 4), stack(changed).narrow(axis, 0, 4))
        assert not torch.allclose(stack(rows), stack(changed))


def test_an_empty_bag_is_finite_and_unused_parameters_are_named():
    with pytest.warns(hop.HopfieldWarning, match="no effect"):
        layer = hflayers.HopfieldPooling(4, concat_bias_pattern=True, update_steps_max=None)
    assert layer(torch.randn(2, 0, 4)).isfinite().all()
    assert layer(torch.randn(2, 3, 4), torch.ones(2, 3).bool()).isfinite().all()


@pytest.mark.parametrize(
    ("work", "cause"),
    [
        (lambda: Hopfield(), "input_size"),
        (lambda: Hopfield(4, num_heads=2, scaling=torch.ones(3)), "each of the 2 heads"),
        (lambda: Hopfield(4, association_activation="nothing"), "function of torch"),
        (lambda: Hopfield(4)(torch.ones(3, 4)), "three dimensions"),
        (lambda: Hopfield(4)(torch.ones(2, 3, 5)), "stored_pattern"),
        (lambda: Hopfield(4)((torch.ones(2, 3, 4),) * 2), "tuple"),
        (lambda: Hopfield(4)(torch.ones(2, 3, 4), torch.ones(2, 4).bool()), "padding_mask"),
        (lambda: Hopfield(4, 3, state_pattern_as_static=True)(torch.ones(2, 3, 4)), "hidden_size"),
    ],
)
def test_bad_input_is_named(work, cause):
    with pytest.raises(ValueError, match=cause):
        work()


@pytest.mark.parametrize(
    "change",
    [{"update_steps_max": 1}, {"update_steps_eps": 10.0}, {"association_activation": "relu"}],
)
def test_a_setting_assigned_later_acts_as_the_argument_does(change):
    options, rows = {"scaling": 300.0, "update_steps_max": 5}, torch.randn(2, 9, 16)
    layer, expected = hflayers.Hopfield(16, **options), hflayers.Hopfield(16, **options | change)
    expected.load_state_dict(layer.state_dict())
    assert not torch.equal(layer(rows), expected(rows))
    setattr(layer, *next(iter(change.items())))
    assert torch.equal(layer(rows), expected(rows))


@pytest.mark.parametrize("heads", [1, 2])
def test_static_and_connected_values_pass_through_the_key_projection(heads):
    flags = {"pattern_projection_as_static": True, "pattern_projection_as_connected": True}
    layer = hflayers.Hopfield(8, num_heads=heads, **flags)
    core, rows = layer.association_core, torch.randn(2, 5, 8)
    nn.init.normal_(core.in_proj_bias)
    keys = layer.norm_pattern_projection(rows) @ core.k_proj_weight.T + core.in_proj_bias[8:16]
    expected = keys.unflatten(-1, (heads, -1)).transpose(1, 2)
    assert_close(layer.get_projected_pattern_matrix(rows), expected)
    assert layer(rows).shape == (2, 5, 8)


@pytest.mark.cpu
def test_updates_without_a_limit_compile():
    layer, rows = hflayers.Hopfield(8, update_steps_max=None), torch.randn(2, 5, 8)
    assert_close(torch.compile(layer, backend="aot_eager")(rows), layer(rows))

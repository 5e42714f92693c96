"""The same words mean the same in every module."""

import inspect
import math
import typing

import pytest
import torch
from torch.testing import assert_close

import torch_hopfield as hop
from tests.modules import MEMORIES, N, example, filled, spins
from torch_hopfield import hflayers

WHOLE_KEYS = "labels", "local_values"
WITHOUT_ENERGY = "orbit", "poses", "labels", "values", "local_values"


@pytest.mark.parametrize("name", [name for name in MEMORIES if name not in WHOLE_KEYS])
def test_what_is_not_known_has_no_effect_and_nothing_known_is_none(name):
    memory, cues = filled(name), example(name)
    known = torch.rand(cues.shape) < 0.8
    known[0] = False
    spoiled = cues.masked_fill(~known, math.nan)
    assert_close(memory(spoiled, known), memory(cues, known=known))
    found = memory.recognize(spoiled, known)
    assert found.index[0] == -1
    assert torch.equal(found.index, memory.recognize(cues, known=known).index)
    assert_close(memory(cues, torch.ones_like(known)), memory(cues), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(
    ("rule", "levels", "activity"),
    [("hebb", (-1, 1), 0.5), ("projection", (0, 1), 0.5), ("covariance", (0, 1), 0.1)],
)
def test_a_known_part_outweighs_a_larger_misleading_one(rule, levels, activity):
    patterns = hop.patterns.random(3, 600, activity=activity) > 0
    memory = hop.AssociativeMemory(600, rule, neurons=hop.Binary(levels)).store(patterns)
    known = torch.arange(600) < 270
    cue = torch.where(known, patterns[0], patterns[1])
    assert memory.recognize(cue, known).index == 0


def test_the_softmax_rule_reads_by_the_known_entries():
    keys, values, cue = torch.randn(7, 6), torch.randn(7, 2), torch.randn(6)
    memory = hop.KeyValueMemory(6, rule="softmax", similarity="euclidean", beta=2)
    weights = (-(keys - cue)[:, :4].square().sum(1)).softmax(0)
    assert_close(memory.store(keys, values)(cue, torch.arange(6) < 4), weights @ values)
    labelled = hop.KeyValueMemory(6, rule="softmax").store(keys, torch.arange(7))
    cues = torch.cat([keys[:, :4], torch.full((7, 2), math.nan)], 1)
    assert labelled.predict(cues, torch.arange(6) < 4).tolist() == list(range(7))


@pytest.mark.parametrize("name", WHOLE_KEYS)
def test_the_projection_rule_refuses_part_of_a_key(name):
    with pytest.raises(ValueError, match="rule='softmax'"):
        filled(name)(example(name), torch.arange(6) < 3)


def test_a_mask_is_not_taken_for_an_external_input():
    memory, state = hop.AssociativeMemory(N).store(spins()), torch.randn(N).sign()
    weight, known, drive = memory.couplings.dense(), torch.arange(N) < 9, torch.randn(N)
    part = -0.5 * state[:9] @ weight[:9, :9] @ state[:9]
    assert_close(memory.energy(state, known), part)
    assert_close(memory.energy(state, known=known), part)
    driven = -0.5 * state @ weight @ state - drive @ state
    assert_close(memory.energy(state, drive), driven)
    assert_close(memory.energy(state, external=drive), driven)
    with pytest.raises(TypeError, match="twice"):
        memory.energy(state, drive, external=drive)


@pytest.mark.parametrize("name", WITHOUT_ENERGY)
def test_a_memory_without_an_energy_says_what_to_use(name):
    with pytest.raises(NotImplementedError, match="overlap"):
        filled(name).energy(example(name))


@pytest.mark.cpu
@pytest.mark.parametrize("bias", [None, True])
@pytest.mark.parametrize("trainable", [False, True])
@pytest.mark.parametrize("lenient", [None, False, True])
def test_one_argument_decides_whether_nan_passes(bias, trainable, lenient):
    couplings = hop.Dense(torch.eye(2) / 4, trainable=trainable)
    network = hop.HopfieldNetwork(couplings, hop.Graded(), bias=bias, lenient=lenient)
    cues = torch.tensor([[math.nan, 0], [0.5, 0]])
    if trainable if lenient is None else lenient:
        assert network(cues).isnan().any(1).tolist() == [True, False]
    else:
        with pytest.raises(ValueError, match="NaN"):
            network(cues)


def graded(**options):
    return hop.HopfieldNetwork(hop.Dense(torch.eye(2)), hop.Graded(), **options)


SETTINGS = [
    (hop.Asynchronous, (), {"tol": 0.5, "backend": "torch", "shared_order": False, "max_steps": 3}),
    (hop.Synchronous, (), {"stop_early": False, "temperature": 0.5}),
    (hop.Continuous, (), {"dt": 0.5, "method": "rk4", "tol": 0.5}),
    (graded, (), {"gradient": "implicit", "lenient": False, "bias": True}),
    (hop.Dense, ([[0, 1], [1, 0]],), {"trainable": True, "max_norm": 0.5, "self_coupling": False}),
    (hop.Hebbian, ([[1, -1]],), {"self_coupling": True, "trainable": True}),
    (hop.AssociativeMemory, (4,), {"rule": "storkey"}),
    (hop.SequenceMemory, (4,), {"cyclic": False, "dwell": 3}),
    (hop.InvariantMemory, (4, torch.eye(4)), {"strength": 0.25, "threshold": 0.5}),
    (hop.OrbitMemory, ((4, 4),), {"similarity": "dot", "beta": 0.5}),
    (hop.VectorMemory, (4,), {"beta": 0.5, "separation": "sparsemax"}),
    (hop.KeyValueMemory, (4,), {"ridge": 0.5, "max_exact": 3}),
    (hop.AttractorLayer, (4,), {"lenient": False}),
    (hop.HopfieldAttention, (8, 2), {"beta": 2, "batch_first": True, "dropout": 0.5, "kdim": 3}),
    (hop.HopfieldPooling, (8,), {"num_queries": 3, "head_dim": 2, "out_features": 5}),
    (hop.HopfieldLookup, (8, 3), {"tied": True, "steps": 2, "learn_beta": True}),
    (hop.EnergyTransformer, (8, 2, 3), {"head_dim": 3, "step_size": 0.5}),
    (hflayers.HopfieldPooling, (8,), {"quantity": 2, "update_steps_max": 3, "input_bias": False}),
]


@pytest.mark.parametrize(("kind", "arguments", "options"), SETTINGS)
def test_repr_shows_the_settings_that_differ_from_the_defaults(kind, arguments, options):
    for name, value in options.items():
        assert f"{name}={value!r}" in repr(kind(*arguments, **{name: value}))
        assert f"{name}={value!r}" not in repr(kind(*arguments))


def literals(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    return [option for part in typing.get_args(annotation) for option in literals(part)]


@pytest.mark.cpu
@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        *((kind, ()) for kind in (hop.Asynchronous, hop.Binary, hop.Graded)),
        *((kind, (4,)) for kind in (hop.AssociativeMemory, hop.SequenceMemory, hop.VectorMemory)),
        (hop.KeyValueMemory, (4,)),
        (hop.OrbitMemory, ((4, 4),)),
        (hop.HopfieldAttention, (4, 2)),
        (hop.HopfieldNetwork, (hop.Dense([[0]]),)),
        (hop.Local, ([1, 0, 1], 4)),
    ],
)
def test_an_option_is_typed_with_the_values_that_it_takes(kind, arguments):
    parameters = inspect.signature(kind.__init__).parameters.values()
    options = [parameter for parameter in parameters if isinstance(parameter.default, str)]
    assert options
    for option in options:
        with pytest.raises(ValueError, match="must be one of") as refusal:
            kind(*arguments, **{option.name: "unheard of"})
        listed = str(refusal.value).split("one of ")[1].split(";")[0].split(", ")
        assert sorted(listed) == sorted(map(repr, literals(option.annotation)))

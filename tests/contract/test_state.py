"""Building, saving, averaging and reparametrising a module."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.optim import swa_utils
from torch.testing import assert_close

import torch_hopfield as hop
from tests.contract.common import TRAINED, every_layer, every_module, every_trained
from tests.modules import CATALOGUE, MEMORIES, empty, example, fill, filled


def tensors(module):
    return dict(module.named_parameters()) | dict(module.named_buffers())


def here():
    return torch.empty(0).device


def on_meta(name, how):
    if how == "argument":
        return empty(name, device="meta")
    with torch.device("meta"):
        return empty(name)


@every_module
def test_a_state_dict_loads_into_a_new_module(name):
    module, other, inputs, file = filled(name), empty(name), example(name), io.BytesIO()
    torch.save(module.state_dict(), file)
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(other(inputs), module(inputs))


@every_module
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_copies_are_equal_and_independent(name, clone):
    module, inputs = filled(name), example(name)
    twin, expected = clone(module), module(inputs)
    assert repr(twin) == repr(module)
    for tensor in tensors(module).values():
        tensor.data.zero_()
    assert torch.equal(twin(inputs), expected)


@every_module
def test_every_entry_of_a_state_dict_is_a_tensor_of_the_module_itself(name):
    module = filled(name)
    for parameter in module.parameters():
        parameter.data += torch.randn_like(parameter)
    places = {key: value.data_ptr() for key, value in tensors(module).items()}
    assert {key: value.data_ptr() for key, value in module.state_dict().items()} == places
    assert len(set(places.values())) == len(places)


@every_module
@pytest.mark.parametrize("how", ["context", "argument"])
@pytest.mark.parametrize("route", ["assign", "to_empty", "tensor by tensor"])
def test_a_module_built_on_meta_and_then_loaded_is_the_same(name, how, route):
    source, inputs, module = filled(name), example(name), on_meta(name, how)
    assert all(tensor.is_meta for tensor in tensors(module).values())
    if route == "tensor by tensor":
        for key, value in source.state_dict(keep_vars=True).items():
            path, _, own = key.rpartition(".")
            setattr(module.get_submodule(path), own, copy.deepcopy(value))
    else:
        module = module.to_empty(device=here()) if route == "to_empty" else module
        module.load_state_dict(copy.deepcopy(source.state_dict()), assign=route == "assign")
    for _ in range(2):
        assert torch.equal(module(inputs), source(inputs))
        for trained in (module, source) if list(source.parameters()) else ():
            trained(inputs).square().sum().backward()
            torch.optim.SGD(trained.parameters(), 0.1).step()


@pytest.mark.parametrize("name", [name for name in CATALOGUE if "network" not in name])
@pytest.mark.parametrize("how", ["context", "argument"])
def test_a_module_built_on_meta_and_then_reset_is_as_new(name, how):
    module, twin, inputs = on_meta(name, how).to_empty(device=here()), empty(name), example(name)
    for each in (module, twin):
        torch.manual_seed(1)
        each.reset_parameters()
        if name in MEMORIES:
            fill(each, name)
    if name == "own_maps":  # a random map had no values to remember
        module.group.maps.copy_(twin.group.maps)
    assert torch.equal(module(inputs), twin(inputs))


@every_trained
def test_a_reset_draws_every_parameter(name):
    module = filled(name)
    for parameter in module.parameters():
        parameter.data.fill_(torch.nan)
    module.reset_parameters()
    assert {bool(parameter.isfinite().all()) for parameter in module.parameters()} == {True}


@every_module
def test_a_reset_keeps_all_but_the_parameters(name):
    module, inputs = filled(name), example(name)
    parameters, output = copy.deepcopy(list(module.parameters())), module(inputs)
    module.reset_parameters()
    for parameter, before in zip(module.parameters(), parameters, strict=True):
        parameter.data.copy_(before)
    assert torch.equal(module(inputs), output)


@every_module
def test_just_the_trained_modules_have_parameters(name):
    assert bool(list(filled(name).parameters())) == (name in TRAINED)


@every_layer
def test_a_reset_draws_what_the_constructor_draws(name):
    module = empty(name)
    torch.manual_seed(1)
    module.reset_parameters()
    torch.manual_seed(1)
    if name == "own_maps":
        fresh = hop.OrbitLookup(16, 3, group=list(module.group.maps))
    else:
        fresh = empty(name)
    assert_close(module.state_dict(), fresh.state_dict())


@every_module
def test_the_constructor_takes_a_dtype(name):
    module = filled(name, dtype=torch.float64)
    assert {x.dtype for x in tensors(module).values() if x.is_floating_point()} == {torch.float64}
    assert module(example(name).double()).dtype == torch.float64


@pytest.mark.parametrize(
    "build",
    [
        lambda **where: hop.Dense([[0, 0.1], [0.3, 0]], **where),
        lambda **where: hop.Sparse([[0, 0.5], [0.25, 0]], **where),
        lambda **where: hop.Hebbian([[1, 0.1]], [[0.3]], **where).rescaled(0.1, [1, 2]),
        lambda **where: hop.Local([0.1, 0, 0.3], 2, [[1, -1]], **where),
        lambda **where: hop.FastNeurons([[1, 0.1]], hop.potentials.Inhibition(1, 0.5), **where),
    ],
)
def test_couplings_remember_on_meta_the_data_that_they_were_given(build):
    late = hop.HopfieldNetwork(build(device="meta", dtype=torch.float64), bias=0.1)
    plain = hop.HopfieldNetwork(build(dtype=torch.float64), bias=0.1)
    assert_close(late.to_empty(device=here()).state_dict(), plain.state_dict(), atol=0, rtol=0)
    assert plain.bias[0].item() == 0.1


@every_module
@pytest.mark.parametrize("decay", [0.9, 0.999, 0.9999])
@pytest.mark.parametrize("tool", ["multi_avg_fn", "avg_fn", "state_dict"])
def test_the_running_average_of_a_module_that_stands_still_is_that_module(name, decay, tool):
    module, inputs = filled(name), example(name)
    options = {tool: getattr(swa_utils, f"get_ema_{tool}")(decay)} if tool != "state_dict" else {}
    average = swa_utils.AveragedModel(module, use_buffers=True, **options)
    for _ in range(5):
        if options:
            average.update_parameters(module)
            continue
        for own, new in zip(
            *(m.state_dict().values() for m in (average.module, module)), strict=True
        ):
            own.copy_(own * decay + new * (1 - decay))
    assert_close(average(inputs), module(inputs), atol=1e-4, rtol=1e-4)
    indices = [
        {k: x for k, x in tensors(m).items() if x.dtype == torch.long}
        for m in (average.module, module)
    ]
    assert_close(*indices)


@every_module
def test_a_mean_of_checkpoints_loads(name):
    module, other, inputs = filled(name), empty(name), example(name)
    other.load_state_dict({key: (x + x + x) / 3 for key, x in module.state_dict().items()})
    assert_close(other(inputs), module(inputs), atol=1e-4, rtol=1e-4)


REPARAMETRISE = {
    "prune": lambda owner, key: prune.l1_unstructured(owner, key, 0.5),
    "old weight_norm": lambda owner, key: nn.utils.weight_norm(owner, key, None),
    "weight_norm": lambda owner, key: parametrizations.weight_norm(owner, key, None),
}


@every_trained
@pytest.mark.parametrize("tool", REPARAMETRISE)
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_reparametrised_weights_train_and_act(name, tool):
    module, inputs = filled(name), example(name)
    plain, places = copy.deepcopy(module), []
    for path, parameter in list(module.named_parameters()):
        parameter.data += 0.01
        places.append((module.get_submodule(path.rpartition(".")[0]), path.rpartition(".")[2]))
        # Torch files a parametrisation in a dictionary, whose own methods take these two names.
        if parameter.ndim and not (tool == "weight_norm" and places[-1][1] in ("keys", "values")):
            REPARAMETRISE[tool](*places[-1])
    optimizer = torch.optim.SGD(module.parameters(), 0.01)
    for _ in range(3):
        optimizer.zero_grad()
        (module(inputs) - 0.5).square().sum().backward()
        optimizer.step()
    output = module(inputs)
    for parameter, place in zip(plain.parameters(), places, strict=True):
        parameter.data.copy_(getattr(*place))
    assert_close(output, plain(inputs))

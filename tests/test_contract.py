"""What PyTorch users expect of any module."""

import copy
import io
import pickle

import pytest
import torch
from torch.testing import assert_close

import torch_hopfield as hop
from tests.modules import LAYERS, MODULES, empty, example, filled

every_module = pytest.mark.parametrize("name", MODULES)
every_layer = pytest.mark.parametrize("name", LAYERS)


@pytest.fixture(autouse=True)
def _fresh_compiler():
    yield
    torch.compiler.reset()


def output_and_gradients(call, module, inputs):
    inputs = inputs.clone().requires_grad_()
    output = call(inputs)
    probe = torch.linspace(-1, 2, output.numel()).view_as(output).to(output.dtype)
    return output, *torch.autograd.grad(output, [inputs, *module.parameters()], probe)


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
    for tensor in (*module.parameters(), *module.buffers()):
        tensor.data.zero_()
    assert torch.equal(twin(inputs), expected)


@every_module
def test_double_precision(name):
    module, inputs = filled(name), example(name)
    expected = module(inputs).double()
    assert_close(module.double()(inputs.double()), expected, atol=1e-4, rtol=1e-4)


@every_module
def test_bfloat16_autocast(name):
    module, inputs = filled(name), example(name)
    with torch.autocast(inputs.device.type, torch.bfloat16):
        output, *gradients = output_and_gradients(module, module, inputs)
    assert_close(output.float(), module(inputs), atol=0.1, rtol=0.1)
    assert all(gradient.isfinite().all() for gradient in gradients)


@every_module
def test_inference_mode(name):
    module, inputs = filled(name), example(name)
    with torch.inference_mode():
        output = module(inputs.clone())
    assert_close(output, module(inputs))


@every_module
def test_an_empty_batch(name):
    module = filled(name)
    output, *_ = output_and_gradients(module, module, example(name, 0))
    assert output.shape == (0, *module(example(name)).shape[1:])


@every_module
def test_no_gradient_is_silently_zero(name):
    module = filled(name)
    assert all(x.any() for x in output_and_gradients(module, module, example(name)))


@every_module
def test_compile(name):
    module, inputs = filled(name), example(name)
    compiled = torch.compile(module, backend="aot_eager", fullgraph=name in LAYERS)
    assert_close(*(output_and_gradients(call, module, inputs) for call in (compiled, module)))


def test_compile_with_the_default_back_end():
    model = torch.nn.Sequential(filled("associative"), filled("attractor_layer"))
    inputs = example("associative")
    compiled = torch.compile(model, fullgraph=True)
    assert_close(*(output_and_gradients(call, model, inputs) for call in (compiled, model)))


@every_layer
def test_export(name):
    module, inputs = filled(name), example(name)
    any_batch = ({0: torch.export.Dim("batch")},)
    program = torch.export.export(module, (example(name, 7),), dynamic_shapes=any_batch)
    assert_close(program.module()(inputs), module(inputs))


@every_layer
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_per_sample_gradients(name):
    module, inputs = filled(name), example(name)
    parameters = dict(module.named_parameters())

    def loss(values, sample):
        return torch.func.functional_call(module, values, sample[None]).exp().sum()

    batched = torch.func.vmap(torch.func.grad(loss), (None, 0))(parameters, inputs)
    alone = torch.autograd.grad(loss(parameters, inputs[1]), list(parameters.values()))
    assert_close([gradient[1] for gradient in batched.values()], list(alone), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("dynamics", [hop.Asynchronous, hop.Synchronous])
def test_two_stochastic_calls_in_one_graph_draw_different_noise(dynamics):
    couplings = hop.Dense(torch.zeros(64, 64))
    network = hop.HopfieldNetwork(couplings, None, dynamics(temperature=1.0, max_steps=2))
    twice = torch.compile(lambda x: (network(x), network(x)), backend="aot_eager", fullgraph=True)
    draws = [*twice(torch.ones(64)), *twice(torch.ones(64))]
    assert len({tuple(draw.tolist()) for draw in draws}) == 4

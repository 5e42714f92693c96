"""Calling a module: in other precisions, compiled, exported, traced and transformed."""

import io

import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import torch_hopfield as hop
from tests.contract.common import (
    each_traced,
    every_layer,
    every_module,
    every_trained,
    needs_torch,
    output_and_gradients,
)
from tests.modules import CATALOGUE, CONTROL, LAYERS, MEMORIES, example, filled
from torch_hopfield._support.tracing import COMPILES_RUNS


@pytest.fixture(autouse=True)
def _fresh_compiler():
    yield
    torch.compiler.reset()


@every_module
def test_double_precision(name):
    module, inputs = filled(name), example(name)
    expected = module(inputs).double()
    assert_close(module.double()(inputs.double()), expected, atol=1e-4, rtol=1e-4)


@every_module
@pytest.mark.hardware
def test_bfloat16_autocast(name):
    module, inputs = filled(name), example(name)
    with torch.autocast(inputs.device.type, torch.bfloat16):
        output, *gradients = output_and_gradients(module, module, inputs)
    expected = module(inputs).detach()
    assert_close(output.float(), expected, atol=0.05 * float(expected.abs().max()), rtol=0)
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


@each_traced(CATALOGUE)
def test_compile(name, request):
    if name not in LAYERS and request.config.getoption("--device") == "standin":
        pytest.skip("tracing a whole run takes minutes on the stand-in device")
    module, inputs = filled(name), example(name)
    compiled = torch.compile(
        module, backend="aot_eager", fullgraph=name in LAYERS and COMPILES_RUNS
    )
    assert_close(*(output_and_gradients(call, module, inputs) for call in (compiled, module)))


@pytest.mark.hardware
@needs_torch("2.7", "a run in one graph")
@pytest.mark.slow
def test_compile_with_the_default_back_end():
    model = torch.nn.Sequential(filled("associative"), filled("attractor_layer"))
    inputs = example("associative")
    compiled = torch.compile(model, fullgraph=True)
    assert_close(*(output_and_gradients(call, model, inputs) for call in (compiled, model)))


@each_traced(LAYERS | CONTROL)
@needs_torch("2.7", "export for any batch")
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
@needs_torch("2.7", "a run in one graph")
def test_two_stochastic_calls_in_one_graph_draw_different_noise(dynamics):
    couplings = hop.Dense(torch.zeros(64, 64))
    network = hop.HopfieldNetwork(couplings, None, dynamics(temperature=1.0, max_steps=2))
    twice = torch.compile(lambda x: (network(x), network(x)), backend="aot_eager", fullgraph=True)
    draws = [*twice(torch.ones(64)), *twice(torch.ones(64))]
    assert len({tuple(draw.tolist()) for draw in draws}) == 4


@each_traced(CATALOGUE)
@pytest.mark.cpu
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("batch", [1, 3])
def test_a_trace_holds_for_other_input(name, batch):
    module, inputs = filled(name), 2 * example(name, 9)
    if name == "excitatory_inhibitory":
        module.network.dynamics.max_steps = 20
    if name == "poses":
        with pytest.raises(ValueError, match="cannot be traced"):
            torch.jit.trace(module, inputs)
        return
    traced, file = torch.jit.trace(module, torch.zeros_like(example(name, batch))), io.BytesIO()
    torch.jit.save(traced, file)
    assert_close(torch.jit.load(io.BytesIO(file.getvalue()))(inputs), module(inputs))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_trace_that_would_fix_the_visiting_order_is_refused():
    network = hop.HopfieldNetwork(hop.FastNeurons(torch.ones(1, 3), torch.cos))
    with pytest.raises(ValueError, match=r"cannot be traced"):
        torch.jit.trace(network, torch.ones(3))


@every_trained
@pytest.mark.parametrize("poison", [torch.inf, torch.nan])
def test_a_value_that_is_not_finite_passes_through_its_own_sample(name, poison):
    module, inputs = filled(name), example(name)
    expected = module(inputs)
    inputs[1].view(-1)[0] = poison
    output, _, *gradients = output_and_gradients(module, module, inputs)
    assert_close(output[::2], expected[::2])
    assert not output[1].isfinite().all()
    assert not all(gradient.isfinite().all() for gradient in gradients)
    with torch.no_grad():
        assert_close(module.eval()(inputs)[::2], expected[::2])


@pytest.mark.cpu
@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
def test_a_gradient_scaler_skips_the_step_after_an_overflow(gradient):
    layer, scaler = hop.AttractorLayer(8, gradient=gradient), torch.amp.GradScaler("cpu")
    optimizer, weight, moved = torch.optim.SGD(layer.parameters(), 0.1), layer.network.bias, []
    for first in (torch.inf, 1.0):
        inputs, before = torch.randn(4, 8), weight.clone()
        inputs[0, 0] = first
        optimizer.zero_grad()
        scaler.scale(layer(inputs).sum()).backward()
        scaler.step(optimizer)
        scaler.update()
        moved.append(not torch.equal(weight, before))
    assert moved == [False, True]


@pytest.mark.parametrize("separation", ["softmax", "sparsemax", "entmax15"])
def test_retrieve_passes_infinity_through_its_own_query(separation):
    queries, patterns = torch.randn(3, 4), torch.randn(300, 4)
    expected = hop.retrieve(queries, patterns, separation=separation)
    queries[1, 0] = torch.inf
    found = hop.retrieve(queries, patterns, separation=separation)
    assert_close(found[::2], expected[::2])
    assert found[1].isnan().all()


@pytest.mark.parametrize("name", MEMORIES)
def test_a_memory_refuses_a_cue_that_is_not_finite(name):
    with pytest.raises(ValueError, match="NaN or infinity"):
        filled(name)((example(name) / 0).requires_grad_())


def precision_settings():
    torch_2_9 = getattr(torch.backends.cuda.matmul, "fp32_precision", None)
    return torch_2_9, torch.backends.cudnn.allow_tf32, torch.get_float32_matmul_precision()


@pytest.mark.parametrize("precision", ["highest", "high"])
def test_a_run_leaves_the_precision_settings_as_they_were(precision):
    lattice = hop.Local(torch.randn(3, 3) / 9, (8, 8), trainable=True)
    torch.set_float32_matmul_precision(precision)
    try:
        before = precision_settings()
        hop.HopfieldNetwork(lattice, hop.Graded())(torch.randn(2, 64)).sum().backward()
        assert precision_settings() == before
        with torch.backends.cudnn.flags(enabled=False):
            assert not torch.backends.cudnn.enabled
    finally:
        torch.set_float32_matmul_precision("highest")


class CoarseProducts(TorchDispatchMode):
    """Rounds the factors of matrix products as hardware with bfloat16 does when it is allowed."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.__name__.startswith(("mm", "addmm", "bmm", "baddbmm")) and self.allowed():
            args = (*args[:-2], *(x.bfloat16().to(x.dtype) for x in args[-2:]))
        return function(*args, **(kwargs or {}))

    def allowed(self):
        return torch.get_float32_matmul_precision() != "highest"


@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
def test_a_lower_matmul_precision_does_not_keep_runs_from_converging(gradient):
    layer, inputs = hop.AttractorLayer(64, gradient=gradient), torch.randn(4, 64)
    expected = layer(inputs)
    torch.set_float32_matmul_precision("medium")
    try:
        with CoarseProducts():
            assert not torch.allclose(inputs @ torch.eye(64), inputs)
            result = layer.run(inputs)
            result.state.sum().backward()
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert result.converged.all()
    assert_close(result.state, expected)


def attention(rule, length):
    def call(rows):
        state = torch.ones(2, 4, 4) if length == 1 else None
        return hop.hebbian_attention(*(rows[..., :length, :] / 2).unbind(), rule=rule, state=state)[
            0
        ]

    return call


def stepping(dynamics):
    network = hop.HopfieldNetwork(hop.Dense(torch.randn(4, 4)), hop.Graded(), dynamics)
    return lambda rows: network(rows[0, 0].tanh())


PRECISE = {
    "delta": lambda: attention("delta", 70),
    "projection": lambda: attention("projection", 70),
    "decoding": lambda: attention("delta", 1),
    "rk4": lambda: stepping(hop.Continuous(method="rk4", max_steps=3, tol=0)),
    "sweeps": lambda: stepping(hop.Asynchronous("sequential", max_steps=2)),
}


@pytest.mark.cpu
@pytest.mark.parametrize("name", PRECISE)
def test_a_lower_matmul_precision_reaches_neither_pass(name):
    call, rows, nothing = PRECISE[name](), torch.randn(3, 2, 70, 4), torch.nn.Identity()
    expected, graphs = output_and_gradients(call, nothing, rows), []
    torch.set_float32_matmul_precision("medium")
    try:
        with CoarseProducts():
            found = output_and_gradients(call, nothing, rows)
        if COMPILES_RUNS:
            torch.compile(call, backend=lambda graph, _: graphs.append(graph) or graph)(rows)
            assert "torch.ops.torch_hopfield" in graphs[0].code
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    assert_close(found, expected, atol=1e-4, rtol=1e-5)

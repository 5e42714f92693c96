"""Runs under `torch.compile(fullgraph=True)`, against the same runs without it."""

import gc
from functools import partial

import pytest
import torch
from torch import nn
from torch._dynamo.backends.common import aot_autograd
from torch._dynamo.testing import CompileCounter
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

import torch_hopfield as hop
from tests.contract.common import needs_torch
from torch_hopfield.compile import operator
from torch_hopfield.couplings import Scaled

N, B = 6, 3
pytestmark = [needs_torch("2.7", "a run in one graph"), pytest.mark.slow]


@pytest.fixture(autouse=True)
def _new_compiler():
    torch.compiler.reset()


def compiled(function, **options):
    return torch.compile(function, **{"backend": "aot_eager", "fullgraph": True} | options)


def dense(**options):
    return hop.Dense(torch.randn(N, N) / 8, trainable=True, **options)


def everything():
    parts = hop.Hebbian(torch.randn(2, N) / 3, trainable=True) + dense().delayed(2)
    parts = parts + nn.Parameter(torch.tensor(0.1)) * hop.Transformation.shift(N, 1).filtered(2)
    inhibition = hop.FastNeurons(torch.ones(1, N), hop.potentials.Inhibition(0.1), trainable=True)
    return parts + hop.Local([0.1, 0, 0.1], N, trainable=True) + inhibition


def layered():
    links = [nn.Conv1d(1, 1, 2, bias=False), nn.Linear(2, 1, bias=False)]
    return hop.Layered([(1, 3), (1, 2), 1], links).rescaled(0.5, 1.0)


def number(value):
    return nn.Parameter(torch.tensor(value))


def network(couplings, neurons=None, dynamics=None, **options):
    return hop.HopfieldNetwork(couplings, neurons, dynamics, bias=True, **options)


def mixed():
    return hop.Mixed([([0, 5], hop.Binary((0, 1))), ([1, 2, 3, 4], hop.Graded("sigmoid"))])


SETTLING = {
    "continuous": lambda: network(dense(), hop.Graded()),
    "rk4": lambda: network(dense(), hop.Graded("relu"), hop.Continuous(method="rk4", dt=0.5)),
    "implicit": lambda: network(dense(), hop.Graded(gain=number(0.8)), gradient="implicit"),
    "blocks": lambda: network(layered(), hop.Graded(), hop.Blocks()),
    "settling spins": lambda: network(dense(symmetric=True, self_coupling=False)),
}
DRIVEN = {
    "rate": lambda: network(dense(), hop.Graded(), hop.Continuous(form="rate")),
    "everything": lambda: network(everything(), hop.Graded(), hop.Continuous(dt=0.5)),
    "stepwise": lambda: network(dense(), None, hop.Synchronous(temperature=number(0.5))),
    "sweeps": lambda: network(dense(), hop.Quantized([0, 1, 2]), hop.Asynchronous(temperature=1)),
    "mixed": lambda: network(dense(), mixed(), hop.Synchronous()),
}


def assert_alike(function, module, *leaves, **options):
    found = []
    for call in (compiled(function, **options), function):
        torch.manual_seed(1)
        first, *rest = call(*leaves)
        sources = [x for x in (*leaves, *module.parameters()) if x.requires_grad]
        found.append((first, rest, torch.autograd.grad(first.sin().sum(), sources)))
    assert_close(*found)


@pytest.mark.parametrize("name", SETTLING)
def test_a_run_stops_early_in_a_graph(name):
    module = SETTLING[name]()

    def settle(external):
        result = module.run(torch.zeros_like(external), external=external)
        return result.state, result.steps, result.converged

    external = torch.randn(2, B, N, requires_grad=True)
    assert_alike(settle, module, external)
    assert settle(external)[2].all()


@pytest.mark.cpu
@pytest.mark.parametrize("name", DRIVEN)
def test_a_padded_sequence_goes_on_from_a_carry_in_a_graph(name):
    module = DRIVEN[name]()

    def in_two_parts(state, inputs, lengths, clamp):
        first = module.run(state, inputs=inputs, lengths=lengths, record=True, clamp=clamp)
        second = module.run(first.state, inputs=inputs, carry=first.carry.reset(lengths == 0))
        return torch.cat([first.trajectory, second.state[None]]), first.steps

    state, inputs = torch.rand(B, N, requires_grad=True), torch.randn(4, B, N, requires_grad=True)
    assert_alike(in_two_parts, module, state, inputs, torch.tensor([4, 0, 2]), torch.arange(N) == 1)


@pytest.mark.hardware
def test_the_default_back_end_trains_a_layer_that_stops_early():
    layer = hop.AttractorLayer(N)
    inputs = torch.randn(B, N, requires_grad=True)
    assert_alike(lambda x: (layer(layer(x) * 2),), layer, inputs, backend="inductor")


def test_other_temperatures_lengths_and_carries_need_no_other_graphs():
    module, counter, carry = network(dense(symmetric=True)), CompileCounter(), None
    run = compiled(lambda x, carry: module.run(x[0], inputs=x, carry=carry).carry, backend=counter)
    for count in range(2, 14):
        module.dynamics.temperature = count / 10
        carry = run(torch.randn(count, B, N), carry).detach()
    assert counter.frame_count <= 2 and carry.steps == sum(range(2, 14))


def test_a_new_temperature_is_used_by_the_same_graph():
    dynamics, counter = hop.Asynchronous(temperature=0.1, max_steps=5), CompileCounter()
    run = compiled(network(hop.Hebbian(torch.ones(1, 200)), None, dynamics), backend=counter)
    for dynamics.temperature in (0.1, 0.2, 9.0, 0.15, 8.0):
        assert (run(torch.ones(200)).mean() > 0.9) == (dynamics.temperature < 1)
    assert counter.frame_count == 1


def test_a_second_backward_pass_works_and_no_graph_is_left_behind():
    layer, inputs = hop.AttractorLayer(N), torch.randn(B, N, requires_grad=True)
    run = compiled(layer)
    loss = run(inputs).square().sum()
    assert_close(*(torch.autograd.grad(loss, inputs, retain_graph=True) for _ in range(2)))
    unused = run(inputs)
    assert len(operator._graphs) == 1
    del unused
    gc.collect()
    assert not operator._graphs


@pytest.mark.parametrize("temperature", [lambda: 0.7, lambda: number(0.7)])
def test_contrastive_divergence_on_layers(temperature):
    dynamics = hop.Blocks(temperature=temperature(), max_steps=2)
    machine = network(hop.Layered([4, 2]), hop.Binary((0, 1)), dynamics)

    def loss(data):
        return (hop.contrastive_divergence(machine, data, hidden=torch.arange(N) >= 4),)

    # Without compiling, the CPU draws no noise for a layer that is clamped.
    data = torch.rand(1, N).round().expand(40_000, N)
    found = (torch.autograd.grad(f(data), [*machine.parameters()]) for f in (compiled(loss), loss))
    assert_close(*found, atol=0.03, rtol=0)


class Own(hop.Neurons):
    def forward(self, field):
        return field.tanh()


@pytest.mark.cpu
@pytest.mark.parametrize(
    "build",
    [
        lambda: hop.AttractorLayer(N),
        lambda: network(
            dense() + hop.Hebbian(torch.randn(2, N)), Own(), hop.Synchronous(max_steps=2)
        ),
        lambda: hop.OrbitLookup(N, 2, group=[torch.arange(N), torch.arange(N).flip(0)]),
    ],
)
def test_the_backward_pass_keeps_single_precision_under_autocast(build):
    module, inputs = build(), torch.randn(B, N, requires_grad=True)
    backend = aot_autograd(fw_compiler=lambda graph, _: graph)
    with torch.autocast("cpu", torch.bfloat16):
        output = compiled(module, backend=backend)(inputs)
    leaves, probe = [inputs, *module.parameters()], torch.randn_like(output)
    assert_close(*(torch.autograd.grad(x, leaves, probe) for x in (output, module(inputs))))


class Ring(hop.Couplings):
    def __init__(self):
        super().__init__(N)
        self.strength = number(0.4)

    def field(self, state):
        return self.strength * state.roll(1, -1)


@pytest.mark.parametrize("driven", [False, True])
def test_a_users_own_couplings_compile_whole(driven):
    own = network(Ring(), hop.Graded(), hop.Continuous(dt=0.5, max_steps=None if driven else 8))
    start, inputs = torch.randn(B, N), torch.randn(4, B, N) if driven else None
    found = []
    for call in (compiled(own), own):
        state = call(start, inputs=inputs)
        found.append((state, torch.autograd.grad(state.sum(), list(own.parameters()))))
    assert_close(*found)


def three_layers(own):
    def layer():
        if not own:
            return hop.AttractorLayer(16)
        couplings = hop.Dense(torch.randn(16, 16) / 16, trainable=True, symmetric=True)
        return hop.AttractorLayer(16, couplings=couplings, dynamics=hop.Synchronous())

    return nn.Sequential(*(part for _ in range(3) for part in (nn.Linear(16, 16), layer())))


@pytest.mark.cpu
@pytest.mark.parametrize("own", [False, True])
def test_inductor_may_reuse_the_memory_of_a_run_s_inputs(own):
    model, inputs = three_layers(own), torch.randn(16, 16, requires_grad=True)
    with torch._functorch.config.patch(activation_memory_budget=0.9):
        assert_alike(lambda x: (model(x),), model, inputs, backend="inductor")


@pytest.mark.cpu
def test_selective_checkpointing_under_inductor():
    model, inputs = three_layers(True), torch.randn(16, 16, requires_grad=True)
    saved = [torch.ops.torch_hopfield.run.default]
    context = partial(create_selective_checkpoint_contexts, saved)

    def checkpointed(x):
        if not torch.compiler.is_compiling():
            return (model(x),)
        return (checkpoint(model, x, use_reentrant=False, context_fn=context),)

    assert_alike(checkpointed, model, inputs, backend="inductor")


@pytest.mark.cpu
def test_compiling_is_not_taken_for_exporting():
    module = network(dense(), None, hop.Synchronous())
    inputs = torch.randn(5, B, N, requires_grad=True)
    assert_alike(lambda x: (module(x[0].detach().sign(), inputs=x),), module, inputs)


BUILT_IN_FORWARD = {
    "hebbian": lambda x: hop.Hebbian(x[:, None, :3]),
    "dense": lambda x: hop.Dense(x[0] / 4, self_coupling=False, max_norm=0.9),
    "symmetric": lambda x: hop.Dense((x[0] + x[0].T) / 8, self_coupling=False),
    "kernel": lambda x: hop.Local(x[0, 0, :3], N),
    "sum": lambda x: (
        Scaled(hop.Transformation.shift(N, 1), x[0, 0, 0]) + 0.5 * hop.Hebbian(x[0], x[1])
    ),
    "local": lambda x: hop.Local(x[0, 0, :3], N).rescaled(0.5, x[1, 0].exp()).delayed(1),
    "fast": lambda x: hop.FastNeurons(x[0] / 4, hop.potentials.LogSumExp()),
}


@pytest.mark.cpu
@pytest.mark.parametrize("name", BUILT_IN_FORWARD)
@pytest.mark.parametrize(
    "parts",
    [
        lambda: (hop.Graded(), hop.Synchronous(max_steps=1)),
        lambda: (hop.Graded("sigmoid", gain=2), hop.Continuous(max_steps=5)),
        lambda: (hop.Binary(), hop.Asynchronous("sequential", temperature=0.5, max_steps=2)),
    ],
)
def test_a_network_may_be_built_in_forward(name, parts):
    def forward(x):
        return (hop.HopfieldNetwork(BUILT_IN_FORWARD[name](x), *parts())(x.sigmoid()),)

    assert_alike(forward, nn.Identity(), torch.randn(2, N, N, requires_grad=True))


@pytest.mark.parametrize("lagging", [lambda w: w.delayed(1), lambda w: w.filtered(2)])
@pytest.mark.parametrize(
    "dynamics", [hop.Synchronous(max_steps=3, stop_early=False), hop.Continuous(max_steps=3, tol=0)]
)
def test_a_short_run_with_a_past_compiles_whole(lagging, dynamics):
    module = network(lagging(dense()), hop.Graded(), dynamics)
    assert_alike(lambda x: (module(x),), module, torch.rand(B, N, requires_grad=True))


@pytest.mark.cpu
@pytest.mark.parametrize("form", [lambda t: t, lambda t: [t, t]])
def test_any_number_of_temperatures_share_their_graphs(form):
    magnet = hop.HopfieldNetwork(
        hop.Hebbian(torch.ones(1, 400)), None, hop.Synchronous(max_steps=9)
    )
    run = compiled(lambda x, temperature: magnet.run(x, temperature=temperature).state)
    for temperature in [0.1 + k / 100 + 8 * (k % 2) for k in range(12)]:
        assert (run(torch.ones(2, 400), form(temperature)).mean() > 0.9) == (temperature < 1)


@pytest.mark.cpu
def test_a_blank_start_warns_in_a_graph_too():
    module = network(hop.Dense(torch.zeros(N, N), trainable=True), hop.Graded())
    with pytest.warns(hop.HopfieldWarning, match="started blank"):
        compiled(module)(torch.zeros(N), inputs=torch.ones(2, N))


@needs_torch("2.7", "a run in one graph")
@pytest.mark.parametrize("fullgraph", [False, True])
def test_a_carry_is_read_within_a_graph_and_after_a_break(fullgraph):
    couplings = hop.Dense(torch.randn(5, 5)) + 0.5 * hop.Transformation.shift(5, 1)
    network = hop.HopfieldNetwork(couplings, hop.Graded("relu"), hop.Continuous(dt=0.2))

    def in_two_parts(inputs):
        callback = None if fullgraph else lambda state: None
        first = network.run(torch.zeros(5), inputs=inputs[:3], callback=callback)
        return network.run(first.state, inputs=inputs[3:], carry=first.carry).state

    inputs = torch.randn(6, 5)
    compiled = torch.compile(in_two_parts, backend="aot_eager", fullgraph=fullgraph)
    assert_close(compiled(inputs), network(torch.zeros(5), inputs=inputs))

"""A later call reuses what follows from its structure, and nothing else."""

import copy
import gc
import weakref

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_hopfield as hop
from tests.calls import count_calls
from torch_hopfield.planning import cache
from torch_hopfield.run.system import System

N = 6


def build(dynamics):
    neurons = hop.Binary() if isinstance(dynamics, hop.Asynchronous) else hop.Graded()
    couplings = hop.Dense(torch.randn(N, N)) + 0.5 * hop.Hebbian(hop.patterns.random(2, N))
    return hop.HopfieldNetwork(couplings, neurons, dynamics, bias=torch.randn(N))


def setting(path, value):
    owner, _, name = path.rpartition(".")
    return lambda network: setattr(network.get_submodule(owner), name, value)


CHANGES = {
    "data": lambda network: network.couplings.parts[0].weight.data.neg_(),
    "patterns": lambda network: network.couplings.parts[1].couplings.patterns.data[0].fill_(3),
    "bias": lambda network: network.bias.data.add_(2),
    "no bias": setting("bias", None),
    "factor": setting("couplings.parts.1.factor", -9.0),
    "couplings": lambda network: setattr(network, "couplings", hop.Dense(torch.eye(N)).delayed(1)),
    "neurons": lambda network: setattr(network, "neurons", hop.Graded("sigmoid")),
    "steps": setting("dynamics.max_steps", 1),
    "dynamics": lambda network: setattr(network, "dynamics", hop.Synchronous(max_steps=2)),
    "step": setting("dynamics.step", lambda system, state, temperature: -state),
    "training": lambda network: setattr(network, "bias", nn.Parameter(network.bias + 1)),
    "precision": lambda network: network.double().bias.add_(1),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("dynamics", [hop.Asynchronous, hop.Synchronous, hop.Continuous])
def test_a_call_after_any_change_equals_a_first_call(dynamics, change):
    network, cues = build(dynamics(max_steps=5)), torch.randn(8, N).tanh()

    def run(network):
        result = network.run(cues, generator=torch.Generator().manual_seed(0))
        return tuple(result[:4]), result.state.requires_grad

    before = [run(network) for _ in range(3)]
    assert_close(before[0], before[2], atol=1e-5, rtol=0)
    CHANGES[change](network)
    after = run(network)
    cache._templates.clear()
    assert_close(after, run(copy.deepcopy(network)), atol=1e-5, rtol=0)
    assert not torch.equal(after[0][0], before[0][0][0])


def test_networks_of_one_structure_do_not_share_their_neurons():
    first, second = (hop.HopfieldNetwork(hop.Dense([[0.0]]), hop.Graded(), bias=1) for _ in "ab")
    first.dynamics = second.dynamics = hop.Asynchronous(backend="torch")
    first(torch.zeros(1))
    first.neurons.gain = 5.0
    assert_close(second(torch.zeros(1)), torch.ones(1).tanh())


@pytest.mark.cpu
def test_a_later_call_still_refuses_bad_values_and_keeps_no_tensor():
    network = build(hop.Asynchronous())
    for _ in range(2):
        network(torch.ones(N), external=torch.ones(N))
    with pytest.raises(ValueError, match="state holds NaN"):
        network(torch.full((N,), torch.nan), external=torch.ones(N))
    with pytest.raises(ValueError, match="external holds NaN"):
        network(torch.ones(N), external=torch.full((N,), torch.inf))
    kept = [weakref.ref(x) for x in (*network.modules(), *network.buffers())]
    del network
    gc.collect()
    assert all(each() is None for each in kept)


@pytest.mark.cpu
@pytest.mark.usefixtures("kernels_at_once")
def test_small_calls_stay_within_their_count_of_function_calls():
    memory, cue = hop.AssociativeMemory(100).store(hop.patterns.random(5, 100)), torch.ones(100)
    assert count_calls(lambda: memory(cue)) <= 200
    network, inputs = build(hop.Synchronous()), torch.ones(1, 8, N)
    network.couplings = network.couplings.parts[0]
    assert count_calls(lambda: network.run(inputs[0], inputs=inputs)) <= 250


@pytest.mark.parametrize("gradient", ["unrolled", "implicit", "stepwise", "straight-through"])
@pytest.mark.parametrize("dynamics", [hop.Asynchronous, hop.Synchronous, hop.Blocks])
def test_built_in_dynamics_need_no_system(dynamics, gradient, monkeypatch):
    monkeypatch.setattr(System, "_bind", None)
    neurons = hop.Graded() if gradient in ("unrolled", "implicit") else hop.Binary()
    couplings = hop.Dense([[0, 0.1], [0.1, 0]], trainable=True)
    network = hop.HopfieldNetwork(couplings, neurons, dynamics(), bias=1, gradient=gradient)
    assert network(torch.ones(2)).requires_grad


@pytest.mark.cpu
def test_a_large_batch_of_networks_does_not_count_as_a_short_run(monkeypatch):
    monkeypatch.setattr("torch_hopfield.engines.compiling._in_use", set())
    patterns = hop.patterns.random(1000, 200)
    assert hop.HopfieldNetwork(hop.Hebbian(patterns[:, None])).run(patterns).engine.name == "visits"

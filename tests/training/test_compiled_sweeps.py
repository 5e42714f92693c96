"""The stepwise gradient of the compiled sweeps, against autograd through the portable ones."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_hopfield as hop

N, B, STEPS = 7, 5, 3
pytestmark = pytest.mark.usefixtures("kernels_at_once")


def leaf(*shape):
    return nn.Parameter(torch.randn(shape) / 2)


def dense():
    return hop.Dense(leaf(N, N))


def everything():
    shift = leaf() * hop.Transformation.shift(N, 1)
    return dense() + hop.Hebbian(leaf(2, N), leaf(2, 2), symmetric=False) + shift


def mixed():
    return hop.Mixed([([0, 3], hop.Binary((0, 1))), ([1, 2, 4, 5, 6], hop.Graded(gain=0.5))])


# For each: the couplings, the neurons, the settings of the dynamics, and those of the call.
CASES = {
    "defaults": lambda: (dense(), None, {}, {}),
    "a sum": lambda: (everything(), None, {"temperature": 0.7}, {"external": leaf(B, N)}),
    "levels": lambda: (dense(), hop.Quantized([-1, 0, 2]), {"temperature": [1, 0.5, 0]}, {}),
    "mixed": lambda: (dense(), mixed(), {}, {"clamp": torch.rand(B, N) < 0.3}),
    "repeats": lambda: (everything(), None, {"order": "poisson", "shared_order": False}, {}),
    "listed": lambda: (hop.Local(leaf(3), N), None, {"order": [2, 1, 2, 6]}, {"record": True}),
    "trained heat": lambda: (dense(), None, {"temperature": nn.Parameter(torch.tensor(0.8))}, {}),
    "own heat": lambda: (dense(), None, {}, {"temperature": [0, 0.5, 1, 1, 2]}),
    "padded": lambda: (
        dense(),
        None,
        {},
        {"inputs": leaf(STEPS, B, N), "lengths": [3, 0, 1, 2, 3]},
    ),
    "delayed": lambda: (dense() + dense().delayed(1), None, {}, {"inputs": leaf(STEPS, 1, N)}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_kernel_has_the_values_and_two_derivatives_of_the_portable_engine(name):
    couplings, neurons, settings, call = CASES[name]()
    cue, probes, found = leaf(B, N), torch.randn(2, B, N), {}
    for backend in ("auto", "torch"):
        dynamics = hop.Asynchronous(max_steps=STEPS, backend=backend, **settings)
        network = hop.HopfieldNetwork(couplings, neurons, dynamics, bias=True, gradient="stepwise")
        result = network.run(cue, generator=torch.Generator().manual_seed(0), **call)
        output = result.trajectory.sum(0) if "record" in call else result.state
        leaves = [
            cue,
            *network.parameters(),
            *(x for x in call.values() if type(x) is nn.Parameter),
        ]
        plain = torch.autograd.grad(output, leaves, probes[0], retain_graph=True)
        first = torch.autograd.grad(output, leaves, probes[0], create_graph=True)
        second = torch.autograd.grad(first[1].square().sum(), leaves, retain_graph=True)
        batched = torch.autograd.grad(output, leaves, probes, is_grads_batched=True)
        found[result.engine.variant] = tuple(result[:4]), plain, first, second, batched
    assert_close(found["stepwise"], found["sweeps"], atol=1e-4, rtol=1e-3)


def test_nonsymmetric_binary_networks_train_in_the_kernel_by_default():
    network = hop.HopfieldNetwork(hop.Dense(torch.randn(32, 32) / 6, trainable=True))
    assert network.run(hop.patterns.random(4, 32)).engine.name == "stepwise"

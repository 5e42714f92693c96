"""Padded sequences, and carries that are indexed, reset, cut or lost."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_map

import torch_hopfield as hop
from tests.contract.common import needs_torch

N, STEPS, LENGTHS = 6, 5, [5, 0, 2, 1, 4, 3, 5]


class Momentum(hop.Dynamics):
    def start(self, system, state):
        return {"velocity": torch.ones_like(state) / 10}

    def step(self, system, state, temperature):
        system.carried["velocity"] = (
            system.carried["velocity"] + system.respond(state) - state
        ) / 2
        return state + system.carried["velocity"]


class Wrapped(hop.Continuous):
    def step(self, system, state, temperature):
        return super().step(system, state, temperature)


def dense():
    across = (torch.arange(N)[:, None] + torch.arange(N)) % 2
    return hop.Dense(torch.randn(N, N) * across / 2, trainable=True)


def lagging():
    return dense() + dense().delayed(2) - dense().filtered(2)


PARTS = {
    "potential": lambda: (dense(), hop.Graded("relu"), hop.Continuous(dt=0.5)),
    "rate": lambda: (dense(), hop.Graded(), hop.Continuous(form="rate", dt=0.5)),
    "rk4": lambda: (dense(), hop.Graded(), hop.Continuous(method="rk4")),
    "binary": lambda: (dense(), hop.Binary(), hop.Synchronous()),
    "sweeps": lambda: (dense(), hop.Binary(), hop.Asynchronous("sequential")),
    "lanes": lambda: (hop.Hebbian(torch.randn(2, N)), hop.Binary(), hop.Asynchronous("sequential")),
    "blocks": lambda: (dense(), hop.Graded(), hop.Blocks()),
    "past": lambda: (lagging(), hop.Graded(), hop.Continuous(dt=0.5)),
    "own": lambda: (dense(), hop.Graded(), Momentum()),
    "wrapped": lambda: (dense(), hop.Graded("relu"), Wrapped(dt=0.5)),
}
every_network = pytest.mark.parametrize("name", PARTS)


@every_network
@pytest.mark.parametrize("mode", ["training", "straight-through", "kernels"])
def test_a_padded_sample_equals_its_own_run(name, mode, request):
    network = hop.HopfieldNetwork(*PARTS[name](), bias=0.1)
    if mode == "kernels":
        request.getfixturevalue("kernels_at_once")
        network.requires_grad_(False)
    elif mode == "straight-through" and network.neurons.discrete:
        network.gradient = mode
    state = torch.rand(len(LENGTHS), N)
    inputs = torch.randn(STEPS, len(LENGTHS), N, requires_grad=mode != "kernels")
    counted = torch.arange(STEPS)[:, None] < torch.tensor(LENGTHS)
    padded = inputs.where(counted[..., None], torch.nan)
    result = network.run(state, inputs=padded, lengths=LENGTHS, record=True)
    assert result.steps.tolist() == LENGTHS and len(result.trajectory) == STEPS + 1
    later, alone = torch.randn(3, 1, N), []
    continued = network.run(result.state, inputs=later, carry=result.carry).state
    for row, length in enumerate(LENGTHS):
        own = torch.cat([inputs[:length, row], later[:, 0]])
        path = network.run(state[row], inputs=own, record=True).trajectory
        assert_close(result.trajectory[:, row], path[torch.arange(STEPS + 1).clamp(max=length)])
        assert_close(continued[row], path[-1])
        first = network.run(state[row], inputs=own[:length]) if length else None
        alone.append(first.state if length else state[row])
        assert not length or result.converged[row] == first.converged
    if mode != "kernels":
        leaves, probe = [inputs, *network.parameters()], torch.randn_like(state)
        found = (torch.autograd.grad(x, leaves, probe) for x in (result.state, torch.stack(alone)))
        assert_close(*found)


def test_a_sample_that_would_explode_in_its_padding_does_no_harm():
    couplings = hop.Dense([[1e10]], trainable=True)
    network = hop.HopfieldNetwork(couplings, hop.Graded("relu"), hop.Synchronous())
    final = network([[1.0], [0.0]], inputs=torch.zeros(9, 1), lengths=[1, 9])
    final.sum().backward()
    assert final.tolist() == [[1e10], [0]] and couplings.weight.grad == 1


def test_lengths_broadcast_to_the_batch_of_a_memory():
    memory = hop.AssociativeMemory((2, 2)).store(torch.ones(2, 2))
    inputs = torch.tensor([-5.0, 5, torch.nan])[:, None, None]
    result = memory.network.run(torch.ones(3, 2, 4), inputs=inputs, lengths=[1, 2])
    assert result.state[..., 0].tolist() == [[-1, 1]] * 3
    assert memory.run(torch.ones(2, 2), inputs=inputs, lengths=1).state.sum() == -4


@every_network
@pytest.mark.parametrize("rows", [[2, 0, 0], slice(1, None), 1, (..., 0), "mask"], ids=str)
def test_a_carry_is_indexed_as_its_state_is(name, rows):
    network, inputs = hop.HopfieldNetwork(*PARTS[name]()), torch.randn(6, N)
    rows = torch.tensor([[True, False], [False, False], [True, True]]) if rows == "mask" else rows
    first = network.run(torch.rand(3, 2, N), inputs=inputs[:3])
    state = first.state[(*rows, slice(None)) if isinstance(rows, tuple) else rows]
    found = network.run(state, inputs=inputs[3:], carry=first.carry[rows]).state
    whole = network.run(first.state, inputs=inputs[3:], carry=first.carry).state
    assert_close(found, whole[(*rows, slice(None)) if isinstance(rows, tuple) else rows])


@every_network
def test_a_sample_that_is_reset_starts_anew(name):
    network, inputs = hop.HopfieldNetwork(*PARTS[name]()), torch.randn(6, 3, N) - 1
    first, mask = network.run(torch.rand(3, N), inputs=inputs[:3]), torch.tensor([1, 0, 0]) > 0
    going_on, anew, found = (
        network.run(first.state, inputs=inputs[3:], carry=carry).state
        for carry in (first.carry, None, first.carry.reset(mask)[[0, 1, 2]].detach())
    )
    assert_close(found, anew.where(mask[:, None], going_on))


@pytest.mark.parametrize("dynamics", [hop.Continuous, Wrapped])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_state_has_a_gradient_beside_a_carry_and_it_counts_once(dynamics, dtype):
    network = hop.HopfieldNetwork(hop.Dense([[0.0]]), hop.Graded("relu"), dynamics(dt=0.5))
    start, inputs = torch.ones(1, dtype=dtype, requires_grad=True), torch.ones(2, 1)
    first = network.run(start, inputs=inputs)
    state = first.state.detach().requires_grad_()
    cut = network.run(state, inputs=inputs, carry=first.carry.detach()).state
    assert torch.autograd.grad(cut, state)[0] == 0.25
    whole = network.run(first.state, inputs=inputs, carry=first.carry).state
    assert torch.autograd.grad(whole, start)[0] == 0.25**2


@needs_torch("2.7", "a map over a subclass of a named tuple")
def test_a_rebuilt_result_does_not_silently_start_anew():
    network = hop.HopfieldNetwork(*PARTS["potential"]())
    first = network.run(torch.rand(N), inputs=torch.randn(2, N), record=True)
    rebuilt = tree_map(torch.Tensor.detach, first)
    with pytest.raises(ValueError, match="lost its carry"):
        network.run(rebuilt.state, carry=rebuilt.carry)
    with pytest.raises(ValueError, match="lost its carry"):
        rebuilt.carry.detach()
    assert first._replace(state=rebuilt.state).carry is first.carry


def driven(**arguments):
    network = hop.HopfieldNetwork(hop.Dense(torch.zeros(N, N)), hop.Graded())
    return network.run(torch.zeros(2, N), **{"inputs": torch.zeros(STEPS, N)} | arguments)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: driven(lengths=[1, -1]), ValueError, "between 0 and the 5 steps"),
        (lambda: driven(lengths=6), ValueError, "between 0 and the 5 steps"),
        (lambda: driven(lengths=[1, 2, 3]), ValueError, "lengths"),
        (lambda: driven(lengths=[1.0, 2.0]), TypeError, "integers"),
        (lambda: driven(lengths=1, inputs=None), ValueError, "pass inputs"),
        (lambda: driven().carry[[0, 2]], ValueError, "do not fit"),
        (lambda: driven().carry[0, 0], ValueError, "do not fit"),
        (lambda: driven().carry.reset([True, False, True]), ValueError, "mask"),
        (lambda: driven().carry.reset([0.5, 1.0]), TypeError, "boolean"),
    ],
)
def test_bad_input_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call()

"""The written-out backward pass of graded runs, against autograd through a plain loop."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_hopfield as hop

N, B, STEPS = 5, 4, 6
ACTIVATIONS = {
    "tanh": torch.tanh,
    "sigmoid": torch.sigmoid,
    "relu": torch.relu,
    "hardtanh": nn.functional.hardtanh,
}


def leaf(*shape, scale=1.0):
    return nn.Parameter(scale * torch.randn(shape, dtype=torch.float64))


def dynamics_of(form, **options):
    if form == "synchronous":
        return hop.Synchronous(**options)
    return hop.Continuous(form=form, tau=1.5, dt=0.9, **options)


def plain_loop(form, neurons, weight, state, drives, clamp):
    def g(x):
        return ACTIVATIONS[neurons.activation](neurons.gain * x)

    states, potential = [state], neurons.inverse(state)
    for drive in drives:
        field = states[-1] @ weight.T + drive
        potential = potential + 0.9 * (field - potential / 1.5)
        new = {
            "synchronous": g(field),
            "rate": states[-1] + 0.6 * (g(1.5 * field) - states[-1]),
            "potential": g(potential),
        }[form]
        states.append(torch.where(clamp, state, new))
    return torch.stack(states)


def gradients(output, leaves):
    probe = torch.linspace(-1, 2, output.numel()).view_as(output).to(output)
    loss = (output * probe).sin().sum()
    plain = torch.autograd.grad(loss, leaves, retain_graph=True)
    first = torch.autograd.grad(loss, leaves, create_graph=True)
    return output, plain, first, torch.autograd.grad(sum(x.square().sum() for x in first), leaves)


@pytest.mark.parametrize("form", ["synchronous", "rate", "potential"])
@pytest.mark.parametrize("activation", ACTIVATIONS)
@pytest.mark.parametrize("variant", ["plain", "clamped", "recorded", "trained gain", "watched"])
def test_a_driven_run_has_the_derivatives_of_a_plain_loop(form, activation, variant):
    weight, bias, inputs = leaf(N, N, scale=0.4), leaf(N), leaf(STEPS, B, N)
    state = (0.1 + 0.8 * torch.rand(B, N, dtype=torch.float64)).requires_grad_()
    gain = nn.Parameter(torch.tensor(0.7).double()) if variant == "trained gain" else 0.7
    clamp = torch.rand(B, N) < (0.3 if variant in ("clamped", "recorded") else 0)
    neurons, leaves = hop.Graded(activation, gain), [weight, bias, inputs, state]
    leaves += [gain] if variant == "trained gain" else []
    network = hop.HopfieldNetwork(hop.Dense(weight), neurons, dynamics_of(form), bias=bias)
    result = network.run(
        state,
        inputs=inputs,
        clamp=clamp if clamp.any() else None,
        record=variant == "recorded",
        callback=(lambda _: None) if variant == "watched" else None,
    )
    expected = plain_loop(form, neurons, weight, state, inputs + bias, clamp)
    pair = (result.trajectory, expected) if variant == "recorded" else (result.state, expected[-1])
    assert_close(*(gradients(each, leaves) for each in pair))


@pytest.mark.parametrize("form", ["synchronous", "rate", "potential"])
@pytest.mark.parametrize("activation", ["tanh", "relu"])
@pytest.mark.parametrize("max_steps", [1, 2, 8, 9, 17, 300])
def test_samples_stop_where_they_do_without_a_gradient(form, activation, max_steps):
    weight, external = leaf(N, N, scale=0.2), leaf(9, N) * torch.logspace(-9, 1, 9)[:, None]
    neurons, start = hop.Graded(activation), torch.zeros(9, N, dtype=torch.float64)
    dynamics = dynamics_of(form, max_steps=max_steps, backend="torch")
    network = hop.HopfieldNetwork(hop.Dense(weight), neurons, dynamics)
    result = network.run(start, external=external, record=True, every=2)
    with torch.no_grad():
        expected = network.run(start, external=external, record=True, every=2)
    assert_close((tuple(result), result.carry.tensors), (tuple(expected), expected.carry.tensors))
    assert max_steps < 300 or len(result.steps.unique()) > 2
    loop = plain_loop(form, neurons, weight, start, [external] * int(result.steps.max()), start > 0)
    assert_close(*(gradients(x, [weight]) for x in (result.state, loop[result.steps, range(9)])))


@pytest.mark.parametrize("form", ["synchronous", "rate", "potential"])
@pytest.mark.parametrize("clamp", [None, [True, False, False, True, False]])
def test_every_way_to_a_jacobian_agrees(form, clamp):
    network = hop.HopfieldNetwork(hop.Dense(leaf(N, N)), hop.Graded(), dynamics_of(form))
    state, inputs = torch.rand(N, dtype=torch.float64), leaf(3, N)

    def run(state, inputs):
        return network(state, inputs=inputs, clamp=clamp)

    expected = torch.func.jacrev(run, (0, 1))(state, inputs)
    for vectorize in (False, True):
        found = torch.autograd.functional.jacobian(run, (state, inputs), vectorize=vectorize)
        assert_close(found, expected)


@pytest.mark.parametrize("stop_early", [True, False])
def test_a_two_cycle_is_reported_in_training_too(stop_early):
    couplings = hop.Dense([[0, -9.0], [-9, 0]], trainable=True)
    dynamics = hop.Synchronous(max_steps=20, stop_early=stop_early)
    result = hop.HopfieldNetwork(couplings, hop.Graded(), dynamics).run([[1.0, 1], [1, -1]])
    assert result.period.tolist() == [2, 1]
    assert result.steps.tolist() == ([2, 1] if stop_early else [20, 20])


@pytest.mark.parametrize("form", ["synchronous", "rate", "potential"])
@pytest.mark.parametrize("junk", [torch.nan, torch.inf])
@pytest.mark.parametrize("driven", [False, True])
def test_what_is_not_finite_shows_in_its_own_sample_alone(form, junk, driven):
    network = hop.HopfieldNetwork(hop.Dense(leaf(N, N, scale=0.1)), hop.Graded(), dynamics_of(form))
    given = torch.randn(STEPS, 3, N)
    given[2, 1, 0] = junk
    call = {"inputs": given} if driven else {"external": given[2]}
    assert network(torch.zeros(3, N), **call).isnan().any(1).tolist() == [False, True, False]


@pytest.mark.cpu
@pytest.mark.parametrize("stop_early", [True, False])
def test_a_run_that_explodes_raises(stop_early):
    dynamics = hop.Synchronous(stop_early=stop_early)
    network = hop.HopfieldNetwork(hop.Dense([[3.0]], trainable=True), hop.Graded("relu"), dynamics)
    with pytest.raises(hop.DivergenceError):
        network(torch.ones(1))


def test_a_sum_of_small_terms_has_the_gradient_of_its_matrix():
    patterns, strength = leaf(2, N), leaf(scale=0.3)
    couplings = hop.Hebbian(patterns) + strength * hop.Transformation.shift(N, 1)
    network = hop.HopfieldNetwork(couplings, hop.Graded(), hop.Synchronous())
    state, inputs = torch.zeros(B, N).double(), leaf(STEPS, B, N)
    loop = plain_loop("synchronous", hop.Graded(), couplings.dense(), state, inputs, state > 0)
    found = network(state, inputs=inputs), loop[-1]
    assert_close(*(gradients(each, [patterns, strength]) for each in found))


@pytest.mark.parametrize("scale", [0.0, 0.01, 3.0])
def test_the_cap_on_the_norm_has_the_derivatives_of_its_formula(scale):
    weight = leaf(N, N, scale=scale)
    capped = hop.Dense(weight, symmetric=False, self_coupling=True, max_norm=0.5)
    norm = torch.linalg.matrix_power(weight.T @ weight, 4).trace().clamp(min=0.5**8) ** 0.125
    found = capped.dense(), weight * 0.5 / norm
    assert_close(*(torch.autograd.grad(x.sin().sum(), weight, retain_graph=True) for x in found))
    assert_close(*(gradients(each, [weight]) for each in found))

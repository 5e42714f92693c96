"""The written-out backward pass of graded runs, against autograd through a plain loop."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_hopfield as hop
from torch_hopfield.engines.portable import linear_maps, recurrence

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
    second = torch.autograd.grad(sum(x.square().sum() for x in first), leaves, retain_graph=True)
    return output, plain, first, second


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
    assert result.engine.variant == ("steps" if variant == "watched" else "recurrence")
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
    assert result.engine.variant == "recurrence"
    assert max_steps < 300 or len(result.steps.unique()) > 2
    loop = plain_loop(form, neurons, weight, start, [external] * int(result.steps.max()), start > 0)
    assert_close(*(gradients(x, [weight]) for x in (result.state, loop[result.steps, range(9)])))


@pytest.mark.parametrize("activation", ["tanh", "relu"])
@pytest.mark.parametrize("max_steps", [1, 2, 3, 8, 9, 13, 300])
@pytest.mark.parametrize("fits_the_cache", [True, False])
def test_forward_stops_where_single_steps_do(activation, max_steps, fits_the_cache, monkeypatch):
    if not fits_the_cache:
        monkeypatch.setattr(recurrence, "CACHED_ENTRIES", 1)
    # The first neuron inhibits itself: it rests without input, and flips for ever with some.
    weight = nn.Parameter(torch.block_diag(-2 * torch.ones(1, 1), leaf(N, N, scale=0.2).detach()))
    external = leaf(12, N + 1).detach() * torch.logspace(-9, 0, 12)[:, None]
    external[:, 0] = torch.arange(12) % 2 / 2
    dynamics = hop.Synchronous(max_steps=max_steps, backend="torch")
    network = hop.HopfieldNetwork(hop.Dense(weight), hop.Graded(activation), dynamics)
    start = torch.zeros_like(external)
    whole = network.run(start, external=external)
    single = network.run(start, external=external, callback=lambda _: None)
    assert (whole.engine.variant, single.engine.variant) == ("recurrence", "steps")
    assert max_steps < 300 or whole.period.tolist() == [1, 2] * 6
    assert_close(whole[:4], single[:4])
    states = network(start, external=external), single.state
    assert_close(*(gradients(state, [weight]) for state in states))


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
    assert (result.engine.variant, result.period.tolist()) == ("recurrence", [2, 1])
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


def turning():
    return hop.Warp((1, N), angle=20, scale=1.1, shift=(0.3, 0.1), trainable=True).double()


STRUCTURED = {
    "low rank": lambda: hop.LowRank(leaf(2, N).detach(), leaf(2, N).detach(), trainable=True),
    "channels": lambda: hop.Local(leaf(N, N, 3).detach() / 6, (N, 1), trainable=True),
    "product": lambda: (
        (turning() + 0.3 * turning()) @ STRUCTURED["channels"]() @ STRUCTURED["low rank"]()
    ),
    "warp": lambda: turning(),
    "hebbian": lambda: hop.Hebbian(leaf(2, N), leaf(2, 2), symmetric=False),
    "with a diagonal": lambda: hop.Hebbian(leaf(2, N), self_coupling=True),
    "index map": lambda: leaf(scale=0.5) * hop.Transformation([1, 1, 4, 0, 2]),
    "local": lambda: hop.Local(leaf(3), N, leaf(2, N, scale=0.5), boundary="open"),
    "sparse": lambda: hop.Sparse(leaf(N, N).detach().triu(2), trainable=True),
    "rescaled": lambda: STRUCTURED["index map"]().rescaled(nn.Parameter(leaf(N).exp()), 0.5),
    "sum": lambda: (
        sum(make() for make in list(STRUCTURED.values())[:5]) + hop.Dense(leaf(N, N) / 4)
    ),
}


@pytest.mark.parametrize("name", STRUCTURED)
@pytest.mark.parametrize("form", ["synchronous", "rate", "potential"])
@pytest.mark.parametrize("as_matrix", [False, pytest.param(True, marks=pytest.mark.cpu)])
def test_structured_couplings_have_the_gradient_of_their_matrix(name, form, as_matrix, monkeypatch):
    monkeypatch.setattr(linear_maps, "prefers_matrix", lambda *_: as_matrix)
    couplings, neurons = STRUCTURED[name](), hop.Graded(gain=0.7)
    network = hop.HopfieldNetwork(couplings, neurons, dynamics_of(form))
    state, inputs = torch.zeros(B, N).double(), leaf(STEPS, B, N)
    result = network.run(state, inputs=inputs)
    assert result.engine.variant == "recurrence"
    loop = plain_loop(form, neurons, couplings.dense(), state, inputs, state > 0)
    leaves = [inputs, *couplings.parameters()]
    assert_close(*(gradients(each, leaves) for each in (result.state, loop[-1])))
    probes = torch.randn(2, B, N, dtype=torch.float64)
    found = (
        torch.autograd.grad(x, leaves, probes, is_grads_batched=True)
        for x in (result.state, loop[-1])
    )
    assert_close(*found)


@pytest.mark.cpu
def test_a_large_structured_network_trains_without_a_matrix():
    size = 200_000
    couplings = hop.Hebbian(torch.randn(2, size), trainable=True)
    couplings = couplings + hop.Transformation.shift(size, 1)
    network = hop.HopfieldNetwork(couplings, hop.Graded(), hop.Synchronous())
    result = network.run(torch.zeros(size), inputs=torch.randn(3, size))
    result.state.sum().backward()
    assert result.engine.variant == "recurrence" and couplings.parts[0].patterns.grad.any()


@pytest.mark.cpu
@pytest.mark.parametrize("form", ["synchronous", "rate", "potential"])
def test_a_sample_that_diverges_within_its_length_raises(form):
    couplings = hop.Dense(9 * torch.eye(4), trainable=True)
    network = hop.HopfieldNetwork(couplings, hop.Graded("relu"), dynamics_of(form))
    state, inputs = torch.zeros(2, 4), torch.ones(200, 2, 4)
    with pytest.raises(hop.DivergenceError):
        network(state, inputs=inputs, lengths=[200, 3])
    # Overflow after a sample's end does not count.
    short = network(state, inputs=inputs, lengths=[3, 3]), network(state, inputs=inputs[:3])
    assert_close(*((x, torch.autograd.grad(x.sum(), couplings.weight)) for x in short))


@pytest.mark.parametrize("scale", [0.0, 0.01, 3.0])
def test_the_cap_on_the_norm_has_the_derivatives_of_its_formula(scale):
    weight = leaf(N, N, scale=scale)
    capped = hop.Dense(weight, symmetric=False, self_coupling=True, max_norm=0.5)
    norm = torch.linalg.matrix_power(weight.T @ weight, 4).trace().clamp(min=0.5**8) ** 0.125
    found = capped.dense(), weight * 0.5 / norm
    assert_close(*(torch.autograd.grad(x.sin().sum(), weight, retain_graph=True) for x in found))
    assert_close(*(gradients(each, [weight]) for each in found))

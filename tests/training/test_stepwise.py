"""Gradients through every discrete step, and trained gains and temperatures."""

import copy
import itertools

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_hopfield as hop

N = 6


def seeded():
    return torch.Generator().manual_seed(0)


def exact_gradient(weight, start, target, temperature, steps):
    """Of the expected `target · state`, from the enumerated Markov chain."""
    states = torch.tensor(list(itertools.product((-1.0, 1.0), repeat=N)))
    fields = states @ weight.T / temperature
    moves = (2 * fields[:, None] * states).sigmoid().prod(-1)
    chances = (states == start).all(1).float() @ torch.linalg.matrix_power(moves, steps)
    return torch.autograd.grad(chances @ states @ target, weight)[0]


def mean_cosine(gradient, steps):
    cosines = []
    for _ in range(48):
        weight, target = nn.Parameter(torch.randn(N, N) / N**0.5), torch.randn(N)
        start, dynamics = torch.randn(N).sign(), hop.Synchronous(temperature=0.5, max_steps=steps)
        network = hop.HopfieldNetwork(hop.Dense(weight), None, dynamics, gradient=gradient)
        final = network(start.expand(5000, N))
        (found,) = torch.autograd.grad((final @ target).mean(), weight)
        exact = exact_gradient(weight, start, target, 0.5, steps)
        cosines.append(torch.cosine_similarity(found.flatten(), exact.flatten(), dim=0))
    return torch.stack(cosines).mean()


@pytest.mark.parametrize(("steps", "least"), [(4, 0.85), (8, 0.7)])
@pytest.mark.hardware
def test_the_gradient_points_along_the_exact_one(steps, least):
    assert mean_cosine("auto", steps) > least


@pytest.mark.hardware
def test_a_driven_binary_network_learns_to_remember_a_bit():
    couplings = hop.Dense(torch.randn(32, 32) / 32**0.5, trainable=True)
    network = hop.HopfieldNetwork(couplings, None, hop.Synchronous(temperature=0.3))
    model = nn.ModuleList([nn.Linear(1, 32), network, nn.Linear(32, 1)])
    optimizer = torch.optim.Adam(model.parameters(), 0.01)

    def agreement(count):
        bits = hop.patterns.random(6, count)[..., None]
        return model[2](network(torch.ones(count, 32), inputs=model[0](bits))) * bits[2]

    for _ in range(150):
        optimizer.zero_grad()
        nn.functional.softplus(-agreement(64)).mean().backward()
        optimizer.step()
    assert (agreement(2000) > 0).float().mean() > 0.99


class Responding(hop.Dynamics):
    def step(self, system, state, temperature):
        return system.respond(state, temperature)


class Deciding(hop.Dynamics):
    def step(self, system, state, temperature):
        noise = system.uniform(state).logit() * temperature / 2
        return (system.field(state) + noise).sign()


class PassingOn(hop.Asynchronous):
    def step(self, system, state, temperature):
        return super().step(system, state, temperature)


EVERYONE, ONE_BY_ONE = [list(range(N))], [[n] for n in range(N)]
HALVES = [[0, 2, 4], [1, 3, 5]]
DYNAMICS = {
    "synchronous": (hop.Synchronous, EVERYONE),
    "responding": (Responding, EVERYONE),
    "deciding": (Deciding, EVERYONE),
    "sweeps": (lambda **options: hop.Asynchronous("sequential", **options), ONE_BY_ONE),
    "passing on": (lambda **options: PassingOn("sequential", **options), ONE_BY_ONE),
    "blocks": (lambda **options: hop.Blocks(HALVES, **options), HALVES),
}
NEURONS = {
    "spins": hop.Binary,
    "levels": lambda: hop.Quantized([-1, 0, 2]),
    "mixed": lambda: hop.Mixed([([0, 3], hop.Binary((0, 1))), ([1, 2, 4, 5], hop.Binary())]),
}


def mean_level(name, field, temperature):
    if name == "levels":
        levels = torch.tensor([-1.0, 0, 2])
        return ((field[..., None] * levels - levels**2 / 2) / temperature).softmax(-1) @ levels
    bits = torch.tensor([name == "mixed" and n in (0, 3) for n in range(N)])
    return torch.where(bits, (field / temperature).sigmoid(), (field / temperature).tanh())


@pytest.mark.parametrize("neurons", NEURONS)
@pytest.mark.parametrize("dynamics", DYNAMICS)
def test_each_update_has_the_slope_of_its_thermal_mean(dynamics, neurons):
    make, groups = DYNAMICS[dynamics]
    weight, temperature = nn.Parameter(torch.randn(N, N)), nn.Parameter(torch.tensor(0.8))
    across = (torch.arange(N)[:, None] + torch.arange(N)) % 2
    inputs, state = torch.randn(3, 4, N, requires_grad=True), torch.randn(4, N, requires_grad=True)
    network = hop.HopfieldNetwork(
        hop.Dense(weight * across), NEURONS[neurons](), make(temperature=temperature)
    )
    path = network.run(state, inputs=inputs, record=True, generator=seeded()).trajectory
    with torch.no_grad():
        exact = network.run(state, inputs=inputs, record=True, generator=seeded()).trajectory
    assert torch.equal(path, exact)
    expected = state
    for step, group in itertools.product(range(3), groups):
        mean = mean_level(neurons, expected @ (weight * across).T + inputs[step], temperature)
        moving = torch.tensor([n in group for n in range(N)])
        expected = torch.where(moving, exact[step + 1] + mean - mean.detach(), expected)
    probe, leaves = torch.randn(4, N), [weight, temperature, inputs, state]
    found = (torch.autograd.grad(each, leaves, probe) for each in (path[-1], expected))
    assert_close(*found, atol=1e-4, rtol=1e-4)


def symmetric():
    return hop.Dense(torch.randn(N, N), symmetric=True, trainable=True, self_coupling=False)


def loaded():
    couplings = hop.Dense(torch.zeros(N, N))
    couplings.load_state_dict({"weight": torch.randn(N, N)})
    return couplings


@pytest.mark.parametrize(
    ("couplings", "driven", "method"),
    [
        (symmetric, False, "straight-through"),
        (
            lambda: hop.Hebbian(torch.randn(2, N)) + hop.Dense(torch.eye(N)),
            False,
            "straight-through",
        ),
        (symmetric, True, "stepwise"),
        (lambda: symmetric().delayed(1), False, "stepwise"),
        (lambda: hop.Dense(torch.randn(N, N)), False, "stepwise"),
        (loaded, False, "stepwise"),
        (lambda: hop.Dense(torch.eye(N), trainable=True, symmetric=False), False, "stepwise"),
        (lambda: symmetric() + 0.5 * hop.Transformation.shift(N, 1), False, "stepwise"),
    ],
)
def test_auto_is_stepwise_where_the_path_matters(couplings, driven, method):
    couplings, dynamics = couplings(), hop.Synchronous(temperature=1.0, max_steps=4)
    state, found = torch.randn(3, N, requires_grad=True), {}
    inputs = torch.randn(4, N) if driven else None
    for name in ("auto", "stepwise", "straight-through"):
        network = hop.HopfieldNetwork(couplings, None, dynamics, gradient=name)
        final = network.run(state, inputs=inputs, generator=seeded()).state
        (found[name],) = torch.autograd.grad(final.sum(), state)
    assert [name for name in found if torch.equal(found[name], found["auto"])] == ["auto", method]


@pytest.mark.parametrize("rule", ["hebb", "sharp"])
@pytest.mark.parametrize("moves", [(0, 0), (0, 3), (0, 15), (9, 4)])
def test_an_invariant_memory_s_gradient_follows_the_cue(moves, rule):
    generators = [hop.Transformation.shift((16, 16), by) for by in ((0, 1), (1, 0))]
    pattern = hop.patterns.random(1, (16, 16))[0]
    memory = hop.InvariantMemory((16, 16), generators[: 1 + (moves[0] > 0)], rule=rule)
    cue = pattern.roll([-move for move in moves], (0, 1)).requires_grad_()
    recalled = memory.store(pattern)(cue)
    assert torch.equal(recalled, pattern)
    (slope,) = torch.autograd.grad(recalled[10, 5], cue)
    assert divmod(int(slope.argmax()), 16) == (10 - moves[0], (5 - moves[1]) % 16)
    assert slope.max() > 0.05


def test_the_temperature_of_langevin_noise_has_its_exact_gradient():
    temperature = nn.Parameter(torch.tensor(0.5))
    dynamics = hop.Continuous(temperature=temperature, max_steps=5)
    network = hop.HopfieldNetwork(hop.Dense(torch.zeros(1, 1)), hop.Graded(), dynamics)
    potential = network.run(torch.zeros(50, 1)).carry.tensors["potential"]
    # From zero, the potential is √T times the filtered noise.
    (found,) = torch.autograd.grad(potential.square().sum(), temperature)
    assert_close(found, potential.square().sum() / temperature)


@pytest.mark.parametrize("gradient", ["stepwise", "straight-through"])
@pytest.mark.parametrize("given", ["each step", "each sample"])
def test_several_temperatures_each_get_their_gradient(given, gradient):
    temperature, call = nn.Parameter(torch.tensor([0.5, 2.0])), {}
    dynamics = hop.Synchronous(
        temperature=temperature if given == "each step" else 1.0, max_steps=2
    )
    if given == "each sample":
        call = {"temperature": 1 * temperature[:, None]}
    network = hop.HopfieldNetwork(hop.Dense([[0.0]]), None, dynamics, bias=1, gradient=gradient)
    network.run(torch.ones(2, 1, 1), **call).state.sum().backward()
    slopes = -1 / (temperature * (1 / temperature).cosh()) ** 2
    shares = {"stepwise": [0, 2], "straight-through": [1, 1]}[gradient] if not call else [1, 1]
    assert_close(temperature.grad, slopes.detach() * torch.tensor(shares))


@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
@pytest.mark.parametrize("dynamics", [hop.Synchronous, hop.Asynchronous, hop.Continuous])
def test_a_trained_gain_has_the_derivative_of_the_fixed_point(dynamics, gradient):
    gain = nn.Parameter(torch.tensor([1.5]))
    couplings, neurons = hop.Dense([[0, 0.3], [0.3, 0]]), hop.Graded(gain=gain)
    network = hop.HopfieldNetwork(couplings, neurons, dynamics(), bias=0.2, gradient=gradient)
    state = network(torch.zeros(2))[0]
    slope = 1 - state.detach() ** 2
    expected = slope * (0.3 * state.detach() + 0.2) / (1 - 0.45 * slope)
    assert_close(torch.autograd.grad(state, gain)[0][0], expected, atol=1e-3, rtol=0)


@pytest.mark.usefixtures("kernels_at_once")
def test_trained_settings_are_saved_reset_and_seen_by_the_kernels():
    def build(temperature):
        dynamics = hop.Asynchronous(temperature=temperature, max_steps=3)
        return hop.HopfieldNetwork(hop.Hebbian(torch.ones(1, 40)), None, dynamics)

    network = build(nn.Parameter(torch.tensor(0.25)))
    assert "<trained>" in repr(network)
    other = copy.deepcopy(network).requires_grad_(False)
    other.load_state_dict(network.state_dict() | {"dynamics.temperature": torch.tensor(2.0)})
    found = (each.run(torch.ones(9, 40), generator=seeded()).state for each in (other, build(2.0)))
    assert torch.equal(*found) and other.dynamics.temperatures() == (2.0,) * 3
    other.run(torch.ones(40), temperature=0.0)
    other.reset_parameters()
    assert other.dynamics.temperature == 0.25
    other.dynamics.temperature = 1.0
    assert not list(other.parameters())


@pytest.mark.cpu  # an accelerator gives NaN instead; see test_launches.py
def test_a_trained_temperature_must_stay_positive_unless_it_is_parametrised():
    with pytest.raises(ValueError, match="trained temperature must be positive"):
        hop.Synchronous(temperature=nn.Parameter(torch.tensor(0.0)))
    dynamics = hop.Synchronous(temperature=nn.Parameter(torch.tensor(1.0)))
    network = hop.HopfieldNetwork(hop.Dense([[1.0]]), None, dynamics)
    dynamics.temperature.data.fill_(-0.1)
    with pytest.raises(ValueError, match=r"must be positive, got -0\.1"):
        network(torch.ones(1))
    nn.utils.parametrize.register_parametrization(dynamics, "temperature", nn.Softplus())
    network(torch.ones(1), inputs=torch.ones(2, 1)).backward()
    assert dynamics.parametrizations.temperature.original.grad < 0


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: hop.Graded(gain=nn.Parameter(torch.ones(3))), TypeError, "one entry"),
        (lambda: hop.Graded(gain=nn.Parameter(-torch.ones(1))), ValueError, "gain"),
        (lambda: hop.Continuous(tau=0.04, form="rate"), ValueError, "unstable.*dt=0.004"),
        (lambda: hop.Continuous(dt=2.8, method="rk4"), ValueError, "unstable"),
        (
            lambda: hop.HopfieldNetwork(hop.Dense([[0]]), hop.Graded(), gradient="stepwise"),
            ValueError,
            "for discrete neurons",
        ),
    ],
)
def test_bad_settings_are_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()


def test_a_mixing_matrix_that_would_stay_symmetric_says_so():
    patterns = hop.patterns.random(3, N)
    with pytest.warns(hop.HopfieldWarning, match="symmetric=False"):
        hop.Hebbian(patterns, nn.Parameter(torch.eye(3)))
    free = hop.Hebbian(patterns, nn.Parameter(torch.eye(3)), symmetric=False)
    (free.field(patterns) * patterns.roll(1, 0)).sum().backward()
    assert not torch.allclose(free.mixing.grad, free.mixing.grad.T)

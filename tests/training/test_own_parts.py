"""A user's parts in training: trial calls leave no trace, and a step may rest where it likes."""

import copy
import itertools
import math
import random

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_hopfield as hop

N, B, STEPS = 6, 16, 3


class Normalised(hop.Couplings):
    def __init__(self):
        super().__init__(N)
        self.layers = nn.Sequential(nn.Linear(N, N), nn.BatchNorm1d(N, momentum=0.3))
        self.calls, self.sizes = 0, []

    def field(self, state):
        self.calls += 1
        self.sizes.append(len(state))
        return 0.2 * self.layers(state)


def assert_same_traces(ours, plain):
    assert (ours.calls, ours.sizes) == (plain.calls, plain.sizes)
    assert_close(ours.state_dict(), plain.state_dict())


@pytest.mark.cpu
@pytest.mark.filterwarnings("ignore::torch_hopfield.HopfieldWarning")
@pytest.mark.parametrize("gradient", ["unrolled", "implicit", None])
@pytest.mark.parametrize("rate", [1.0, 0.5])
def test_a_batch_norm_in_a_field_ends_as_in_a_plain_loop(gradient, rate):
    couplings, cue = Normalised(), torch.randn(B, N).tanh()
    plain, state = copy.deepcopy(couplings), cue
    for _ in range(STEPS + 1):
        state = state.lerp(plain.field(state).tanh(), rate)
    dynamics = hop.Continuous(dt=rate, form="rate", max_steps=STEPS + 1)
    dynamics = hop.Synchronous(max_steps=STEPS + 1) if rate == 1 else dynamics
    network = hop.HopfieldNetwork(couplings, hop.Graded(), dynamics, gradient=gradient or "auto")
    with torch.set_grad_enabled(gradient is not None):
        found = network.run(cue).state
    if gradient:
        found.sum().backward()
    assert_close(found, state)
    assert_same_traces(couplings, plain)


@pytest.mark.parametrize("gradient", ["stepwise", "straight-through"])
def test_so_it_does_with_discrete_neurons_and_padded_inputs(gradient):
    couplings, cue, inputs = Normalised(), torch.randn(B, N).sign(), torch.randn(STEPS, B, N)
    plain, state = copy.deepcopy(couplings), cue
    for each in inputs:
        state = (plain.field(state) + each).sign()
    network = hop.HopfieldNetwork(couplings, None, hop.Synchronous(), gradient=gradient)
    network.run(cue, inputs=inputs, lengths=[STEPS] * B).state.sum().backward()
    assert_same_traces(couplings, plain)


def test_questions_about_couplings_leave_no_trace():
    couplings = Normalised()
    plain, random_state = copy.deepcopy(couplings), torch.get_rng_state()
    assert not couplings.linear and not couplings.symmetric and not couplings.has_energy
    hop.HopfieldNetwork(couplings, hop.Graded()).is_fixed_point(torch.eye(N))
    assert_same_traces(couplings, plain)
    assert torch.equal(torch.get_rng_state(), random_state)


class Averaging(hop.Neurons):
    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, field):
        self.calls += 1
        return field.tanh()


def test_neurons_with_a_state_see_the_steps_alone():
    neurons, steps = Averaging(), hop.Synchronous(max_steps=STEPS)
    network = hop.HopfieldNetwork(hop.Dense(torch.randn(N, N), symmetric=None), neurons, steps)
    network.run(torch.randn(B, N))
    neurons.inverse(torch.zeros(N))
    assert neurons.calls == STEPS


@pytest.mark.cpu
def test_dropout_in_a_field_draws_what_a_plain_loop_draws():
    class Dropping(hop.Couplings):
        def field(self, state):
            return nn.functional.dropout(state.roll(1, -1))

    cue = state = torch.randn(B, N).tanh()
    torch.manual_seed(1)
    for _ in range(5):
        state = state.lerp(Dropping(N).field(state).tanh(), 0.5)
    after = torch.rand(3)
    torch.manual_seed(1)
    steps = hop.Continuous(dt=0.5, form="rate", max_steps=5)
    assert_close(hop.HopfieldNetwork(Dropping(N), hop.Graded(), steps)(cue), state)
    assert torch.equal(torch.rand(3), after)


class Oscillators(hop.Dynamics):
    """A phase with a frequency of its own locks at an angle to its field."""

    def __init__(self, frequency, inertia=0.0):
        super().__init__(max_steps=2000, tol=1e-7)
        self.frequency, self.inertia = frequency, inertia

    def step(self, system, state, temperature):
        normal = torch.stack([-state[:, 1], state[:, 0]], 1)
        speed = self.frequency + (system.field(state) * normal).sum(1, keepdim=True)
        if self.inertia:
            speed = system.carried["speed"] = speed.lerp(system.carried["speed"], self.inertia)
        return nn.functional.normalize(state + 0.3 * speed * normal)


class HeavyOscillators(Oscillators):
    def start(self, system, state):
        return {"speed": torch.zeros_like(state[:, :1])}


def phase(dynamics, gradient="auto"):
    couplings = hop.Dense(torch.zeros(2, 2, dtype=torch.float64))
    return hop.HopfieldNetwork(couplings, hop.Spherical(2), dynamics, gradient=gradient)


@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
@pytest.mark.parametrize("build", [Oscillators, lambda omega: HeavyOscillators(omega, 0.5)])
def test_a_step_that_rests_elsewhere_converges_and_has_its_own_gradient(gradient, build):
    frequency = nn.Parameter(torch.tensor(0.6, dtype=torch.float64))
    start = torch.tensor([1.0, 0.0], dtype=torch.float64)
    field = start.clone().requires_grad_()
    result = phase(build(frequency), gradient).run(start, external=field)
    assert result.converged and result.steps < 500
    assert_close(result.state, start.new_tensor([0.8, 0.6]), atol=1e-5, rtol=0)
    found = torch.autograd.grad(result.state[1], [field, frequency])
    assert_close(found, (start.new_tensor([-0.6, 0.8]), start.new_tensor(1.0)), atol=1e-4, rtol=0)


def test_is_fixed_point_follows_the_step():
    states = torch.tensor([[0.8, 0.6], [1.0, 0.0]], dtype=torch.float64)
    assert phase(Oscillators(0.6)).is_fixed_point(states, states[1]).tolist() == [True, False]
    assert not phase(Oscillators(1.5)).run(states[1], external=states[1]).converged


def test_a_trained_frequency_of_zero_has_a_gradient():
    frequency, field = nn.Parameter(torch.zeros((), dtype=torch.float64)), torch.eye(2).double()[0]
    phase(Oscillators(frequency), "implicit")(field, external=2 * field)[1].backward()
    assert float(frequency.grad) == pytest.approx(0.5)


class Choosing(hop.Dynamics):
    def __init__(self, choose):
        super().__init__(max_steps=300)
        self.choose, self.count, self.cycle = choose, 0, None

    def step(self, system, state, temperature):
        chosen = torch.arange(state.shape[1]) == self.choose(self, system, state)
        return torch.where(chosen, system.respond(state, temperature), state)


def counting(dynamics, system, state):
    dynamics.count += 1
    return dynamics.count % N


@pytest.mark.parametrize(
    "choose",
    [
        lambda dynamics, system, state: system.step_number % N,
        lambda dynamics, system, state: (system.uniform(state)[:, :1] * N).long(),
        lambda dynamics, system, state: int(torch.randint(N, (), device="cpu")),
        lambda dynamics, system, state: random.randrange(N),
        lambda dynamics, system, state: next(dynamics.cycle),
        counting,
    ],
)
def test_a_step_that_varies_proves_nothing_by_standing_still(choose):
    dynamics, cue = Choosing(choose), torch.tensor([1.0, 1, 1, 1, -1, 1])
    dynamics.cycle = itertools.cycle(range(N)) if "next" in choose.__code__.co_names else None
    result = hop.HopfieldNetwork(hop.Hebbian(torch.ones(1, N)), None, dynamics).run(cue)
    assert result.converged and (result.state == 1).all()


def test_a_slow_step_still_goes_all_the_way():
    class Slow(hop.Dynamics):
        def step(self, system, state, temperature):
            return state.lerp(system.respond(state), 0.05)

    network = hop.HopfieldNetwork(hop.Dense([[0.0]]), hop.Graded(), Slow(max_steps=999, tol=1e-3))
    assert abs(network(torch.zeros(1), external=1.0) - math.tanh(1)) <= 1e-3

"""Changing input, carries, delays and filters, against plain loops and known values."""

import io
import math
import pickle

import numpy as np
import pytest
import torch
from scipy.linalg import hadamard
from torch.testing import assert_close

import torch_hopfield as hop
from tests.reference import array

N = 12


class Adapting(hop.Dynamics):
    """A fatigue that builds up slowly, and silences a neuron once it passes one half."""

    def start(self, system, state):
        return {"fatigue": torch.zeros_like(state)}

    def step(self, system, state, temperature):
        system.carried["fatigue"] += (1 - system.carried["fatigue"]) / 10
        return system.respond(state, temperature) * (system.carried["fatigue"] < 0.5)


def passing_on(base):
    class Counted(base):
        calls = 0

        def step(self, system, state, temperature):
            self.calls += 1
            return super().step(system, state, temperature)

    return Counted


def parts(name):
    halves = (torch.arange(N)[:, None] + torch.arange(N)) % 2
    weight, other = torch.randn(2, N, N) / 3
    couplings = hop.Dense(weight * halves)
    if name.endswith("with a past"):
        couplings = (
            couplings + hop.Dense(other).delayed(2) + (-hop.Dense(other.T)).filtered(3).delayed(1)
        )
    neurons, dynamics = {
        "sweeps": (None, hop.Asynchronous(temperature=0.8)),
        "own orders": (hop.Graded(), hop.Asynchronous(shared_order=False)),
        "parallel": (None, hop.Synchronous(temperature=0.8)),
        "blocks": (None, hop.Blocks(temperature=0.8)),
        "potential": (hop.Graded("relu"), hop.Continuous(dt=0.3)),
        "rk4": (hop.Graded(), hop.Continuous(dt=0.3, method="rk4", temperature=0.1)),
        "rate": (hop.Graded(), hop.Continuous(dt=0.3, form="rate")),
        "own": (hop.Graded(), Adapting()),
        "subclass": (hop.Graded("relu"), passing_on(hop.Continuous)(dt=0.3)),
    }[name.removesuffix(" with a past")]
    return couplings, neurons, dynamics


PLAIN = [
    "sweeps",
    "own orders",
    "parallel",
    "blocks",
    "potential",
    "rk4",
    "rate",
    "own",
    "subclass",
]
NAMES = [*PLAIN, *(f"{name} with a past" for name in PLAIN)]


def cut_and_whole(network, cue, inputs):
    torch.manual_seed(1)
    whole = network.run(cue, inputs=inputs, record=True)
    torch.manual_seed(1)
    first, file = network.run(cue, inputs=inputs[:4]), io.BytesIO()
    torch.save(first.carry.detach().to("cpu"), file)
    file.seek(0)
    carry = torch.load(file, weights_only=True).to(cue.device)
    return network.run(first.state, inputs=inputs[4:], carry=carry, record=True), whole


@pytest.mark.parametrize("name", NAMES)
def test_a_run_that_is_cut_saved_and_carried_on_equals_the_whole(name):
    network = hop.HopfieldNetwork(*parts(name))
    second, whole = cut_and_whole(network, torch.rand(2, 3, N) / 2, torch.randn(11, 3, N))
    assert_close(second.trajectory, whole.trajectory[4:], atol=1e-6, rtol=1e-6)
    assert (whole.steps == 11).all() and second.carry.steps == 11


@pytest.mark.cpu
@pytest.mark.usefixtures("kernels_at_once")
@pytest.mark.parametrize("name", ["sweeps with a past", "parallel with a past", "potential"])
def test_so_does_one_in_a_kernel_which_agrees_with_the_portable_engine(name):
    network, given = hop.HopfieldNetwork(*parts(name)), (torch.rand(3, N), torch.randn(11, 3, N))
    second, whole = cut_and_whole(network, *given)
    network.dynamics.backend = "torch"
    assert whole.engine.name != "portable"
    assert torch.equal(second.trajectory, whole.trajectory[4:])
    assert_close(
        whole.trajectory, cut_and_whole(network, *given)[1].trajectory, atol=1e-4, rtol=1e-4
    )


def test_delays_and_filters_join_the_algebra_as_a_plain_loop_has_them():
    now, late, slow = torch.randn(3, N, N).double() / 4
    post = torch.rand(N).double() + 0.5
    past = 2 * hop.Dense(late).delayed(3) - hop.Sparse(slow).filtered(0.7).delayed(1)
    couplings = hop.Dense(now).delayed(0) + past.rescaled(post, 1.0)
    network = hop.HopfieldNetwork(couplings, hop.Graded(), hop.Continuous(form="rate", dt=0.2))
    inputs, states = torch.randn(9, N).double(), [array(torch.rand(N))]
    traces = [np.zeros(N)]
    for t, given in enumerate(array(inputs)):
        delayed = 2 * array(late) @ states[t - 3] if t >= 3 else 0
        filtered = array(slow) @ traces[t - 1] if t >= 1 else 0
        field = array(now) @ states[t] + array(post) * (delayed - filtered) + given
        traces.append(traces[t] + (states[t] - traces[t]) * 0.2 / 0.7)
        states.append(states[t] + 0.2 * (np.tanh(field) - states[t]))
    found = network.run(torch.tensor(states[0]), inputs=inputs, record=True, every=2)
    np.testing.assert_allclose(array(found.trajectory), states[::2], atol=1e-12)
    np.testing.assert_allclose(array(found.state), states[-1], atol=1e-12)


@pytest.mark.hardware
@pytest.mark.parametrize(("form", "lag"), [("rate", 0.2333), ("potential", 0.2335)])
def test_a_bump_lags_behind_a_moving_input(form, lag):
    angles, times = torch.arange(256) * 2 * math.pi / 256, torch.arange(4000)[:, None] * 0.05
    couplings = hop.Dense((3 * (angles[:, None] - angles).cos() - 2) / 256)
    ring = hop.HopfieldNetwork(couplings, hop.Graded("relu"), hop.Continuous(dt=0.05, form=form))
    bump = ring(torch.zeros(256), inputs=1 + 0.3 * (angles - 0.05 * times).cos())
    place = math.atan2(bump @ angles.sin(), bump @ angles.cos())
    assert (0.05 * 200 - place) % (2 * math.pi) == pytest.approx(lag, abs=1e-4)


def test_a_carry_keeps_the_potential_of_a_silent_neuron():
    neuron = hop.HopfieldNetwork(hop.Dense([[0.0]]), hop.Graded("relu"), hop.Continuous(dt=0.01))
    first = neuron.run(torch.zeros(1), inputs=torch.full((500, 1), -5.0))
    second = neuron.run(first.state, inputs=torch.ones(200, 1), carry=first.carry, record=True)
    assert second.trajectory[:, 0].nonzero()[0] == 178
    first.state.fill_(3)  # a state that was changed since takes the place of its potential
    assert neuron.run(first.state, inputs=[[3]], carry=first.carry).state == 3


def durations(labels):
    return labels.unique_consecutive(return_counts=True)


def test_adaptation_reverses_a_pattern_every_81_steps():
    pattern = hop.patterns.random(1, 256)
    couplings = hop.Hebbian(pattern) + (-1.5 * hop.Dense(torch.eye(256))).filtered(50)
    result = hop.HopfieldNetwork(couplings, None, hop.Synchronous(max_steps=420)).run(
        pattern[0], record=True
    )
    assert durations((result.trajectory @ pattern[0]).cpu())[1][2:-1].tolist() == [81] * 3
    assert not result.converged


@pytest.mark.parametrize("dynamics", [hop.Synchronous, hop.Asynchronous])
def test_a_delay_of_8_holds_each_pattern_for_9_steps(dynamics):
    patterns = torch.tensor(hadamard(256 if dynamics is hop.Synchronous else 16)[1:9]).float()
    following = hop.Hebbian(patterns, torch.eye(8).roll(1, 0), self_coupling=True)
    couplings = hop.Hebbian(patterns, self_coupling=True) + 1.5 * following.delayed(8)
    network = hop.HopfieldNetwork(couplings, None, dynamics(max_steps=80))
    overlaps, labels = (network.run(patterns[0], record=True).trajectory @ patterns.T).max(1)
    assert labels.tolist() == [step // 9 % 8 for step in range(81)]
    assert (overlaps == patterns.shape[1]).all()


@pytest.mark.hardware
def test_a_filter_leads_through_random_patterns_in_order():
    patterns = hop.patterns.random(8, 4096)
    following = hop.Hebbian(patterns, torch.eye(8).roll(1, 0), self_coupling=True)
    couplings = hop.Hebbian(patterns, self_coupling=True) + 1.5 * following.filtered(100)
    network = hop.HopfieldNetwork(couplings, None, hop.Synchronous(max_steps=1200))
    order, lengths = durations(
        (network.run(patterns[0], record=True).trajectory @ patterns.T).argmax(1)
    )
    assert order[:8].tolist() == list(range(8))
    assert 110 <= lengths[1:-1].min() <= lengths[1:-1].max() <= 160


@pytest.mark.hardware
def test_slow_inhibition_starts_to_oscillate_at_a_time_constant_of_one():
    def amplitude(tau, dt, start):
        inhibition = hop.FastNeurons([[1.0]], hop.potentials.Power(2), tau=tau)
        dynamics = hop.Continuous(form="rate", dt=dt, max_steps=round(60 / dt), tol=0)
        network = hop.HopfieldNetwork(hop.Dense([[2.0]]) - 1.5 * inhibition, hop.Graded(), dynamics)
        path = network.run(torch.tensor([start]), record=True).trajectory
        return float(path[-round(6 / dt) :].abs().max())

    assert amplitude(0.9, 0.02, 0.01) < 0.003
    # Euler steps add to the squared amplitude in proportion to their length.
    limit = 2 * amplitude(1.1, 0.025, 0.2) ** 2 - amplitude(1.1, 0.05, 0.2) ** 2
    assert limit**0.5 == pytest.approx(0.256, abs=0.006)


@pytest.mark.parametrize("lag", [lambda c: c.delayed(30), lambda c: c.filtered(20)])
@pytest.mark.parametrize("dynamics", [hop.Synchronous, hop.Asynchronous, hop.Blocks])
def test_no_sample_converges_while_its_past_still_moves(lag, dynamics):
    """Neuron 0 is held, and turns neuron 1 over only once its signal has arrived."""
    couplings = lag(hop.Dense([[0, 0], [2.0, 0]]))
    call = {"state": torch.tensor([[1.0, -1], [-1, -1]]), "external": -1, "clamp": [True, False]}
    early, late = (
        hop.HopfieldNetwork(couplings, None, dynamics(max_steps=n)).run(**call) for n in (10, 400)
    )
    assert not early.converged.any() and late.converged.all()
    assert late.state.tolist() == [[1, 1], [-1, -1]] and late.steps.min() >= 30


def test_own_dynamics_go_on_while_what_they_carry_moves_and_see_the_number_of_the_step():
    network = hop.HopfieldNetwork(hop.Dense([[0.0]]), None, Adapting(max_steps=20), bias=1)
    assert network.run(torch.ones(1), record=True).trajectory[:, 0].tolist() == [1] * 7 + [0] * 14

    class Clock(hop.Dynamics):
        def step(self, system, state, temperature):
            return 0 * state + system.step_number + 1

    clock = hop.HopfieldNetwork(hop.Dense([[0.0]]), hop.Graded(), Clock(max_steps=3))
    first = clock.run(torch.zeros(1))
    assert (first.state, clock.run(first.state, carry=first.carry).state) == (3, 6)


@pytest.mark.parametrize("name", ["sweeps", "blocks", "potential", "rate", "sweeps with a past"])
def test_an_overridden_step_is_called_and_can_call_the_built_in_one(name):
    couplings, neurons, dynamics = parts(name)
    counted, cue, results = pickle.loads(pickle.dumps(dynamics)), torch.rand(3, N), []
    counted.__class__ = passing_on(type(dynamics))
    for each in (dynamics, counted):
        torch.manual_seed(1)
        results.append(hop.HopfieldNetwork(couplings, neurons, each)(cue, inputs=torch.randn(6, N)))
    assert counted.calls == 6
    assert (name == "blocks" and not cue.is_cpu) or torch.allclose(*results, atol=1e-6)


@pytest.mark.parametrize("name", ["own orders with a past", "potential with a past", "rate", "own"])
def test_gradients_reach_the_inputs_also_through_a_carry(name):
    network = hop.HopfieldNetwork(*parts(name)).double()

    def in_two(cue, inputs):
        first = network.run(cue, inputs=inputs[:2], generator=torch.Generator().manual_seed(0))
        return network.run(first.state, inputs=inputs[2:], carry=first.carry).state

    given = (torch.rand(N) / 2 + 0.1, torch.randn(4, N))
    assert torch.autograd.gradcheck(
        in_two, [x.double().requires_grad_() for x in given], fast_mode=True
    )


@pytest.mark.parametrize(
    ("gradient", "reached"), [("straight-through", [0, 2, 5]), ("auto", [0, 1, 2, 3, 4, 5])]
)
def test_a_discrete_run_passes_a_gradient_to_each_recorded_steps_input(gradient, reached):
    inputs = torch.randn(6, N, requires_grad=True)
    result = hop.HopfieldNetwork(*parts("parallel"), gradient=gradient).run(
        torch.ones(N), inputs=inputs, record=True, every=3
    )
    result.trajectory.sum().backward()
    assert inputs.grad.any(1).nonzero().flatten().tolist() == reached


@pytest.mark.parametrize("name", ["sweeps", "parallel", "blocks", "rk4"])
def test_each_sample_runs_as_the_whole_batch_would_at_its_temperature(name):
    network, cue, states = hop.HopfieldNetwork(*parts(name)), torch.rand(2, 3, N), []
    for temperature in ([0, 0.5, 2], 0.5, 2, 0):
        torch.manual_seed(1)
        states.append(network.run(cue, inputs=torch.zeros(5, N), temperature=temperature).state)
    assert_close(states[0][:, 1], states[1][:, 1])
    assert_close(states[0][:, 2], states[2][:, 2])
    if name != "sweeps":  # a cold run draws no seed before its order
        assert_close(states[0][:, 0], states[3][:, 0])
    assert not torch.equal(states[1], states[2])


def test_own_neurons_get_each_samples_temperature_as_a_number():
    class Thermometer(hop.Neurons):
        discrete = True

        def forward(self, field):
            return 0 * field

        def update(self, field, state, temperature, noise):
            return torch.full_like(field, math.sqrt(temperature))

    for dynamics in (hop.Synchronous, hop.Asynchronous):
        network = hop.HopfieldNetwork(hop.Dense([[0.0]]), Thermometer(), dynamics(max_steps=1))
        assert network.run(torch.ones(3, 1), temperature=[0, 4, 9]).state[:, 0].tolist() == [
            0,
            2,
            3,
        ]


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.usefixtures("kernels_at_once")
@pytest.mark.parametrize("dynamics", [hop.Synchronous, hop.Asynchronous])
def test_a_callback_cannot_change_the_run_in_place(dynamics, backend):
    external, clamp = torch.ones(3, N), torch.zeros(3, N, dtype=torch.bool)

    def meddle(state):
        external.fill_(-9), clamp.fill_(True), state.fill_(-1)

    couplings, steps = (
        hop.Dense(torch.eye(N) * 2),
        dynamics(temperature=0.01, max_steps=4, backend=backend),
    )
    network = hop.HopfieldNetwork(couplings, None, steps)
    result = network.run(
        torch.ones(3, N), external=external, clamp=clamp, callback=meddle, record=True
    )
    assert (result.trajectory == 1).all()


@pytest.mark.parametrize("every", [1, 2, 3, 50])
@pytest.mark.parametrize("dynamics", [hop.Synchronous, hop.Asynchronous])
def test_every_thins_out_what_is_shown_of_a_run_that_stops_early(dynamics, every):
    chain = hop.Dense(torch.eye(8).roll(1, 0).tril())
    order = {"order": range(7, -1, -1)} if dynamics is hop.Asynchronous else {}
    network, seen = hop.HopfieldNetwork(chain, None, dynamics(**order)), []
    cue = 2 * torch.eye(8)[0] - 1
    thinned = network.run(cue, record=True, every=every, callback=seen.append).trajectory
    assert torch.equal(thinned, network.run(cue, record=True).trajectory[::every])
    assert len(seen) == len(thinned) - 1


def test_a_result_stays_five_long_and_a_memory_takes_shaped_inputs():
    memory = hop.AssociativeMemory((2, 3)).store(torch.ones(2, 3))
    result = memory.run(
        torch.ones(4, 2, 3), inputs=torch.tensor([9.0, -9, -9])[:, None, None], record=True
    )
    _, _, _, steps, trajectory = result
    assert trajectory.mean((1, 2, 3)).tolist() == [1, 1, -1, -1] and steps.tolist() == [3] * 4
    assert pickle.loads(pickle.dumps(result)).carry.steps == 3


@pytest.mark.cpu
def test_memory_does_not_grow_with_the_steps():
    def most_held(steps):
        network, inputs = hop.HopfieldNetwork(*parts("rate with a past")), torch.randn(steps, N)
        with torch.profiler.profile(profile_memory=True) as profile:
            network(torch.zeros(500, N), inputs=inputs)
        events = [e for e in profile.profiler.kineto_results.events() if e.name() == "[memory]"]
        return np.cumsum([e.nbytes() for e in sorted(events, key=lambda e: e.start_ns())]).max()

    assert most_held(200) < 1.2 * most_held(20)


@pytest.mark.parametrize("rule", ["hebb", "projection", "sharp"])
@pytest.mark.parametrize("dynamics", [None, hop.Asynchronous()], ids=["parallel", "sweeps"])
def test_a_sequence_dwells_on_each_frame(rule, dynamics):
    frames = torch.tensor(hadamard(32)[1:5]).float()
    memory = hop.SequenceMemory(32, rule=rule, dwell=3, dynamics=dynamics).store(frames)
    assert torch.equal(
        memory.replay(frames[0], 14), frames.repeat(2, 1).repeat_interleave(3, 0)[:15]
    )
    assert memory.recognize(hop.patterns.corrupt(frames, 0.1)).index.tolist() == [1, 2, 3, 0]


class Softmax(hop.Neurons):
    def forward(self, field):
        return field.softmax(-1)


class OwnLoop(hop.Dynamics):
    def run(self, system, state, watch):
        count = torch.ones(len(state), dtype=torch.long)
        return state, count, count, state


class Doubled(hop.Couplings):
    def __init__(self, inner):
        super().__init__(inner.size)
        self.inner = inner

    def field(self, state):
        return 2 * self.inner(state)


def run(couplings=None, neurons=None, dynamics=None, **call):
    couplings = (
        hop.Dense(torch.zeros(2, 2)) if couplings is None else couplings(hop.Dense(torch.eye(2)))
    )
    return hop.HopfieldNetwork(couplings, neurons, dynamics).run(torch.ones(3, 2) / 2, **call)


def mixed():
    return hop.Mixed([([0], hop.Binary()), ([1], hop.Graded())])


REFUSALS = {
    r"inputs must have shape \(steps": lambda: run(inputs=torch.ones(2)),
    "at least one step": lambda: run(inputs=torch.ones(0, 2)),
    "each step of inputs has shape": lambda: run(inputs=torch.ones(3, 5, 2)),
    "inputs holds NaN": lambda: hop.HopfieldNetwork(hop.Dense([[0.0]], device="cpu"))(
        [1], inputs=[[math.nan]]
    ),
    "were given 4": lambda: run(None, None, hop.Synchronous(max_steps=4), inputs=torch.ones(5, 2)),
    "were given 2": lambda: run(
        None, None, hop.Blocks(temperature=[1, 0]), inputs=torch.ones(5, 2)
    ),
    "state of shape": lambda: hop.HopfieldNetwork(hop.Dense(torch.eye(2))).run(
        [1, 1], carry=run().carry
    ),
    "another network.*Synchronous": lambda: run(carry=run(None, None, hop.Synchronous()).carry),
    "another network.*delayed": lambda: run(
        lambda c: c.delayed(2), carry=run(lambda c: c.delayed(3)).carry
    ),
    "carry must be a Carry": lambda: run(carry=run()),
    "delay in steps must be at least 0": lambda: run(lambda c: c.delayed(-1)),
    "delay in steps must be an integer": lambda: run(lambda c: c.delayed(1.5)),
    "the limit is": lambda: run(lambda c: c.delayed(10**12)),
    "below the step of 1": lambda: run(lambda c: c.filtered(0.5)),
    "below the step of 0.1": lambda: run(lambda c: c.filtered(0.05), hop.Graded()),
    "tau must be positive": lambda: run(lambda c: c.filtered(0)),
    "every must be at least 1": lambda: run(every=0),
    "does not broadcast to the batch": lambda: run(temperature=[1, 2]),
    "temperature must be at least 0": lambda: run(temperature=[1, 2, -1]),
    "use Continuous": lambda: run(None, hop.Graded(), hop.Synchronous(), temperature=[0, 0, 1]),
    r"3 entries.*run\(state, temperature=": lambda: hop.Blocks(
        temperature=torch.ones(3), max_steps=9
    ),
    r"shape \(3, 1\).*run\(state, temperature=": lambda: hop.Blocks(temperature=torch.ones(3, 1)),
    "have no energy": lambda: (2 * (hop.Dense([[1]]) + hop.Dense([[1]]).delayed(1))).energy(
        torch.ones(1)
    ),
    "filtered couplings have no": lambda: hop.FastNeurons([[1]], torch.exp, tau=2).energy(
        torch.ones(1)
    ),
    "cannot delay or filter": lambda: run(lambda c: Doubled(c.delayed(1))),
    "state alone": lambda: hop.analysis.StateSpace(
        hop.HopfieldNetwork(hop.Dense([[1]]).delayed(1))
    ),
    r"its own run\(\)": lambda: run(None, None, OwnLoop(), inputs=torch.ones(5, 2)),
    "dwell=2 or more": lambda: hop.SequenceMemory(4, dynamics=hop.Asynchronous()),
    "no numerical inverse": lambda: run(None, Softmax()),
    "Softmax neurons respond in groups": lambda: Softmax().energy(torch.ones(3) / 3),
    "one at a time": lambda: run(None, Softmax(), hop.Asynchronous()),
    "no built-in dynamics heat": lambda: run(None, mixed(), hop.Asynchronous(temperature=1)),
    "dynamics heat both": lambda: run(None, mixed(), hop.Continuous(temperature=1)),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_bad_input_is_refused(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message]()


def test_a_schedule_as_long_as_the_batch_points_to_the_other_argument():
    with pytest.warns(hop.HopfieldWarning, match=r"run\(state, temperature="):
        run(None, None, hop.Asynchronous(temperature=torch.tensor([0.5, 1, 2])))
    assert run(None, None, hop.Asynchronous(temperature=[2, 1, 0.5])).steps.tolist() == [3] * 3


def test_dynamics_that_another_run_calls_keep_their_own_temperature_and_length():
    class Quench(hop.Asynchronous):
        def run(self, system, state, watch):
            hot = super().run(system, state, watch)
            assert hot.steps.unique().tolist() == [10] and hot.state.mean(-1).abs().mean() < 0.3
            return hop.Asynchronous().run(system, hot.state, watch)

    couplings, quench = hop.Hebbian(torch.ones(1, 41)), Quench(temperature=5.0, max_steps=10)
    result = hop.HopfieldNetwork(couplings, None, quench).run(torch.ones(50, 41))
    assert result.state.mean(-1).abs().min() == 1 and result.converged.all()


def test_a_run_may_change_its_temperature_between_stages():
    class Stages(hop.Synchronous):
        def run(self, system, state, watch):
            for self.temperature in (50.0, 0.0):
                outcome = super().run(system, state, watch)
                state = outcome.state
            return outcome

    stages = Stages(temperature=50.0, max_steps=5)
    network = hop.HopfieldNetwork(hop.Hebbian(torch.ones(1, 41)), None, stages, bias=2)
    assert (network(-torch.ones(20, 41)) == 1).all()

"""Measurements give the right value, or say why they cannot."""

import pytest
import torch

import torch_hopfield as hop
from tests.reference import all_states


@pytest.mark.hardware
def test_a_capacity_curve_tests_old_and_new_patterns_alike():
    def recent_only(size):
        return hop.AssociativeMemory(size, lambda patterns: hop.rules.hebb(patterns[-10:]))

    curve = hop.analysis.capacity_curve(300, [40 / 300], memory=recent_only, cues=10, trials=30)
    assert float(curve.rate) == pytest.approx(0.25, abs=0.08)


@pytest.mark.slow
@pytest.mark.hardware
def test_the_capacity_of_storkeys_rule_is_that_of_all_its_patterns():
    curve = hop.analysis.capacity_curve(
        400,
        [0.46, 0.5, 0.54, 0.58],
        memory=lambda n: hop.AssociativeMemory(n, "storkey"),
        trials=12,
    )
    assert curve.crossing().value == pytest.approx(0.53, abs=0.02)


def heated(size, temperature):
    return hop.AssociativeMemory(size, dynamics=hop.Asynchronous(temperature=temperature))


@pytest.mark.slow
@pytest.mark.hardware
def test_the_capacity_at_a_positive_temperature_is_near_that_of_the_theory():
    loads = [0.02, 0.03, 0.04, 0.05, 0.06, 0.08]
    curve = hop.analysis.capacity_curve(3000, loads, memory=lambda n: heated(n, 0.6), cues=16)
    # As at zero temperature, a finite network holds a little more than an infinite one.
    assert 0.9 < curve.crossing().value / hop.theory.critical_load(0.6) < 1.4


@pytest.mark.hardware
def test_hot_patterns_are_recognised_until_they_melt():
    patterns = hop.patterns.random(5, 1000)
    found = heated(1000, 0.6).store(patterns).recognize(torch.cat([patterns, -patterns[:1]]))
    assert found.index.tolist() == [0, 1, 2, 3, 4, -1]
    assert float(found.overlap[:5].mean()) == pytest.approx(0.9, abs=0.03)
    assert (heated(1000, 0.6).store(patterns).recognize(patterns, min_overlap=0.97).index < 0).all()
    assert (heated(1000, 1.5).store(patterns).recognize(patterns).index < 0).all()
    curves = [
        hop.analysis.basin_curve(heated(1000, t).store(patterns), [0.1], cues=20)
        for t in (0.7, 1.5)
    ]
    assert [float(curve.rate) for curve in curves] == [1, 0]


def test_a_hot_sequence_warns_of_its_threshold():
    frames = hop.patterns.random(4, 500)
    memory = hop.SequenceMemory(500, dynamics=hop.Synchronous(temperature=0.75)).store(frames)
    with pytest.warns(hop.HopfieldWarning, match="pass a min_overlap"):
        memory.recognize(frames)
    with pytest.warns(hop.HopfieldWarning, match="pass a min_overlap"):
        hop.analysis.basin_curve(memory, [0], cues=4)
    assert memory.recognize(frames, min_overlap=0.7).index.tolist() == [1, 2, 3, 0]


class Mean(hop.Couplings):
    def field(self, state):
        return state.mean(-1, keepdim=True).expand_as(state)


class MeanOfOthers(Mean):
    def field(self, state):
        return super().field(state) - state / self.size


class Quartic(hop.Couplings):
    """It follows the slope of its energy, which is not the difference between two levels."""

    symmetric = True

    def field(self, state):
        return ((state.sum(-1, keepdim=True) - state) / self.size) ** 3

    def energy(self, state):
        return -self.size * state.mean(-1) ** 4 / 4


class Lukewarm(hop.Binary):
    def update(self, field, state, temperature, noise):
        return super().update(field / 2, state, temperature, noise)


TOOLS = [
    lambda network: hop.analysis.log_partition(network, 0.5),
    lambda network: hop.analysis.temper(network, torch.ones(12), [0.5, 1], steps=2),
]


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize(
    "parts",
    [
        lambda: (Mean(12),),
        lambda: (0.5 * Mean(12) + hop.Hebbian(torch.ones(1, 12)),),
        lambda: (Quartic(12),),
        lambda: (hop.Hebbian(torch.ones(1, 12)), Lukewarm()),
    ],
)
def test_own_parts_that_do_not_sample_their_energy_are_refused(tool, parts):
    with pytest.raises(ValueError, match="does not sample"):
        tool(hop.HopfieldNetwork(*parts()))


@pytest.mark.parametrize(
    "couplings", [lambda: MeanOfOthers(12), lambda: Mean(12) - hop.Dense(torch.eye(12) / 12)]
)
def test_own_couplings_without_a_diagonal_get_the_exact_partition_function(couplings):
    exact = ((all_states(12).sum(1) ** 2 - 12) / 24 / 0.5).logsumexp(0)
    found = hop.analysis.log_partition(hop.HopfieldNetwork(couplings()), 0.5, confidence=0.999)
    assert found.low < exact < found.high < found.low + 0.3


class Parallel(hop.Dynamics):
    def step(self, system, state, temperature):
        return system.respond(state, temperature)


class HalfAtATime(hop.Asynchronous):
    def step(self, system, state, temperature):
        return torch.where(system.uniform(state) < 0.5, system.respond(state, temperature), state)


class InTurn(hop.Dynamics):
    def step(self, system, state, temperature):
        for neuron in range(2):
            state = torch.where(
                torch.arange(2) == neuron, system.respond(state, temperature), state
            )
        return state


def tempered_pair(dynamics):
    pair = hop.HopfieldNetwork(hop.Dense([[0, 1], [1, 0]]), None, dynamics)
    return hop.analysis.temper(pair, torch.ones(200, 2), [0.5, 2.0], steps=100)


@pytest.mark.parametrize("dynamics", [Parallel, HalfAtATime, lambda: hop.Asynchronous([0])])
def test_tempering_refuses_steps_that_leave_the_boltzmann_distribution(dynamics):
    with pytest.raises(ValueError, match="not sample"):
        tempered_pair(dynamics())


def test_tempering_takes_a_users_step_that_keeps_it():
    energies = tempered_pair(InTurn()).energies[10:].mean((0, 2))
    assert torch.allclose(energies, -torch.tensor([2, 0.5]).tanh(), atol=0.03)


@pytest.mark.hardware
@pytest.mark.slow
def test_the_chosen_ladder_melts_a_strong_cluster():
    weight = torch.zeros(200, 200)
    weight[:16, :16] = 1 - torch.eye(16)
    network = hop.HopfieldNetwork(hop.Dense(weight), None, hop.Asynchronous(temperature=1.0))
    found = hop.analysis.temper(network, torch.ones(100, 200), steps=400)
    assert found.temperatures[0] == 1 and found.temperatures[-1] > 15
    assert abs(found.states[0, :, :16].mean()) < 0.35


class Morita(hop.Neurons):
    def forward(self, field):
        return (25 * field).tanh() * (-7.5 * (field.abs() - 0.5)).tanh()


def test_a_response_that_falls_gets_no_numerical_inverse():
    patterns = hop.patterns.random(3, 50)
    network = hop.HopfieldNetwork(hop.Hebbian(patterns), Morita())
    for call in (network, network.energy, Morita().inverse):
        with pytest.raises(ValueError, match=r"not increasing.*Implement inverse"):
            call(0.5 * patterns)

    class Started(Morita):
        def inverse(self, state):
            return 0.1 * state

    cues = hop.patterns.corrupt(patterns, 0.1)
    result = hop.HopfieldNetwork(hop.Hebbian(patterns), Started(), hop.Continuous(dt=0.05)).run(
        cues
    )
    assert torch.equal(result.carry.tensors["potential"].sign(), patterns)


def test_a_response_is_inverted_on_a_side_where_it_rises():
    class Swish(hop.Neurons):
        def forward(self, field):
            return torch.nn.functional.silu(field)

    fields = torch.tensor([0.0, 0.3, 4.0])
    assert torch.allclose(Swish().inverse(Swish()(fields)), fields, atol=1e-4)


def echo(couplings, steps):
    dynamics = hop.Synchronous(max_steps=steps)
    return hop.HopfieldNetwork(couplings, hop.Graded("relu"), dynamics)


def test_a_very_long_delay_keeps_its_signals_in_order():
    result = echo(hop.Dense([[1.0]]).delayed(10**7), 100).run(torch.ones(1))
    (line,) = result.carry.tensors.values()
    assert result.steps == 100 and line.shape == (1, 10**7, 1)
    assert line.flatten().nonzero().tolist() == [[10**7 - 100]]


def test_delays_count_together_against_their_limit():
    one = hop.Sparse(torch.eye(1024))
    for couplings in (one.delayed(2**20).delayed(2**20), one.delayed(2**20) + one.delayed(2**19)):
        with pytest.raises(ValueError, match="in all"):
            echo(couplings, 2).run(torch.ones(1024))

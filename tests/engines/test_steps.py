"""Whole-state steps: every engine against a plain loop, and the compiled ones against torch's."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torch_hopfield as hop
from tests import reference
from tests.engines.cases import integer_couplings, real_couplings
from tests.reference import array

pytestmark = pytest.mark.usefixtures("kernels_at_once")
seeds = st.integers(0, 2**31)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("kind", ["dense", "sparse", "spins", "mixing", "levels", "large"])
@settings(max_examples=20)
@given(
    seed=seeds,
    size=st.integers(1, 70),
    batch=st.sampled_from([1, 5, 37]),
    values=st.sampled_from([(-1, 1), (0, 1)]),
    tie=st.sampled_from(["keep", "high", "low"]),
    drive_rows=st.sampled_from([None, "shared", "own"]),
    extras=st.sets(st.sampled_from(["clamp", "shift", "record", "all steps"])),
)
def test_synchronous_steps_equal_a_plain_loop(
    backend, kind, seed, size, batch, values, tie, drive_rows, extras
):
    torch.manual_seed(seed)
    couplings, weight, divisor = integer_couplings(kind, size)
    if "shift" in extras:
        couplings = couplings + hop.Transformation.shift(size, 1)
        weight = weight + divisor * np.roll(np.eye(size), 1, 0)
    cues = hop.patterns.random(batch, size, values=(*values, 0))
    drive = torch.randint(-1, 2, (batch if drive_rows == "own" else 1, size)) * bool(drive_rows)
    clamp, early = (torch.rand(batch, size) < 0.3) & ("clamp" in extras), "all steps" not in extras
    dynamics = hop.Synchronous(max_steps=11, stop_early=early, backend=backend)
    result = hop.HopfieldNetwork(couplings, hop.Binary(values, tie), dynamics).run(
        cues,
        external=drive if drive_rows else None,
        clamp=clamp if "clamp" in extras else None,
        record="record" in extras,
    )
    assert (result.engine.name != "portable") == (backend == "auto" and cues.is_cpu)
    for sample, cue in enumerate(cues):
        own = array(drive.expand_as(cues)[sample]) * divisor, array(clamp[sample]) > 0
        expected = reference.parallel_steps(weight, array(cue), values, tie, *own, 11, early)
        found = result.state[sample].tolist(), result.period[sample], result.steps[sample]
        assert found == expected


def beside_torch(couplings, neurons, make, cues, **call):
    networks = (hop.HopfieldNetwork(couplings, neurons, make(backend=b)) for b in ("auto", "torch"))
    results = [network.run(cues, **call) for network in networks]
    assert [each.engine.name == "portable" for each in results] == [not cues.is_cpu, True]
    return results


def inputs(size, batch=37):
    return {"external": torch.randn(batch, size) / 2, "clamp": torch.rand(batch, size) < 0.2}


KINDS = ["dense", "sparse", "hebbian", "sum"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "neurons", [hop.Binary(), hop.Quantized([-1.5, 0, 2], [-0.3, 0.4])], ids=str
)
def test_discrete_neurons_on_real_weights_agree_exactly(kind, neurons):
    results = beside_torch(
        real_couplings(kind, 150), neurons, hop.Synchronous, torch.randn(37, 150), **inputs(150)
    )
    assert_close(results[0][:4], results[1][:4], atol=0, rtol=0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("activation", ["tanh", "sigmoid", "relu", "hardtanh"])
@pytest.mark.parametrize("form", ["synchronous", "potential", "rate"])
def test_graded_neurons_agree_and_stop_alike(kind, activation, form):
    def make(**options):
        if form == "synchronous":
            return hop.Synchronous(tol=1e-4, **options)
        return hop.Continuous(tau=0.8, dt=0.3, form=form, tol=1e-4, **options)

    parts = 0.15 * real_couplings(kind, 150), hop.Graded(activation, 1.2), make, torch.rand(37, 150)
    call = inputs(150)
    own, plain = beside_torch(*parts, **call)
    recorded, _ = beside_torch(*parts, **call, record=True)
    assert own.converged.all() and plain.converged.all()
    assert_close(own.state, plain.state, atol=3e-4, rtol=3e-4)
    assert (own.steps == plain.steps).float().mean() > 0.8
    assert_close(recorded[:4], own[:4], atol=0, rtol=0)
    assert len(recorded.trajectory) == own.steps.max() + 1


@pytest.mark.parametrize("activation", ["tanh", "sigmoid"])
def test_compiled_activations_are_as_precise_as_single_precision(activation):
    field, dynamics = torch.randn(64, 64) * torch.logspace(-6, 1, 64), hop.Synchronous(max_steps=1)
    network = hop.HopfieldNetwork(hop.Dense(torch.zeros(64, 64)), hop.Graded(activation), dynamics)
    exact = getattr(torch, activation)(field.double())
    assert_close(network(0 * field, external=field).double(), exact, atol=0, rtol=4e-7)


@pytest.mark.parametrize("batch", [1, 40])
def test_graded_neurons_are_found_in_a_two_cycle(batch):
    network = hop.HopfieldNetwork(hop.Dense([[0, -2], [-2, 0]]), hop.Graded(), hop.Synchronous())
    result = network.run(torch.full((batch, 2), 0.3))
    assert result.period.tolist() == [2] * batch
    assert result.steps.max() < 20


@pytest.mark.parametrize("dynamics", [hop.Continuous(), hop.Synchronous()], ids=str)
def test_a_diverging_batch_says_so_and_a_poisoned_sample_stays_alone(dynamics):
    network = hop.HopfieldNetwork(hop.Dense([[0, 9], [9, 0]]), hop.Graded("relu"), dynamics)
    network.lenient, cues = True, torch.zeros(40, 2)
    with pytest.raises(hop.DivergenceError):
        network(cues + 1)
    cues[33, 0] = torch.nan
    assert network(cues).isnan().any(-1).nonzero().tolist() == [[33]]


@pytest.mark.parametrize("couplings", [hop.Hebbian, lambda x: hop.Dense(hop.rules.hebb(x))])
def test_the_straight_through_gradient_is_the_same_on_every_engine(couplings):
    cues, gradients = hop.patterns.random(37, 32).requires_grad_(), []
    for result in beside_torch(couplings(hop.patterns.random(9, 32)), None, hop.Synchronous, cues):
        gradients.append(torch.autograd.grad(result.state.sum(), cues))
    assert set(result.period.tolist()) == {1, 2}
    assert_close(*gradients)


@pytest.mark.parametrize(
    "dynamics", [hop.Asynchronous, hop.Synchronous, hop.Continuous, hop.Blocks]
)
@pytest.mark.parametrize("batch", [1, 40])
def test_unused_steps_cost_nothing(dynamics, batch):
    couplings, neurons = hop.Dense([[0, 0.5], [0.5, 0]]), hop.Graded()
    network = hop.HopfieldNetwork(
        couplings, neurons, dynamics(max_steps=10**15), gradient="implicit"
    )
    assert network.run(torch.rand(batch, 2)).converged.all()


def test_a_subclass_may_still_replace_the_step_the_run_or_the_temperatures():
    from torch_hopfield.dynamics.base import Outcome

    class Reversed(hop.Synchronous):
        def step(self, system, state, temperature):
            return -super().step(system, state, temperature)

    class Once(hop.Dynamics):
        def run(self, system, state, watch):
            count = torch.ones(len(state), dtype=torch.long)
            return Outcome(system.respond(state), 0 * count, count, state)

    class Warm(hop.Asynchronous):
        def temperatures(self):
            return (1e-3,) * 3

    def run(dynamics):
        return hop.HopfieldNetwork(hop.Dense([[0.0]]), None, dynamics, bias=1).run(torch.zeros(1))

    assert run(Reversed()).state == -1
    assert run(Once()).state == 1
    assert run(Warm()).steps == 3

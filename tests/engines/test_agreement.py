"""The back ends against a plain loop, and against each other."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_hopfield as hop
from tests import reference
from tests.engines.cases import (
    assert_agree,
    assert_ran,
    beside_portable,
    integer_couplings,
    neurons_of,
    real_couplings,
)
from tests.reference import array

pytestmark = pytest.mark.usefixtures("kernels_at_once")
seeds = st.integers(0, 2**31)
# The CPU has one kernel for small batches and one that works on 32 samples at a time.
batches = st.sampled_from([1, 3, 7, 33])


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("kind", ["dense", "sparse", "spins", "mixing", "levels", "large"])
@settings(max_examples=25)
@given(
    seed=seeds,
    size=st.integers(1, 70),
    batch=batches,
    values=st.sampled_from([(-1, 1), (0, 1)]),
    tie=st.sampled_from(["keep", "high", "low"]),
    drive_rows=st.sampled_from([None, "shared", "own"]),
    clamped=st.booleans(),
)
def test_sweeps_equal_a_plain_loop(
    backend, kind, seed, size, batch, values, tie, drive_rows, clamped
):
    torch.manual_seed(seed)
    couplings, weight, divisor = integer_couplings(kind, size)
    cues = hop.patterns.random(batch, size, values=(*values, 0))
    order = torch.randperm(size).tolist()
    drive = torch.randint(-1, 2, (batch if drive_rows == "own" else 1, size)) * bool(drive_rows)
    clamp = (torch.rand(batch, size) < 0.3) & clamped
    dynamics = hop.Asynchronous(order, max_steps=4, backend=backend)
    result = hop.HopfieldNetwork(couplings, hop.Binary(values, tie), dynamics).run(
        cues, external=drive if drive_rows else None, clamp=clamp if clamped else None
    )
    assert_ran(result, backend)
    for sample, cue in enumerate(cues):
        state, steps = reference.sweeps(
            weight,
            array(cue),
            order,
            values=values,
            tie=tie,
            drive=array(drive.expand_as(cues)[sample]) * divisor,
            clamp=array(clamp[sample]),
            max_steps=4,
        )
        assert array(result.state[sample]).tolist() == state.tolist()
        assert result.steps[sample] == steps


@pytest.mark.parametrize("kind", ["dense", "sparse", "hebbian", "sum"])
@settings(max_examples=20)
@given(
    seed=seeds,
    size=st.integers(2, 40),
    batch=batches,
    order=st.sampled_from(["random", "sequential", "poisson"]),
    name=st.sampled_from(["binary", "quantized", "graded", "mixed"]),
)
def test_back_ends_agree_on_real_weights(kind, seed, size, batch, order, name):
    torch.manual_seed(seed)
    couplings, neurons = real_couplings(kind, size), neurons_of(name, size, seed)
    # Real activities leave rounding in a field, so input keeps it off the thresholds.
    cues, call = torch.randn(batch, size), {"external": torch.randn(size) / 100}
    results = beside_portable("auto", couplings, neurons, cues, order, call, max_steps=4)
    assert_agree(results, neurons)


@pytest.mark.parametrize("batch", [3, 40])
def test_random_ties_fall_alike_on_all_back_ends(batch):
    couplings, neurons = hop.Hebbian(hop.patterns.random(2, 9)), hop.Binary(tie="random")
    assert_agree(beside_portable("auto", couplings, neurons, torch.zeros(batch, 9)), neurons)


@pytest.mark.parametrize("batch", [2, 8])
@pytest.mark.parametrize(("size", "count"), [(4096, 30), (4700, 9), (40_000, 3)])
@pytest.mark.hardware
def test_narrow_integers_do_not_overflow_on_identical_patterns(size, count, batch):
    pattern = hop.patterns.random(1, size)
    patterns = torch.cat([pattern.expand(count, -1), -pattern.expand(count - 1, -1)])
    cues = hop.patterns.corrupt(pattern.expand(batch, -1), 0.01)
    assert (hop.HopfieldNetwork(hop.Hebbian(patterns))(cues) == pattern).all()


@settings(max_examples=20)
@given(seed=seeds, batch=st.integers(2, 40), simultaneous=st.booleans())
def test_a_batch_equals_its_samples_run_alone(seed, batch, simultaneous):
    torch.manual_seed(seed)
    dynamics = hop.Synchronous() if simultaneous else hop.Asynchronous()
    network = hop.HopfieldNetwork(hop.Hebbian(hop.patterns.random(8, 40)), None, dynamics)
    cues = hop.patterns.random(batch, 40)
    together = network.run(cues, generator=torch.Generator().manual_seed(seed))
    for sample, cue in enumerate(cues):
        alone = network.run(cue, generator=torch.Generator().manual_seed(seed))
        for own, shared in zip(alone[:4], together[:4], strict=True):
            assert torch.equal(own, shared[sample])


@pytest.mark.cpu
@pytest.mark.parametrize("dense", [False, True])
def test_a_seed_repeats_a_run_whatever_the_thread_count(dense):
    couplings = hop.Hebbian(hop.patterns.random(20, 300))
    couplings = hop.Dense(couplings.dense()) if dense else couplings
    network = hop.HopfieldNetwork(couplings, None, hop.Asynchronous(temperature=0.9, max_steps=9))
    cues, before, states = hop.patterns.random(100, 300), torch.get_num_threads(), []
    try:
        for threads, seed in ((1, 5), (3, 5), (3, 6)):
            torch.set_num_threads(threads)
            torch.manual_seed(seed)
            states.append(network(cues))
            assert torch.get_num_threads() == threads
    finally:
        torch.set_num_threads(before)
    assert torch.equal(states[0], states[1])
    assert not torch.equal(states[1], states[2])


def test_recording_does_not_change_a_run():
    dynamics = hop.Asynchronous(temperature=[0.8] * 5 + [0] * 20)
    network = hop.HopfieldNetwork(hop.Hebbian(hop.patterns.random(8, 64)), None, dynamics)
    cues = hop.patterns.random(10, 64)
    plain, recorded = (
        network.run(cues, record=record, generator=torch.Generator().manual_seed(3))
        for record in (False, True)
    )
    assert torch.equal(plain.state, recorded.trajectory[-1])
    assert torch.equal(plain.steps, recorded.steps)


@pytest.mark.parametrize("order", ["random", "poisson"])
@pytest.mark.parametrize("count", [3, 12, 30])
def test_long_runs_with_input_and_clamps_agree(order, count):
    couplings, neurons = 0.5 * hop.Hebbian(hop.patterns.random(count, 100)), hop.Binary()
    call = {"external": torch.randn(40, 100) / 8, "clamp": torch.rand(40, 100) < 0.1}
    results = beside_portable("auto", couplings, neurons, torch.randn(40, 100).sign(), order, call)
    assert results[0].steps.max() > 4
    assert_agree(results, neurons)


@pytest.mark.parametrize("kind", [hop.Dense, hop.Sparse])
@pytest.mark.parametrize("values", [(-1, 1), (0, 1)])
def test_double_precision_weights_that_cancel_do_so_on_all_back_ends(kind, values):
    for _ in range(10):
        upper = torch.randint(-4, 2, (7, 7)).triu(1).double() / 10
        couplings, neurons = kind(upper + upper.T), hop.Binary(values, "low")
        cues = hop.patterns.random(5, 7, values=values).double()
        results = beside_portable("auto", couplings, neurons, cues)
        assert_agree(results, neurons)
        fixed = hop.HopfieldNetwork(couplings, neurons).is_fixed_point(results[0].state)
        assert torch.equal(fixed, results[0].converged)


@pytest.mark.parametrize("order", ["random", "poisson"])
@pytest.mark.parametrize("name", ["binary", "mixed"])
def test_orders_of_their_own_agree(order, name):
    couplings, neurons = real_couplings("sum", 12), neurons_of(name, 12, 0)
    call, settings = {"clamp": torch.rand(9, 12) < 0.2}, {"shared_order": False, "max_steps": 5}
    results = beside_portable(
        "auto", couplings, neurons, torch.randn(9, 12), order, call, **settings
    )
    assert_agree(results, neurons)


POTENTIALS = {
    "cube": lambda: hop.potentials.Power(3),
    "square": lambda: hop.potentials.Power(2),
    "exp": hop.potentials.LogSumExp,
    "inhibition": lambda: hop.potentials.Inhibition(2.0, torch.randn(45)),
}


@pytest.mark.cpu
@pytest.mark.parametrize("potential", POTENTIALS)
@pytest.mark.parametrize("batch", [3, 20])
def test_fast_neurons_are_compiled_and_agree(potential, batch):
    weight, neurons = 4 * torch.randn(45, 20), hop.Binary()
    couplings = 0.5 * hop.FastNeurons(weight, POTENTIALS[potential]()).rescaled(
        *torch.rand(2, 20) + 0.5
    )
    cues, call = torch.randn(batch, 20), {"external": torch.randn(20)}
    assert_agree(
        beside_portable("numba", couplings, neurons, cues, call=call, max_steps=4), neurons
    )


@pytest.mark.cpu
@pytest.mark.parametrize("potential", ["cube", "exp"])
def test_ties_between_patterns_fall_alike_on_fast_neurons(potential):
    couplings = hop.FastNeurons(hop.patterns.random(12, 6), POTENTIALS[potential]())
    results = beside_portable("numba", couplings, hop.Binary(), reference.all_states(6, (-1, 0, 1)))
    assert results[0].converged.all()
    assert_agree(results, hop.Binary())

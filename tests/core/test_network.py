import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torch_hopfield as hop
from tests.reference import all_states

MOSS = [[-1, 1, -1, 1], [1, 1, -1, 1], [-1, -1, -1, 1]]
FLIP_FLOP = [[0, -1], [-1, 0]]
DISCRETE = [hop.Asynchronous, hop.Synchronous]


def test_moss_weights_and_energies():
    network = hop.HopfieldNetwork(4 * hop.Hebbian(MOSS))
    upper = network.couplings.dense()[tuple(torch.triu_indices(4, 4, 1))]
    assert upper.tolist() == [1, 1, -1, -1, 1, -3]
    energies = [2, -4, -4, 2, 4, -6, 2, 4, 4, 2, -6, 4, 2, -4, -4, 2]
    assert network.energy(all_states(4, (1, -1))).tolist() == energies


def test_moss_synchronous_steps():
    network = hop.HopfieldNetwork(hop.Hebbian(MOSS), None, hop.Synchronous())
    result = network.run(torch.tensor([[1.0, -1, -1, 1], [-1, -1, 1, 1]]), record=True)
    assert result.trajectory[1].tolist() == [[-1, 1, -1, 1], [-1, -1, -1, -1]]
    assert result.trajectory[2, 1].tolist() == [-1, -1, 1, 1]
    assert result.period.tolist() == [1, 2]
    assert result.converged.tolist() == [True, False]


def test_the_flip_flop_cycles_synchronously_and_settles_asynchronously():
    couplings, start = hop.Dense(FLIP_FLOP), -torch.ones(2)
    cycle = hop.HopfieldNetwork(couplings, None, hop.Synchronous()).run(start)
    assert (cycle.period, cycle.converged) == (2, False)
    ends = {tuple(hop.HopfieldNetwork(couplings)(start).tolist()) for _ in range(40)}
    assert ends == {(1, -1), (-1, 1)}


@pytest.mark.parametrize("dynamics", DISCRETE)
@pytest.mark.parametrize("values", [(-1, 1), (0, 1)])
def test_tie_rules(dynamics, values):
    def settle(tie, cue):
        neurons = hop.Binary(values, tie)
        return hop.HopfieldNetwork(hop.Dense(torch.zeros(2, 2)), neurons, dynamics()).run(cue)

    (low, high), cue = values, torch.tensor(values).float()
    assert settle("keep", cue).state.tolist() == [low, high]
    assert settle("high", cue).state.tolist() == [high, high]
    assert settle("low", cue).state.tolist() == [low, low]
    tossed = settle("random", cue.expand(2000, 2))
    assert (tossed.state == high).float().mean().item() == pytest.approx(0.5, abs=0.04)
    assert not tossed.converged.any()


@pytest.mark.parametrize("dynamics", DISCRETE)
def test_bias_external_input_and_clamp(dynamics):
    network = hop.HopfieldNetwork(hop.Dense(torch.zeros(3, 3)), None, dynamics(), bias=[1, 1, -1])
    external = torch.tensor([[0.0, -2, 0], [0, 0, 2]])
    assert network(torch.zeros(2, 3), external=external).tolist() == [[1, -1, -1], [1, 1, 1]]
    clamp = torch.tensor([True, False, False])
    assert network(torch.full((3,), -0.25), clamp=clamp).tolist() == [-0.25, 1, -1]
    assert network.field(torch.ones(2, 3), external).tolist() == [[1, -1, -1], [1, 1, 1]]


@pytest.mark.parametrize("dynamics", DISCRETE)
@pytest.mark.parametrize("batch", [(), (5,), (2, 3), (0,), (2, 0)])
def test_any_leading_dimensions(dynamics, batch):
    network = hop.HopfieldNetwork(hop.Hebbian(hop.patterns.random(2, 16)), None, dynamics())
    cue = torch.randn(*batch, 16)
    result = network.run(cue, record=True)
    assert result.state.shape == result.trajectory.shape[1:] == cue.shape
    assert result.converged.shape == result.period.shape == result.steps.shape == batch
    assert network.energy(cue).shape == network.is_fixed_point(cue).shape == batch
    assert torch.equal(result.trajectory[0], cue)
    assert torch.equal(result.trajectory[-1], result.state)
    if cue.numel():
        assert len(result.trajectory) == result.steps.max() + 1


@pytest.mark.parametrize("dynamics", DISCRETE)
@pytest.mark.parametrize("dtype", [torch.half, torch.bfloat16, torch.double])
def test_other_precisions_and_strides(dynamics, dtype):
    patterns = hop.patterns.random(3, 200)
    network = hop.HopfieldNetwork(hop.Hebbian(patterns), None, dynamics())
    cues = hop.patterns.corrupt(patterns, 0.1).to(dtype).T.contiguous().T
    before = cues.clone()
    for recalled in (network(cues), network.to(dtype)(cues)):
        assert recalled.dtype == dtype
        assert torch.equal(recalled.float(), patterns)
    assert torch.equal(cues, before)


@pytest.mark.parametrize("order", ["poisson", [0, 1]])
def test_converged_means_a_verified_fixed_point(order):
    dynamics = hop.Asynchronous(order, max_steps=2)
    network = hop.HopfieldNetwork(hop.Hebbian(hop.patterns.random(1, 5)), None, dynamics)
    result = network.run(all_states(5))
    assert torch.equal(result.converged, network.is_fixed_point(result.state))
    assert 0 < result.converged.sum() < 32


@pytest.mark.parametrize("dynamics", DISCRETE)
def test_above_zero_temperature_all_steps_run(dynamics):
    network = hop.HopfieldNetwork(hop.Dense(FLIP_FLOP), None, dynamics(temperature=0.01))
    result = network.run(torch.tensor([1.0, -1.0]))
    assert (result.steps, result.converged) == (100, False)


def test_progress_is_shown_only_on_request(capsys):
    network = hop.HopfieldNetwork(hop.Dense(FLIP_FLOP))
    network.run(torch.ones(2))
    assert capsys.readouterr().err == ""
    network.run(torch.ones(2), progress=True)
    assert "2/2" in capsys.readouterr().err


def test_a_weight_changed_in_place_acts_at_once():
    network = hop.HopfieldNetwork(hop.Dense(FLIP_FLOP))
    assert network(torch.ones(2)).prod() == -1
    network.couplings.weight.data.neg_()
    assert network(torch.tensor([1.0, -1.0])).prod() == 1


@settings(max_examples=60)
@given(
    seed=st.integers(0, 2**31),
    name=st.sampled_from(["spins", "bits", "levels", "graded", "mixed"]),
    form=st.sampled_from(["plain", "rescaled", "fast"]),
    order=st.sampled_from(["random", "poisson"]),
)
def test_energy_never_rises_under_asynchronous_updates(seed, name, form, order):
    torch.manual_seed(seed)
    levels, graded = hop.Quantized([-2, -1, 0.5, 3], [-1, 0.3, 0.4]), hop.Graded("sigmoid", 3)
    neurons = {
        "spins": hop.Binary(),
        "bits": hop.Binary((0, 1)),
        "levels": levels,
        "graded": hop.Graded(gain=2),
        "mixed": hop.Mixed([(range(4), hop.Binary()), (range(4, 8), levels), ([8, 9], graded)]),
    }[name]
    upper = torch.randn(10, 10).double().triu(1)
    couplings = hop.Dense(upper + upper.T)
    if form == "rescaled":
        couplings = couplings.rescaled(*(torch.rand(2, 10).double() + 0.2))
    elif form == "fast" and name in ("spins", "bits"):
        couplings = couplings + hop.FastNeurons(torch.randn(3, 10).double(), lambda u: u**3 / 9)
    dynamics = hop.Asynchronous(order, max_steps=6)
    network = hop.HopfieldNetwork(couplings, neurons, dynamics, bias=torch.randn(10).double())
    cues, external = neurons(torch.randn(4, 10).double()), torch.randn(4, 10).double()
    energies = network.energy(network.run(cues, external=external, record=True)[-1], external)
    assert (energies.diff(dim=0) <= 1e-9).all()
    assert (energies[-1] < energies[0]).any()


def test_nonsymmetric_couplings_have_no_energy():
    with pytest.raises(ValueError, match=r"not symmetric.*Lyapunov"):
        hop.HopfieldNetwork(hop.Dense([[0, 1], [0, 0]])).energy(torch.ones(2))

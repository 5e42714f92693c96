import itertools

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch.testing import assert_close

import torch_hopfield as hop
from tests.reference import array
from torch_hopfield.theory import overlap_flow

MIXINGS = [[[1, 0], [0, 1]], [[0, -1], [-1, 0]], [[1, -1], [1, 1]]]
START = [0.5, 0.1]


def test_the_checked_end_points():
    temperatures = torch.tensor([0.3, 0.5, 0.8, 1.2])[:, None]
    ends = overlap_flow(START, [100], mixing=MIXINGS, temperature=temperatures)[0]
    retrieved = torch.tensor([0.99741, 0.95750, 0.71041, 0])[:, None] * torch.tensor([1, 0])
    mixed = torch.tensor([0.49871, 0.47875, 0.35521, 0])[:, None] * torch.tensor([1, -1])
    assert_close(ends[:, :2], torch.stack([retrieved, mixed], 1), atol=1e-5, rtol=0)
    assert ends[3, 2].abs().max() < 1e-5


@pytest.mark.parametrize(("temperature", "period"), [(0.3, 7.923), (0.5, 6.838), (0.8, 6.337)])
def test_the_checked_periods_of_the_limit_cycle(temperature, period):
    times = np.arange(40, 60, 0.02)
    q = array(overlap_flow(START, times, mixing=MIXINGS[2], temperature=temperature))[:, 0]
    rising = np.flatnonzero((q[:-1] < 0) & (q[1:] >= 0))
    crossings = times[rising] - 0.02 * q[rising] / (q[rising + 1] - q[rising])
    assert np.diff(crossings).mean() == pytest.approx(period, abs=1e-3)


def test_the_flow_equals_scipy():
    mixing, start = array(torch.randn(4, 4)), array(torch.rand(4) / 4)
    signs = np.array(list(itertools.product([1, -1], repeat=4)))

    def velocity(_, q):
        return np.tanh(signs @ mixing @ q / 0.6) @ signs / 16 - q

    exact = solve_ivp(velocity, (0, 3), start, t_eval=[0, 1, 3], rtol=1e-10, atol=1e-12).y.T
    flow = overlap_flow(start, [0, 1, 3], mixing=mixing, temperature=0.6)
    np.testing.assert_allclose(array(flow), exact, atol=1e-5)


def test_many_patterns_are_sampled():
    start = torch.nn.functional.pad(torch.tensor(START), (0, 18))
    few, many = (overlap_flow(q, [2], temperature=0.5) for q in (start[:2], start))
    assert_close(many[:, :2], few, atol=0.01, rtol=0)
    assert many[:, 2:].abs().max() < 0.03


def test_the_flow_is_differentiable():
    def flow(start, mixing, temperature):
        return overlap_flow(start, [0.3], mixing=mixing, temperature=temperature, dt=0.1)

    inputs = torch.rand(2) / 2, torch.randn(2, 2), torch.tensor(0.7)
    assert torch.autograd.gradcheck(flow, [x.double().requires_grad_() for x in inputs])


def largest_deviation_of_a_run(mixing):
    patterns = hop.patterns.random(2, 100_000)
    cue = torch.where(2 * torch.rand(100_000) - 1 < torch.tensor(START) @ patterns, 1.0, -1.0)
    dynamics = hop.Asynchronous("poisson", temperature=0.5, max_steps=10)
    network = hop.HopfieldNetwork(hop.Hebbian(patterns, mixing), None, dynamics)
    measured = network.run(cue, record=True).trajectory @ patterns.T / 100_000
    predicted = overlap_flow(measured[0], range(11), mixing=mixing, temperature=0.5)
    return (measured - predicted).abs().max().item()


@pytest.mark.parametrize("mixing", MIXINGS)
@pytest.mark.hardware
def test_a_typical_poisson_run_of_100000_neurons_follows_the_flow(mixing):
    # On the limit cycle the phase diffuses, and about one run in eight strays beyond 0.03.
    assert np.median([largest_deviation_of_a_run(mixing) for _ in range(9)]) < 0.03


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [1, 0]}, "increasing"),
        ({"times": [1e12]}, "steps"),
        ({"temperature": -1}, "at least 0"),
        ({"mixing": torch.eye(3)}, "mixing must have shape"),
    ],
)
def test_misuse_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        overlap_flow(START, **{"times": [1], "temperature": 0.5, **arguments})

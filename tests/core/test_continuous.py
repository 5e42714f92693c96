import numpy as np
import pytest
import torch
from scipy.integrate import quad, solve_ivp
from torch.testing import assert_close

import torch_hopfield as hop
from tests.reference import array

FORMS = ["potential", "rate"]


@pytest.mark.parametrize("form", FORMS)
def test_the_flip_flop_reaches_its_checked_state(form):
    dynamics = hop.Continuous(form=form)
    network = hop.HopfieldNetwork(hop.Dense([[0, -1], [-1, 0]]), hop.Graded(gain=2), dynamics)
    result = network.run(torch.tensor([[0.1, -0.1], [-0.9, 0.9]]))
    assert_close(result.state, torch.tensor([[1, -1], [-1, 1]]) * 0.9575, atol=1e-4, rtol=0)
    assert result.converged.all()
    assert result.steps[1] < result.steps[0]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("method", "order"), [("euler", 1), ("rk4", 4)])
def test_the_error_against_scipy_falls_with_the_order_of_the_method(form, method, order):
    weight, (bias, start) = torch.randn(5, 5).double(), torch.rand(2, 5).double() - 0.5
    w, b, tau, gain = array(weight), array(bias), 0.7, 1.5
    slope, begin = {
        "potential": (lambda _, x: -x / tau + w @ np.tanh(gain * x) + b, start.atanh() / gain),
        "rate": (lambda _, v: (np.tanh(gain * tau * (w @ v + b)) - v) / tau, start),
    }[form]
    exact = solve_ivp(slope, (0, 1), array(begin), rtol=1e-13, atol=1e-13).y[:, -1]
    exact = np.tanh(gain * exact) if form == "potential" else exact
    errors = []
    for steps in (50, 100):
        dynamics = hop.Continuous(
            tau=tau, dt=1 / steps, form=form, method=method, tol=0, max_steps=steps
        )
        network = hop.HopfieldNetwork(hop.Dense(weight), hop.Graded(gain=gain), dynamics, bias=bias)
        errors.append(np.abs(array(network(start)) - exact).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("activation", ["tanh", "sigmoid", "hardtanh", "relu"])
def test_energy_never_rises(form, activation):
    upper, neurons = torch.randn(8, 8).double().triu(1) / 6, hop.Graded(activation, 1.2)
    couplings = hop.Dense(upper + upper.T).rescaled(*(torch.rand(2, 8).double() / 2 + 0.5))
    dynamics = hop.Continuous(tau=0.8, dt=0.02, form=form, max_steps=200)
    network = hop.HopfieldNetwork(couplings, neurons, dynamics, bias=torch.randn(8).double())
    energies = network.energy(network.run(torch.rand(6, 8).double(), record=True).trajectory)
    assert (energies.diff(dim=0) <= 1e-12).all()


def test_langevin_noise_has_the_thermal_variance():
    dynamics = hop.Continuous(dt=0.01, temperature=0.01, max_steps=500)
    network = hop.HopfieldNetwork(hop.Dense([[0.0]]), hop.Graded("hardtanh"), dynamics)
    assert network(torch.zeros(20_000, 1)).var().item() == pytest.approx(0.01, rel=0.05)


@pytest.mark.parametrize("dynamics", [hop.Continuous(), hop.Synchronous(), hop.Asynchronous()])
def test_a_diverging_run_says_so(dynamics):
    network = hop.HopfieldNetwork(hop.Dense([[0, 9], [9, 0]]), hop.Graded("relu"), dynamics)
    with pytest.raises(hop.DivergenceError, match=r"diverged.*smaller"):
        network(torch.ones(2))


def test_at_high_gain_the_stable_states_are_the_binary_ones():
    couplings = hop.Hebbian(hop.patterns.random(3, 60))
    settled = hop.HopfieldNetwork(couplings, hop.Graded(gain=500))(torch.rand(20, 60) * 2 - 1)
    assert hop.HopfieldNetwork(couplings).is_fixed_point(settled.sign()).all()


class Softsign(hop.Graded):
    def forward(self, field):
        return field / (1 + field.abs())


@pytest.mark.parametrize(
    ("neurons", "inverse"),
    [
        (hop.Graded("tanh", 2), lambda v: np.arctanh(v) / 2),
        (hop.Graded("sigmoid", 2), lambda v: np.log(v / (1 - v)) / 2),
        (hop.Graded("relu", 2), lambda v: v / 2),
        (hop.Graded("hardtanh", 2), lambda v: v / 2),
        (Softsign(), lambda v: v / (1 - v)),
        (hop.Quantized([0, 0.5, 1], [-1, 3]), lambda v: -1 if v < 0.5 else 3),
    ],
)
def test_a_neurons_energy_is_the_integral_of_its_inverse(neurons, inverse):
    low, high = neurons.energy(torch.tensor([0.2, 0.9], dtype=torch.float64))
    assert float(high - low) == pytest.approx(quad(inverse, 0.2, 0.9, points=[0.5])[0], abs=1e-6)

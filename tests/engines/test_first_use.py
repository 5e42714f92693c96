"""A GPU kernel is checked at its first use, and a faulty one gives way to the portable engine."""

import sys

import pytest
import torch

import torch_hopfield as hop
from torch_hopfield.engines import first_use, table

pytest.importorskip("triton", "3.3", reason="Triton exists for Linux only")
pytestmark = [
    pytest.mark.hardware,
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
]
CUDA = "torch_hopfield.engines.cuda"


@pytest.fixture(autouse=True)
def checks(monkeypatch):
    """A new process, as far as the check knows, and a list of the checks that it makes."""
    made, difference = [], first_use._difference
    monkeypatch.setattr(first_use, "passed", set())
    monkeypatch.setattr(first_use, "faults", {})
    monkeypatch.setattr(first_use, "_difference", lambda *a: (made.append(a), difference(*a))[1])
    table.load.cache_clear()
    return made


def train(dynamics, neurons=hop.Binary, backend="triton"):
    couplings = hop.Dense(torch.tensor([[0.0, 1], [1, 0]]), trainable=True)
    network = hop.HopfieldNetwork(
        couplings, neurons(), dynamics(backend=backend, max_steps=4), bias=3
    )
    result = network.run(-torch.ones(2) / 2)
    return result.engine, result.state, torch.autograd.grad(result.state.sum(), couplings.weight)


def spoil(monkeypatch, module, kernel, output):
    """Make a kernel give a wrong sign for the first neuron."""
    launch = pytest.importorskip(f"{CUDA}.{module}").launch

    def spoilt(own, programs, device, arguments):
        launch(own, programs, device, arguments)
        if own.fn.__name__ == kernel:
            arguments[output][..., 0] *= -1

    monkeypatch.setattr(f"{CUDA}.{module}.launch", spoilt)


FAULTS = {
    "sweeps": (hop.Asynchronous, hop.Binary, ("engine", "advance", "states")),
    "binary": (hop.Synchronous, hop.Binary, ("step_engine", "forward", "states")),
    "euler": (hop.Continuous, hop.Graded, ("step_engine", "forward", "states")),
    "backward": (hop.Synchronous, hop.Graded, ("step_engine", "backward", "by_state")),
}


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.parametrize("fault", ["wrong", "broken", "missing"])
def test_a_faulty_kernel_warns_once_and_the_answer_is_right(name, fault, monkeypatch, checks):
    dynamics, neurons, (module, kernel, output) = FAULTS[name]
    if fault == "wrong":
        spoil(monkeypatch, module, kernel, output)
    elif fault == "broken":
        monkeypatch.setattr(f"{CUDA}.{'sweeps' if name == 'sweeps' else 'steps'}.{kernel}", None)
    else:
        monkeypatch.setitem(sys.modules, f"{CUDA}.{module}", None)
    with pytest.warns(hop.HopfieldWarning, match="portable") as caught:
        found = [train(dynamics, neurons) for _ in range(2)]
    assert [each.category for each in caught].count(hop.HopfieldWarning) == len(checks) == 1
    for engine, *values in found:
        assert engine.name == "portable"
        torch.testing.assert_close(values, [*train(dynamics, neurons, "torch")[1:]])


@pytest.mark.parametrize("name", FAULTS)
def test_a_sound_kernel_is_checked_once_and_leaves_the_random_stream_alone(name, checks):
    streams = []
    for _ in range(2):
        torch.manual_seed(1)
        assert train(*FAULTS[name][:2])[0].name == "triton"
        streams.append(torch.rand(3).tolist() + torch.rand(3, device="cpu").tolist())
    assert streams[0] == streams[1] and len(checks) == 1


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu")])
def test_the_check_ignores_the_callers_modes(mode):
    network = hop.HopfieldNetwork(
        hop.Dense([[0.5]]), hop.Graded(), hop.Continuous(backend="triton")
    )
    with mode():
        assert network.run(torch.zeros(1)).engine.name == "triton"


def test_a_capture_takes_the_kernel_only_once_it_has_been_checked(monkeypatch, checks):
    dynamics = hop.Synchronous(max_steps=9, stop_early=False, temperature=1.0)
    network, cue = hop.HopfieldNetwork(hop.Dense([[0.5]]), None, dynamics), torch.ones(1)
    monkeypatch.setattr(table, "_lacks_a_gpu", lambda plan, cue: False)

    def captured():
        with monkeypatch.context() as patch:
            for module in (first_use, table):
                patch.setattr(module, "is_capturing", lambda device: True)
            for module in ("engines.table", "engines.dispatch", "dynamics.execution"):
                patch.setattr(f"torch_hopfield.{module}.has_values", lambda tensor: False)
            return network.run(cue, temperature=1.0).engine

    assert "before the capture" in captured().declined["triton_steps"] and not checks
    assert network.run(cue, temperature=1.0).engine.name == "triton"
    assert captured().name == "triton" and len(checks) == 1

"""The Triton kernel: on the GPU with `--device cuda`, and otherwise in Triton's interpreter."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_hopfield as hop
from tests.engines.cases import (
    assert_agree,
    beside_portable,
    integer_couplings,
    neurons_of,
    real_couplings,
)
from tests.reference import array, chi_squared_p_value, histogram

pytest.importorskip("triton", reason="Triton exists for Linux only")
pytestmark = [
    pytest.mark.hardware,
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
]
ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def _booleans_in_the_interpreter(monkeypatch):
    """The interpreter of Triton 3.2 lacks this one type of the compiler's."""
    from triton.language import int1
    from triton.runtime.interpreter import InterpreterBuilder

    if not hasattr(InterpreterBuilder, "get_int1_ty"):
        monkeypatch.setattr(InterpreterBuilder, "get_int1_ty", lambda self: int1, raising=False)


@pytest.mark.parametrize("kind", ["dense", "sparse", "spins", "mixing"])
@pytest.mark.parametrize("tie", ["keep", "high", "low", "random"])
def test_ties_clamps_and_input_agree_exactly(kind, tie):
    torch.manual_seed(len(kind + tie))
    neurons = hop.Binary((0, 1) if tie == "high" else (-1, 1), tie)
    call = {
        "external": torch.randint(-1, 2, (2, 7)),
        "clamp": torch.rand(len(tie) % 2 + 1, 7) < 0.3,
    }
    couplings, cues = integer_couplings(kind, 7)[0], torch.randint(-1, 2, (2, 7))
    assert_agree(
        beside_portable("triton", couplings, neurons, cues, call=call, max_steps=3), neurons
    )


@pytest.mark.parametrize(("seed", "kind"), [*enumerate(["dense", "sparse", "hebbian", "sum"])])
@pytest.mark.parametrize("name", ["quantized", "graded", "mixed"])
def test_every_neuron_agrees_on_real_weights(seed, kind, name):
    neurons, cues = neurons_of(name, 6, seed), torch.randn(2, 6)
    cues, order = (cues.double(), "poisson") if seed % 2 else (cues, "sequential")
    results = beside_portable("triton", real_couplings(kind, 6), neurons, cues, order, max_steps=3)
    assert_agree(results, neurons)


def test_sizes_beyond_one_block_agree():
    weight = torch.randn(1100, 1100)
    couplings = hop.Dense(weight) + hop.Hebbian(weight.T) + hop.Sparse(weight.roll(1, 0))
    cues, order = torch.randn(1, 1100), [1099, 3, 1050, 7, 1099, 500, 1024, 1023]
    results = beside_portable("triton", couplings, hop.Graded("relu"), cues, order, max_steps=1)
    assert_agree(results, hop.Graded())


def test_annealing_draws_the_same_noise_as_the_portable_path():
    couplings, neurons = real_couplings("sum", 8), hop.Binary()
    results = beside_portable(
        "triton", couplings, neurons, torch.ones(3, 8), temperature=[1, 0.5, 0, 0]
    )
    assert_agree(results, neurons)


def test_multi_level_samples_follow_the_exact_distribution():
    dynamics = hop.Asynchronous("sequential", temperature=2.0, max_steps=1, backend="triton")
    neurons, start = hop.Quantized([-1, 0, 2], [-0.5, 0.7]), -torch.ones(2)
    network = hop.HopfieldNetwork(hop.Dense([[0, 1], [1, 0]]), neurons, dynamics, bias=[1.5, 0])
    space = hop.analysis.StateSpace(network)
    counts = histogram(network(start.expand(400, 2)), space.states)
    assert chi_squared_p_value(counts, array(space.evolve(start)[-1])) > 1e-4
    assert chi_squared_p_value(counts, array(space.boltzmann(2.0))) < 1e-4


def test_inputs_temperatures_and_a_carry_agree():
    couplings, neurons = real_couplings("sum", 8), hop.Binary()
    call = {"inputs": torch.randn(4, 3, 8), "temperature": [0, 0.5, 2], "external": torch.randn(8)}
    whole = beside_portable("triton", couplings, neurons, torch.ones(3, 8), call=call)
    assert_agree(whole, neurons)
    network = hop.HopfieldNetwork(couplings, neurons, hop.Asynchronous(backend="triton"))
    head, tail = ({**call, "inputs": part} for part in call["inputs"].split(2))
    first = network.run(torch.ones(3, 8), generator=torch.Generator().manual_seed(1), **head)
    assert torch.equal(network.run(first.state, carry=first.carry, **tail).state, whole[0].state)


def test_no_integer_argument_makes_the_kernel_compile_again():
    from torch_hopfield.engines.cuda import sweeps

    integers = {name for name, kind in sweeps.advance.fn.__annotations__.items() if kind is int}
    assert len(integers) > 8
    assert integers <= set(sweeps.UNSPECIALISED)


def test_divergence_is_reported():
    dynamics = hop.Asynchronous(backend="triton")
    network = hop.HopfieldNetwork(hop.Dense([[0, 1e9], [1e9, 0]]), hop.Graded("relu"), dynamics)
    with pytest.raises(hop.DivergenceError):
        network(torch.ones(2))


@pytest.mark.parametrize("order", ["random", "poisson"])
@pytest.mark.parametrize("shared", [True, False])
def test_many_blocks_of_visits_with_many_flips_agree(order, shared):
    couplings, neurons = hop.Hebbian(hop.patterns.random(40, 70)), hop.Binary()
    cues, settings = hop.patterns.random(2, 70), {"shared_order": shared, "max_steps": 4}
    assert_agree(beside_portable("triton", couplings, neurons, cues, order, **settings), neurons)


def binaries_of(group, folder):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(folder)}
    command = [sys.executable, "-m", "tests.engines.ahead_of_time", group]
    output = subprocess.check_output(command, cwd=ROOT, env=environment, text=True)
    binaries = [json.loads(line) for line in output.splitlines()]
    assert [each["target"] for each in binaries] == ["sm_80", "sm_86", "sm_90a"] * (
        len(binaries) // 3
    )
    return binaries


@pytest.mark.cpu
def test_the_sweeps_compile_and_spins_need_no_double_or_barrier(tmp_path):
    binaries = binaries_of("sweeps", tmp_path)
    assert len(binaries) == 15
    assert {b["case"] for b in binaries if not b["float64"]} == {"spins", "graded"}
    for binary in binaries[:3]:
        reasons = [line.rpartition("# ")[2] for line in binary["barriers"]]
        assert set(reasons) == {"before a flip", "after a flip", "at the end"}


@pytest.mark.cpu
def test_the_steps_compile_with_no_spill_and_no_coarse_product(tmp_path):
    pytest.importorskip("triton", "3.3")
    binaries = binaries_of("steps", tmp_path)
    assert [each["kernel"] for each in binaries[::3]] == ["forward", "backward"] * 7
    for binary in binaries:
        assert not (binary["spilled"] or binary["tensor_cores"]), binary["case"]
        assert binary["shared"] <= 48 << 10
    assert {b["case"] for b in binaries if b["float64"]} == {"ties", "double"}

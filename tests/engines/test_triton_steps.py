"""The Triton kernels for whole-state steps, beside the portable engine that autograd follows.

They run on the GPU with `--device cuda`, and otherwise in Triton's interpreter.
"""

import os

import pytest
import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_hopfield as hop
from tests.engines.cases import integer_couplings
from torch_hopfield.engines import table

pytest.importorskip("triton", "3.3", reason="Triton exists for Linux only")
pytestmark = [
    pytest.mark.hardware,
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
]
N = 37


@pytest.fixture(autouse=True)
def launched(monkeypatch):
    """The names of the kernels so far."""
    from torch_hopfield.engines.cuda import step_engine

    names, launch = [], step_engine.launch
    monkeypatch.setattr(
        step_engine, "launch", lambda k, *rest: (names.append(k.fn.__name__), launch(k, *rest))
    )
    others = [each for each in table.ENGINES if each.name in ("triton_steps", "steps")]
    monkeypatch.setattr(table, "ENGINES", tuple(others))
    return names


def trained_couplings(kind, size=N):
    post, pre = torch.randn(2, 35, size) / 2
    parts = {
        "dense": lambda: hop.Dense(torch.randn(size, size) / size**0.5 / 2, trainable=True),
        "hebbian": lambda: hop.Hebbian(pre[:3], trainable=True),
        "low_rank": lambda: hop.LowRank(post, pre, trainable=True),
        "index": lambda: (
            torch.nn.Parameter(torch.tensor(0.4)) * hop.Transformation(torch.randint(size, (size,)))
        ),
    }
    if kind != "sum":
        return parts[kind]()
    first, *others = (0.5 * part() for part in parts.values())
    return sum(others, first)


DYNAMICS = {
    "synchronous": hop.Synchronous,
    "rate": lambda **o: hop.Continuous(form="rate", dt=0.4, tau=0.8, **o),
    "potential": lambda **o: hop.Continuous(dt=0.4, tau=0.8, **o),
}


def both(couplings, neurons, dynamics, cue, settings=None, gradient="auto", **call):
    """The result and the gradients of the kernel, and of the portable engine."""
    found = []
    for backend in ("triton", "torch"):
        moves = dynamics(backend=backend, **settings or {})
        network = hop.HopfieldNetwork(couplings, neurons, moves, gradient=gradient)
        torch.manual_seed(1)
        result = network.run(cue, **call)
        assert result.engine.variant == {"triton": "triton_steps", "torch": "steps"}[backend]
        outputs = [result.state, result.trajectory, *result.carry.tensors.values()]
        torch.manual_seed(2)
        loss = sum((x * torch.randn(x.shape)).sum() for x in outputs if x is not None)
        given = [cue, *network.parameters(), *call.values()]
        sources = [x for x in given if getattr(x, "requires_grad", False)]
        gradients = torch.autograd.grad(loss, sources) if loss.requires_grad else ()
        found.append((tuple(result), result.carry.tensors, gradients))
    return found


def agree(found, tolerance=2e-5):
    assert_close(*found, atol=tolerance, rtol=tolerance * 10, equal_nan=True)


@pytest.mark.parametrize(
    ("kind", "form"),
    [(kind, "synchronous") for kind in ("dense", "hebbian", "low_rank", "index")]
    + [("sum", form) for form in (*DYNAMICS, "binary")],
)
def test_driven_runs_and_their_gradients_agree(kind, form, launched, monkeypatch):
    # Small tiles give every loop of the kernels several passes.
    limits = "torch_hopfield.engines.cuda.step_engine.INTERPRETER_LIMITS"
    monkeypatch.setattr(limits, (2, 32, 2048))
    neurons = hop.Binary() if form == "binary" else hop.Graded(gain=1.3)
    cue, inputs = torch.rand(3, N, requires_grad=True), torch.randn(4, 3, N, requires_grad=True)
    dynamics = DYNAMICS.get(form, hop.Synchronous)
    agree(both(trained_couplings(kind), neurons, dynamics, cue, inputs=inputs, record=True))
    assert launched[-2:] == ["forward", "backward"]


@pytest.mark.parametrize("activation", ["tanh", "sigmoid", "relu", "hardtanh", "identity"])
@pytest.mark.parametrize("form", DYNAMICS)
def test_each_activation_agrees_with_a_trained_gain_lengths_and_clamps(activation, form):
    neurons = hop.Graded(activation, torch.nn.Parameter(torch.tensor(0.8)))
    cue, inputs = (torch.rand(3, N) * 0.8 + 0.1).requires_grad_(), torch.randn(4, 3, N)
    inputs[2:, 1] = torch.nan
    call = {"inputs": inputs.requires_grad_(), "lengths": [4, 2, 0], "record": form != "rate"}
    call |= {"clamp": torch.rand(3, N) < 0.3, "external": torch.randn(N, requires_grad=True)}
    agree(both(trained_couplings("dense"), neurons, DYNAMICS[form], cue, **call))


@pytest.mark.parametrize("form", DYNAMICS)
@pytest.mark.parametrize("mode", ["gradient", "two launches", "inference", "implicit"])
def test_samples_stop_on_their_own(form, mode, monkeypatch, launched):
    if mode == "two launches":
        monkeypatch.setattr("torch_hopfield.engines.cuda.step_engine.MOST_GUESSED_ENTRIES", 0)
    couplings, cue = trained_couplings("hebbian", 9).double(), torch.zeros(3, 9).double()
    external = (torch.randn(3, 9) * torch.tensor([[0.0], [0.01], [2]])).double().requires_grad_()
    options = {"gradient": "implicit"} if mode == "implicit" else {"record": mode != "inference"}
    with torch.set_grad_enabled(mode != "inference"):
        given = couplings, hop.Graded(), DYNAMICS[form], cue, {"tol": 1e-3}
        found = both(*given, external=external, **options)
    agree(found, 1e-12 if mode != "implicit" else 1e-6)
    _, converged, _, steps, _ = found[0][0]
    assert converged.all() and len(set(steps.tolist())) == 3
    assert mode != "two launches" or launched[-3:] == ["forward", "forward", "backward"]


@pytest.mark.parametrize("kind", ["dense", "spins", "mixing", "large"])
@pytest.mark.parametrize("tie", ["keep", "high", "low", "random"])
@pytest.mark.parametrize("stop_early", [True, False])
def test_ties_cycles_and_periods_agree_exactly(kind, tie, stop_early):
    torch.manual_seed(len(kind + tie))
    couplings = integer_couplings(kind, 7)[0] + 0.5 * hop.Transformation.shift(7, 1)
    neurons, cues = (
        hop.Binary((0, 1) if tie == "high" else (-1, 1), tie),
        torch.randint(-1, 2, (6, 7)),
    )
    call = {"external": torch.randint(-1, 2, (6, 7)) / 2, "clamp": torch.rand(7) < 0.3}
    settings = {"max_steps": 6, "stop_early": stop_early}
    agree(both(couplings, neurons, hop.Synchronous, cues, settings, record=True, **call), 0)


def test_two_cycles_are_found_for_graded_and_binary_neurons():
    flip_flop, cues = hop.Dense([[0, -3], [-3, 0]]), torch.tensor([[-1.0, -1], [1, -1]])
    for neurons in (hop.Binary(), hop.Graded()):
        found = both(flip_flop, neurons, hop.Synchronous, cues)
        agree(found)
        assert found[0][0][2].tolist() == [2, 1]


@pytest.mark.parametrize("gradient", ["stepwise", "straight-through"])
@pytest.mark.parametrize("heat", ["constant", "annealed", "samples", "trained", "computed"])
def test_two_level_neurons_draw_the_portable_engines_noise(heat, gradient):
    settings = {
        "constant": {"temperature": 0.7, "max_steps": 4},
        "annealed": {"temperature": [1, 0.5, 0, 0, 0, 0]},
        "trained": {"temperature": torch.nn.Parameter(torch.tensor([1, 0.7]))},
    }.get(heat, {"max_steps": 4})
    own = {"samples": [0, 0.5, 2], "computed": torch.tensor([0.3, 0.5, 2], requires_grad=True)}
    neurons, cue = hop.Quantized([-1, 2], [0.3]), torch.randn(3, N, requires_grad=True)
    given = trained_couplings("sum"), neurons, hop.Synchronous, cue, settings, gradient
    agree(both(*given, temperature=own.get(heat), record=True), 1e-4)


@pytest.mark.cpu
@pytest.mark.parametrize("form", ["rate", "potential"])
@pytest.mark.parametrize("temperature", [0.3, [0.5, 0.1, 0, 0]])
def test_langevin_noise_agrees(form, temperature):
    if not os.environ.get("TRITON_INTERPRET"):
        pytest.skip("a GPU draws the noise of all steps at once")
    settings, cue = {"temperature": temperature, "max_steps": 4}, torch.rand(3, N).requires_grad_()
    given = trained_couplings("dense"), hop.Graded(gain=1.5), DYNAMICS[form], cue, settings
    agree(both(*given, clamp=torch.rand(N) < 0.2, record=True))


def test_a_cut_run_goes_on_with_its_potentials_and_its_noise():
    couplings, inputs = trained_couplings("low_rank"), torch.randn(5, 2, N)
    for neurons, dynamics in (
        (hop.Graded("relu"), DYNAMICS["potential"](backend="triton")),
        (hop.Binary(), hop.Synchronous(temperature=1.0, backend="triton")),
    ):
        network, start = hop.HopfieldNetwork(couplings, neurons, dynamics), torch.zeros(2, N)
        torch.manual_seed(3)
        whole = network(start, inputs=inputs)
        torch.manual_seed(3)
        first = network.run(start, inputs=inputs[:2])
        assert_close(network.run(first.state, inputs=inputs[2:], carry=first.carry).state, whole)


@pytest.mark.parametrize("name", ["transformation", "hebbian", "nonsymmetric"])
@pytest.mark.parametrize("activation", ["tanh", "sigmoid"])
def test_the_recurrent_layer_agrees(name, activation, launched):
    found, x = [], 3 * torch.randn(5, 2, 3)
    for backend in ("triton", "torch"):
        torch.manual_seed(1)
        parts = {
            "neurons": hop.Graded(activation),
            "dynamics": DYNAMICS["potential"](backend=backend),
        }
        layer = hop.HopfieldRNN(3, N, couplings=name, num_patterns=4, **parts)
        output, _ = checkpoint(layer, x, use_reentrant=False)
        found.append((output, torch.autograd.grad(output.square().sum(), [*layer.parameters()])))
    agree(found, 1e-4)
    assert "backward" in launched


@pytest.mark.parametrize("form", [*DYNAMICS, "binary"])
def test_second_derivatives_and_batched_gradients_agree(form):
    couplings, inputs, found = trained_couplings("hebbian", 3).double(), torch.randn(3, 1, 3), []
    for backend in ("triton", "torch"):
        dynamics = DYNAMICS.get(form, hop.Synchronous)(backend=backend)
        neurons = hop.Binary() if form == "binary" else hop.Graded()
        network = hop.HopfieldNetwork(couplings, neurons, dynamics)

        def final(x, network=network):
            return network(torch.zeros(1, 3).double(), inputs=x)

        hessian = torch.autograd.functional.hessian(lambda x: final(x).exp().sum(), inputs.double())
        jacobian = torch.autograd.functional.jacobian(final, inputs.double(), vectorize=True)
        found.append((hessian, jacobian))
    agree(found, 1e-10)


def test_nan_stays_in_its_sample_and_divergence_is_reported():
    inputs = torch.randn(3, 4, N)
    inputs[1, 2, 5] = torch.nan
    for neurons in (hop.Graded("relu"), hop.Binary()):
        with torch.no_grad():
            given = trained_couplings("dense"), neurons, hop.Synchronous, torch.zeros(4, N)
            found = both(*given, inputs=inputs)
        agree([result[:3] for result, *_ in found])
        assert found[0][0][0].isnan().all(-1).tolist() == [False, False, True, False]
    for dynamics in DYNAMICS.values():
        growing = hop.Dense([[1e6]]), hop.Graded("relu"), dynamics(backend="triton")
        with pytest.raises(hop.DivergenceError):
            hop.HopfieldNetwork(*growing)(torch.ones(1))


@pytest.mark.parametrize("lack", ["registers", "shared memory"])
def test_a_kernel_that_does_not_fit_the_card_declines(lack):
    from triton.runtime.errors import OutOfResources

    from torch_hopfield.engines.cuda import launching

    class Built:
        n_spills = 3

        @property
        def run(self):
            if lack == "shared memory":
                raise OutOfResources(200_000, 100_000, lack)
            return print

    class Kernel:
        def warmup(self, **arguments):
            return Built()

    assert lack in launching.why_it_cannot_run(Kernel(), torch.device("cpu"), {"size": 3})


def test_small_activities_keep_their_digits():
    inputs = torch.logspace(-20, 1, 64)[None]
    network = hop.HopfieldNetwork(
        hop.Dense(torch.zeros(64, 64)), hop.Graded(), hop.Synchronous(backend="triton")
    )
    assert_close(network(torch.zeros(64), inputs=inputs), inputs[0].tanh(), atol=0, rtol=1e-6)


@pytest.mark.parametrize(
    ("reason", "couplings", "neurons", "call"),
    [
        ("cuBLAS", lambda: hop.Dense(torch.zeros(1100, 1100)), hop.Binary, {}),
        ("two-level", lambda: hop.Dense(torch.eye(4)), lambda: hop.Potts(2), {}),
        ("Transformation couplings", lambda: hop.Sparse(torch.eye(4)), hop.Binary, {}),
        ("call back", lambda: hop.Dense(torch.eye(4)), hop.Binary, {"callback": print}),
    ],
)
def test_it_declines_with_its_reason(reason, couplings, neurons, call):
    network = hop.HopfieldNetwork(couplings(), neurons(), hop.Synchronous(backend="triton"))
    with pytest.raises(ValueError, match=reason):
        network.run(torch.ones(network.size), **call)

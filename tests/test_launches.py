"""The launches, waits and precision of training runs, counted on the stand-in device."""

import warnings

import pytest
import torch
from torch.testing import assert_close

import torch_hopfield as hop
from tests import standin
from tests.engines.cases import integer_couplings
from tests.test_devices import Launches
from torch_hopfield._support import tensors
from torch_hopfield.engines import dispatch, orders

N, B = 24, 4
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture(autouse=True)
def _on_the_stand_in(request):
    if request.config.getoption("--device") != standin.NAME:
        pytest.skip("runs under `make test-device`")


COUPLINGS = {
    "dense": lambda: hop.Dense(torch.randn(N, N) / N**0.5, trainable=True),
    "hebbian": lambda: hop.Hebbian(torch.randn(3, N), trainable=True),
    "rings": lambda: (
        hop.Transformation.shift(N, 1) + hop.LowRank(*torch.randn(2, 3, N), trainable=True)
    ),
}


def training_costs(kind, neurons, steps, samples=B, call=None, **settings):
    network = hop.HopfieldNetwork(COUPLINGS[kind](), neurons, hop.Synchronous(**settings))
    start, inputs = torch.zeros(samples, N), torch.randn(steps, samples, N, requires_grad=True)

    def step():
        network.run(start, inputs=inputs, **call or {}).state.sum().backward()

    return standin.launches_and_waits(step)


@pytest.mark.parametrize("kind", COUPLINGS)
@pytest.mark.parametrize(
    ("neurons", "temperature"), [(hop.Graded, 0), (hop.Binary, 0), (hop.Binary, 1)]
)
def test_the_kernel_trains_in_60_launches_at_any_length(kind, neurons, temperature):
    pytest.importorskip("triton", "3.3")
    short, long = (
        training_costs(kind, neurons(), steps, temperature=temperature, backend="triton")
        for steps in (2, 7)
    )
    assert short == long and long[0] <= 60 and long[1] == 0


@pytest.mark.parametrize("kind", COUPLINGS)
@pytest.mark.parametrize("temperature", [0, 1])
def test_binary_neurons_train_in_10_launches_a_step_without_it(kind, temperature):
    launches, waits = training_costs(kind, hop.Binary(), 200, temperature=temperature)
    assert launches <= 10 * 200 and waits == 0


@pytest.mark.parametrize("device", ["cpu", standin.NAME])
def test_many_temperatures_cost_little_more_than_one(device):
    own = {"temperature": torch.linspace(0.1, 2, 64, device=device)}
    one, many = (
        training_costs("dense", hop.Binary(), 20, 64, c) for c in ({"temperature": 1}, own)
    )
    assert many[0] <= 1.3 * one[0] and many[1] == 0


@pytest.mark.parametrize("neurons", [hop.Potts(4), hop.Quantized([-1, 0, 1])])
def test_other_neurons_take_all_temperatures_at_once_too(neurons):
    few, many = (
        training_costs("dense", neurons, 3, count, {"temperature": torch.rand(count)})
        for count in (2, 64)
    )
    assert few == many and many[1] == 0


@pytest.mark.parametrize("kind", ["dense", "spins", "mixing", "large", "sparse"])
@pytest.mark.parametrize("tie", ["keep", "high", "low", "random"])
@pytest.mark.parametrize("heat", [0, 0.7, [1, 0.5, 0, 0, 0], "samples", "trained"])
def test_two_level_runs_and_their_gradients_are_those_of_the_cpu(kind, tie, heat):
    found = []
    for device in (standin.NAME, "cpu"):
        with torch.device("cpu"):
            torch.manual_seed(len(kind + tie))
            couplings = integer_couplings(kind, 7)[0] + 0.5 * hop.Transformation.shift(7, 1)
            given = {"trained": torch.nn.Parameter(torch.tensor(0.6)), "samples": 0}.get(
                str(heat), heat
            )
            neurons = hop.Binary((0, 1) if tie == "high" else (-1, 1), tie)
            network = hop.HopfieldNetwork(couplings, neurons, hop.Synchronous(temperature=given))
            call = {"inputs": torch.randint(-1, 2, (5, 6, 7)) / 2, "clamp": torch.rand(7) < 0.2}
            call |= {"lengths": torch.arange(6)} if tie in ("keep", "low") else {}
            call |= {"temperature": torch.arange(6) % 3 / 2} if heat == "samples" else {}
            call, cues = {k: x.to(device) for k, x in call.items()}, torch.randint(-1, 2, (6, 7))
            sources = [
                cues.to(device, torch.float32).requires_grad_(),
                call["inputs"].requires_grad_(),
            ]
            result = network.to(device).run(sources[0], record=True, **call)
            loss = (result.trajectory * torch.randn(6, 6, 7).to(device)).sum()
            gradients = torch.autograd.grad(loss, [*sources, *network.parameters()])
        assert result.engine.variant == ("steps" if device == "cpu" else "two_level")
        found.append([x.cpu() for x in (*result, *gradients)])
    assert_close(found[0][:5], found[1][:5], atol=0, rtol=0)
    # The slopes take their fields in single precision, which rounds sums of 10⁵ by 0.01.
    tolerance = 1e-2 if kind == "large" else 1e-4
    for own, right in zip(found[0][5:], found[1][5:], strict=True):
        assert (own - right).abs().max() <= tolerance * right.abs().max()


def test_temperatures_that_were_not_read_may_be_zero_or_wrong():
    patterns = hop.patterns.random(1, N)
    network = hop.HopfieldNetwork(hop.Hebbian(patterns), None, hop.Synchronous(max_steps=3))
    cues = hop.patterns.corrupt(patterns.expand(2, N), 0.1)
    assert network.run(cues, temperature=torch.zeros(2)).converged.all()
    assert not network.run(cues, temperature=torch.tensor([0, 0.01])).converged.any()
    wrong = network.run(cues, temperature=torch.tensor([-1.0, 1])).state
    assert wrong.isnan().all(-1).tolist() == [True, False]


@pytest.mark.parametrize("neurons", [hop.Binary, hop.Graded])
def test_a_trained_temperature_is_not_read(neurons):
    temperature = torch.nn.Parameter(torch.tensor(0.5))
    moves = (hop.Synchronous if neurons is hop.Binary else hop.Continuous)(temperature=temperature)
    network = hop.HopfieldNetwork(COUPLINGS["dense"](), neurons(), moves)
    start, inputs = torch.zeros(B, N), torch.randn(5, B, N)
    assert (
        standin.launches_and_waits(lambda: network(start, inputs=inputs).sum().backward())[1] == 0
    )
    temperature.data.neg_()
    assert network(start, inputs=inputs).isnan().all()


def test_a_capture_refuses_lengths_on_the_host(monkeypatch):
    network = hop.HopfieldNetwork(COUPLINGS["dense"](), hop.Graded(), hop.Synchronous())
    monkeypatch.setattr(tensors, "is_capturing", lambda device: True)
    network(torch.zeros(2, N), inputs=torch.ones(3, 2, N), lengths=torch.tensor([3, 1]))
    with pytest.raises(ValueError, match="GPU before the capture"):
        network(torch.zeros(2, N), inputs=torch.ones(3, 2, N), lengths=[3, 1])


@pytest.mark.parametrize("dynamics", [hop.Synchronous, hop.Blocks, hop.Asynchronous])
@pytest.mark.parametrize("neurons", [hop.Binary(), hop.Quantized([-1, 0, 1])])
def test_real_weights_need_no_double_precision_above_zero_temperature(dynamics, neurons):
    ring = hop.Transformation.shift(N, 1).dense() * torch.randn(N)
    couplings, doubles = hop.Dense(ring + ring.T, trainable=True), []
    for temperature in (1.0, [1.0] * 3 + [0.0], [1.0] * 6 + [0.0]):
        moves = dynamics(temperature=temperature, backend="torch")
        moves.max_steps = 3 if temperature == 1 else moves.max_steps
        with Launches() as launches:
            hop.HopfieldNetwork(couplings, neurons, moves)(torch.ones(B, N)).sum().backward()
        doubles.append(launches.doubles)
    assert doubles[0] == 0 < doubles[1]


def test_an_invariant_memory_takes_one_launch_for_its_whole_orbit():
    pytest.importorskip("triton", "3.3")
    pattern, moves = hop.patterns.random(1, 128), hop.Synchronous(backend="triton")
    memory = hop.InvariantMemory(128, hop.Transformation.shift(128, 1), dynamics=moves).store(
        pattern
    )
    cues = torch.cat([pattern.roll(-shift) for shift in (3, 30)])
    launches, waits = standin.launches_and_waits(lambda: memory.recognize(cues))
    assert memory.recognize(cues).steps.tolist() == [3, 30]
    assert launches <= 200 and waits <= 13


def test_the_sweep_kernel_makes_no_blocking_copy_and_no_python_shuffle(monkeypatch):
    pytest.importorskip("triton")
    monkeypatch.setattr(orders, "_fill_orders", None)
    couplings = hop.Hebbian(hop.patterns.random(2, N)) + 0.5 * hop.Transformation.shift(N, 1)
    moves = hop.Asynchronous(temperature=1.0, max_steps=1, backend="triton")
    network, cue = hop.HopfieldNetwork(couplings, None, moves), torch.ones(1, N)
    assert standin.launches_and_waits(lambda: network(cue))[1] == 0


LATTICE = [[0.0, 1, 0], [1, 0, 1], [0, 1, 0]]
GRAPHS = {
    "local": lambda: hop.Local(LATTICE, (6, 4)),
    "channels": lambda: hop.Local(torch.tensor(LATTICE).expand(2, 2, 3, 3), (2, 3, 4)),
    "sparse": lambda: hop.Sparse(hop.Local(LATTICE, (6, 4)).dense()),
    "dense": lambda: hop.Dense(hop.Local(LATTICE, (6, 4)).dense()),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_a_later_run_under_blocks_waits_once(name):
    moves = hop.Blocks(temperature=1.0, max_steps=2)
    network, cue = hop.HopfieldNetwork(GRAPHS[name](), None, moves), torch.ones(N)
    assert standin.launches_and_waits(lambda: network(cue))[1] == 1


@pytest.mark.parametrize("name", ["local", "dense"])
def test_blocks_notice_a_new_link(name):
    network = hop.HopfieldNetwork(GRAPHS[name](), None, hop.Blocks())
    cues = hop.patterns.random(50, N)
    network(cues)
    (weight,) = [x for x in network.couplings.buffers() if x.is_floating_point()]
    weight.data.fill_(-1)
    fresh = hop.HopfieldNetwork(network.couplings, None, hop.Blocks())
    assert torch.equal(network(cues), fresh(cues))


def test_corrupting_patterns_never_waits_and_a_foreign_entry_gives_nan():
    patterns = hop.patterns.random(3, N)
    assert standin.launches_and_waits(lambda: hop.patterns.corrupt(patterns, 0.25))[1] == 0
    patterns[1, 2] = 0
    assert hop.patterns.corrupt(patterns, 0.25).isnan().all(-1).tolist() == [False, True, False]


@pytest.mark.parametrize(
    "parts",
    [
        lambda: (hop.Dense(torch.zeros(8, 8)), hop.Potts(4)),
        lambda: (hop.Hebbian(hop.patterns.random(2, (1, 8))), hop.Binary()),
    ],
)
def test_a_run_that_leaves_its_device_warns_once(parts, monkeypatch, kernels_at_once):
    monkeypatch.setattr(dispatch, "warned", set())
    network = hop.HopfieldNetwork(*parts())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        names = [network.run(torch.zeros(2, 8)).engine.name for _ in range(2)]
    assert names == ["visits"] * 2
    assert ["takes the CPU" in str(each.message) for each in caught] == [True]


def test_the_stand_in_casts_what_cuda_casts():
    x = torch.ones(2, 2)
    with torch.autocast(standin.NAME, torch.bfloat16):
        product = x @ x
        assert (product.dtype, product.exp().dtype) == (torch.bfloat16, torch.float32)

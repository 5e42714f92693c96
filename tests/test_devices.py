"""What can be counted without a GPU: placement, launches, waits, and the use of float64."""

import copy

import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_hopfield as hop
from tests import standin
from tests.contract.common import output_and_gradients
from tests.modules import MEMORIES, MODULES, example, filled
from torch_hopfield._support import tensors
from torch_hopfield.groups import poses

N = 24
ATTACHED = "labels", "values", "local_values"


@pytest.fixture(autouse=True)
def _on_the_stand_in(request):
    if request.config.getoption("--device") != standin.NAME:
        pytest.skip("runs under `make test-device`")


def kinds(result):
    return {leaf.device.type for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)}


def test_the_stand_in_refuses_and_counts_as_cuda_would():
    here, host = torch.ones(2, 2), torch.ones(2, 2, device="cpu")
    with pytest.raises(RuntimeError, match="two devices"):
        here + host
    with pytest.raises(RuntimeError, match="integers"):
        here.long() @ here.long()
    with standin.without_double(), pytest.raises(TypeError, match="float64"):
        here.double()
    before = standin.host_waits()
    thirds = torch.arange(99.0) / 3, torch.arange(99.0) / torch.full((), 3.0)
    assert standin.host_waits() == before
    assert not torch.equal(*thirds)
    assert standin.host_waits() == before + 1


@pytest.mark.parametrize("name", MODULES)
def test_a_module_that_was_moved_gives_the_cpus_results_without_float64(name):
    with torch.device("cpu"):
        module, inputs = filled(name), example(name)
        expected = output_and_gradients(module, module, inputs)
        with standin.without_double():
            module, inputs = module.to(standin.NAME), inputs.to(standin.NAME)
            found = output_and_gradients(module, module, inputs)
            if name in MEMORIES:
                attached = [x[:1] for x in module.buffers() if name in ATTACHED and x.numel()]
                first = attached or [module.patterns[:1]]
                module.forget(0).store(*first)
                assert kinds((module.recognize(inputs), module.overlaps(inputs))) == {standin.NAME}
    assert kinds(found) == {standin.NAME}
    assert_close([x.cpu() for x in found], list(expected), atol=1e-3, rtol=1e-3)


def spins(count=3):
    return hop.patterns.random(count, N)


WORK = {
    "patterns": lambda: hop.patterns.corrupt(hop.patterns.quantize(torch.rand(2, N), (-1, 1)), 0.1),
    "records": lambda: hop.patterns.records(2, 3, 4),
    "rules": lambda: [getattr(hop.rules, r)(spins()) for r in ("projection", "storkey", "mpf")],
    "numbers": lambda: hop.HopfieldNetwork(hop.Hebbian(spins()), bias=0.1)(spins(), external=0.5),
    "lists": lambda: hop.HopfieldNetwork(hop.Sparse([[0, 1], [1, 0]]))([1, 0], external=[0.1, 0]),
    "max_cut": lambda: hop.optimize.max_cut(np.eye(12)[::-1], sweeps=5),
    "qubo": lambda: hop.optimize.qubo(torch.eye(12), sweeps=5),
    "sudoku": lambda: hop.optimize.sudoku(np.diag([1, 2, 3, 4]) * np.eye(4)[0]),
    "queens": lambda: hop.optimize.n_queens(4),
}


@pytest.mark.parametrize("name", WORK)
@pytest.mark.parametrize("double", [True, False])
def test_work_stays_on_the_default_device(name, double):
    with torch.enable_grad() if double else standin.without_double():
        assert kinds(WORK[name]()) == {standin.NAME}


def test_python_numbers_keep_their_precision():
    network = hop.HopfieldNetwork(hop.Dense([[0.1]], dtype=torch.float64), bias=[0.2])
    assert network.field(torch.ones(1).double(), [0.3]).item() == 0.1 + (0.2 + 0.3)
    assert hop.optimize.Energy(linear=[0.1]).objective([1]).item() == 0.1


@pytest.mark.parametrize("dynamics", [hop.Synchronous, hop.Asynchronous])
def test_a_tie_survives_the_division_by_n(dynamics):
    for size in (3, 7, 41):
        ones, overlaps = torch.ones(1, size), torch.arange(size)[:, None]
        cues = (torch.arange(size) < overlaps).float()
        couplings = hop.Hebbian(ones, self_coupling=True)
        network = hop.HopfieldNetwork(couplings, hop.Binary((0, 1)), dynamics(max_steps=1))
        external = (-overlaps.cpu() / size).to(cues.device)
        assert torch.equal(network(cues, external=external), cues)


class Launches(TorchDispatchMode):
    """Counts the operators that would start a kernel on the device."""

    count = doubles = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        if (
            standin.NAME in kinds(result)
            and not function.is_view
            and "empty" not in function.__name__
        ):
            self.count += 1
            self.doubles += any(leaf.dtype == torch.float64 for leaf in tree_leaves(result))
        return result


def ring():
    return hop.Transformation.shift(N, 1)


def rotor():
    """Nonsymmetric weights, under which graded neurons never come to rest."""
    return hop.Dense(3 * (ring().dense() - ring().dense().T))


def sequence():
    frames = torch.kron(torch.eye(3), torch.ones(1, N // 3)) * 2 - 1
    return hop.Hebbian(frames, 4 * torch.eye(3).roll(1, 0))


RESTLESS = {
    "dense": lambda **o: (hop.Dense(ring().dense()), None, hop.Synchronous(**o)),
    "hebbian": lambda **o: (sequence(), None, hop.Synchronous(**o)),
    "invariant": lambda **o: (hop.Hebbian(spins(1)) + 2 * ring(), None, hop.Synchronous(**o)),
    "graded": lambda **o: (rotor(), hop.Graded(gain=2), hop.Synchronous(**o)),
    "potential": lambda **o: (sequence(), hop.Graded(gain=2), hop.Continuous(**o)),
    "rate": lambda **o: (rotor(), hop.Graded(gain=2), hop.Continuous(form="rate", **o)),
}


def costs(name, steps, **options):
    torch.manual_seed(0)
    network, cues = hop.HopfieldNetwork(*RESTLESS[name](max_steps=steps, **options)), spins(8) / 2
    network(cues)
    before = standin.host_waits()
    with Launches() as launches:
        result = network.run(cues)
    waits = standin.host_waits() - before
    assert result.steps.max() == steps
    return np.array([launches.count, waits, launches.doubles])


def test_without_triton_an_asynchronous_run_takes_the_cpu_kernel_on_a_copy(kernels_at_once):
    patterns = hop.patterns.random(3, 200)
    network, cues = hop.HopfieldNetwork(hop.Hebbian(patterns)), hop.patterns.corrupt(patterns, 0.1)
    with Launches() as launches:
        result = network.run(cues)
    assert result.engine.name == "visits" and launches.count < 200
    assert result.state.device == cues.device and torch.equal(result.state, patterns)


@pytest.mark.parametrize("name", RESTLESS)
def test_a_step_takes_14_launches_at_most_and_one_wait_in_8_and_no_float64(name):
    short, long = costs(name, 16), costs(name, 48)
    launches, waits, _ = (long - short) / 32
    assert launches <= 14
    assert 0 < waits <= 1 / 8
    assert long[2] == 0


@pytest.mark.parametrize("name", RESTLESS)
@pytest.mark.parametrize("heated", [False, True])
def test_a_run_of_fixed_length_never_waits(name, heated):
    fixed = {"tol": 0} if name in ("potential", "rate") else {"stop_early": False}
    options = {"temperature": 0.1} if heated and name != "graded" else fixed
    short, long = costs(name, 16, **options), costs(name, 48, **options)
    assert (long - short)[0] / 32 <= 14
    assert long[1:].tolist() == [0, 0]


def test_a_layer_of_fixed_length_trains_without_a_wait():
    layer = hop.AttractorLayer(N, dynamics=hop.Synchronous(max_steps=9, stop_early=False))
    inputs, before = torch.randn(4, N), standin.host_waits()
    layer(inputs).sum().backward()
    assert standin.host_waits() == before


def test_recognition_in_any_pose_waits_only_to_look_for_nan():
    patterns = torch.randn(4, 24, 24)
    memory = hop.OrbitMemory((24, 24), hop.Poses()).store(patterns)
    memory.recognize(patterns)
    before = standin.host_waits()
    memory.recognize(patterns)
    assert standin.host_waits() - before == 1


def test_fractional_weights_still_sum_in_double_precision_after_an_update():
    network = hop.HopfieldNetwork(hop.Dense(ring().dense()), None, hop.Synchronous(max_steps=2))
    used, cues = [], spins()
    for _ in range(2):
        with Launches() as launches:
            network(cues)
        used.append(launches.doubles > 0)
        network.couplings.weight.div_(3)
    assert used == [False, True]


def test_the_annealers_move_whole_groups_of_a_sparse_graph():
    cycle = torch.eye(400).roll(1, 0)
    with Launches() as launches:
        found = hop.optimize.max_cut(cycle + cycle.T, sweeps=20, restarts=2)
    assert found.objective > 350
    assert launches.count < 20 * 400


@pytest.mark.parametrize("width", [8, 16, 64])
def test_euclidean_attention_keeps_a_width_that_cudas_fused_kernel_takes(width, monkeypatch):
    widths, fused = set(), torch.nn.functional.scaled_dot_product_attention

    def spy(*parts, **options):
        widths.update(part.shape[-1] for part in parts[:3])
        return fused(*parts, **options)

    monkeypatch.setattr(torch.nn.functional, "scaled_dot_product_attention", spy)
    hop.retrieve(torch.randn(2, width), torch.randn(5, width), similarity="euclidean")
    assert [width % 8 for width in widths] == [0]


@pytest.mark.parametrize("masked", [False, True])
def test_attention_splits_a_batch_that_cudas_fused_kernel_cannot_take(masked, monkeypatch):
    batches, fused = [], torch.nn.functional.scaled_dot_product_attention

    def spy(query, *parts, **options):
        batches.append(len(query))
        return fused(query, *parts, **options)

    layer, rows = hop.HopfieldAttention(2, 1, batch_first=True), torch.randn(66_000, 2, 2)
    masks = {"attn_mask": torch.randn(2, 2)} if masked else {}
    expected = layer(rows, rows, rows, **masks)[0]
    monkeypatch.setattr(torch.nn.functional, "scaled_dot_product_attention", spy)
    assert_close(layer(rows, rows, rows, need_weights=False, **masks)[0], expected)
    assert batches == [65_535, 465]


def test_pooling_a_large_bag_takes_two_products_and_no_fused_kernel(monkeypatch):
    pool, bag = hop.HopfieldPooling(32, 4), torch.randn(1, 500, 32)
    with torch.device("cpu"):
        expected = copy.deepcopy(pool).cpu()(bag.cpu())
    monkeypatch.setattr(torch.nn.functional, "scaled_dot_product_attention", None)
    assert_close(pool(bag).cpu(), expected)


def test_other_devices_continue_the_edge_of_a_picture_without_torchs_border_mode():
    images, grid = torch.randn(2, 1, 5, 7), 3 * torch.rand(2, 9, 9, 2) - 1.5
    expected = torch.nn.functional.grid_sample(
        images.cpu(), grid.cpu(), padding_mode="border", align_corners=False
    )
    assert_close(poses.grid_sample(images, grid).cpu(), expected)


def test_a_temporary_is_copied_before_the_call_returns_except_to_cuda(monkeypatch):
    monkeypatch.setattr(tensors, "_STAGES_COPIES", {"cuda"})
    before = standin.host_waits()
    tensors.to_device(torch.ones(2, device="cpu"), torch.device(standin.NAME))
    assert standin.host_waits() == before + 1


def test_a_step_of_contrastive_divergence_never_waits():
    layers, gibbs = hop.Layered([6, 3]), hop.Blocks(temperature=1.0, max_steps=1)
    machine = hop.HopfieldNetwork(layers, hop.Binary((0, 1)), gibbs, bias=True)
    data, hidden = torch.rand(4, 9).round(), torch.arange(9) >= 6

    def step():
        hop.contrastive_divergence(machine, data, hidden=hidden).backward()

    assert standin.launches_and_waits(step)[1] == 0


@pytest.mark.parametrize("neurons", [hop.Graded, hop.Binary])
def test_training_on_padded_sequences_never_waits(neurons):
    couplings = hop.Dense(torch.randn(N, N) / N, trainable=True)
    network = hop.HopfieldNetwork(couplings, neurons(), hop.Synchronous())
    start, inputs = torch.ones(3, N), torch.randn(5, 3, N)
    lengths = torch.tensor([5, 2, 0], device="cpu")

    def step():
        network(start, inputs=inputs, lengths=lengths).sum().backward()

    assert standin.launches_and_waits(step)[1] == 0


def test_many_cues_among_many_keys_take_few_launches():
    labels = torch.randint(20, (9000,))
    keys = torch.randn(20, 16)[labels] + torch.randn(9000, 16)
    memory = hop.KeyValueMemory(16, beta=4.0, ridge=0.1, max_exact=0).store(keys, labels)
    memory.calibrate(keys[:20] + 0.1)
    launches, waits = standin.launches_and_waits(lambda: memory.predict(keys[:130]))
    assert launches <= 200 and waits <= 10


@pytest.mark.parametrize("rule", ["hebb", "delta", "projection"])
def test_hebbian_attention_never_waits(rule):
    layer, x = hop.HebbianAttention(8, 2, rule=rule), torch.randn(2, 70, 8)
    padding, reset = torch.rand(2, 2, 70) < 0.1

    def step():
        _, state = layer(x, key_padding_mask=padding, reset=reset)
        layer(x[:, :1], state)[0].sum().backward()
        hop.hebbian_attention(x, x, x, rule=rule, rate=x[..., 0].sigmoid(), reset=reset)

    assert standin.launches_and_waits(step)[1] == 0

"""The three kinds of weights in layers that settle, and in layers that try every pose."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import nn
from torch._dynamo.testing import CompileCounter
from torch.testing import assert_close

import torch_hopfield as hop
from tests import reference
from tests.contract.common import needs_torch

NAMES = ["transformation", "hebbian", "nonsymmetric"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("size", [1.0, 1e3])
def test_named_couplings_have_one_fixed_point_whatever_training_does(name, size):
    layer, inputs = hop.AttractorLayer(24, couplings=name), torch.randn(9, 24)
    for parameter in layer.network.couplings.parameters():
        parameter.data.uniform_(0, size)
    couplings, result = layer.network.couplings, layer.run(inputs)
    assert result.converged.all() and couplings.symmetric == (name == "hebbian")
    assert_close(result.state, (couplings(result.state) + inputs).tanh(), atol=1e-4, rtol=0)
    assert_close(layer.run(inputs, start=torch.randn(9, 24)).state, result.state, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("weight", "message"), [([[0.9, 0], [0, 0.9]], "took"), ([[2, 3], [-3, 2]], "unsettled")]
)
def test_slow_default_dynamics_warn_once(weight, message):
    layer, inputs = hop.AttractorLayer(2, couplings=hop.Dense(weight)), torch.full((3, 2), 0.01)
    with pytest.warns(hop.HopfieldWarning, match=f"{message}.*Synchronous"):
        first = layer(inputs)
    chosen = hop.AttractorLayer(2, couplings=hop.Dense(weight), dynamics=hop.Continuous())
    assert_close(layer(inputs), first)
    assert_close(chosen(inputs), first)


@pytest.mark.parametrize("shape", [(2, 3, 5, 7), (3, 1, 1), (2, 2, 3, 9, 2)])
@pytest.mark.parametrize("gradient", ["unrolled", "implicit"])
def test_a_convolutional_layer_equals_a_plain_loop_at_any_resolution(shape, gradient):
    layer = hop.AttractorConv2d(3, (3, 5), gradient=gradient, max_norm=50)
    layer.couplings.kernel.data.normal_(std=0.03), layer.bias.data.normal_()
    inputs, kernel = torch.randn(shape, requires_grad=True), layer.couplings.kernel
    kernel = (kernel + kernel.transpose(0, 1).flip(2, 3)) / 2
    kernel = kernel * (1 - F.pad(torch.eye(3)[..., None, None], (2, 2, 1, 1)))
    state = torch.zeros_like(drive := inputs.reshape(-1, *shape[-3:]) + layer.bias[:, None, None])
    for _ in range(30):
        state = (F.conv2d(state, kernel, padding=(1, 2)) + drive).tanh()
    leaves = [inputs, *layer.parameters()]
    found = (
        (x, torch.autograd.grad(x.sin().sum(), leaves)) for x in (layer(inputs), state.view(shape))
    )
    assert_close(*found, atol=2e-3, rtol=1e-3)


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("window", [(3, 1), (3, 9)])
@pytest.mark.parametrize("dynamics", [hop.Synchronous, hop.Asynchronous, hop.Blocks])
def test_all_dynamics_find_the_fixed_point_of_the_convolution(boundary, window, dynamics):
    layer = hop.AttractorConv2d(3, window, boundary=boundary, dynamics=dynamics(), max_norm=50)
    kernel = layer.couplings.kernel.data.normal_(std=0.03)
    kernel = (kernel + kernel.transpose(0, 1).flip(2, 3)) / 2
    kernel[range(3), range(3), 1, window[1] // 2] = 0
    inputs, mode = torch.randn(2, 3, 4, 10), "constant" if boundary == "open" else "circular"
    with torch.no_grad():
        result = layer.run(inputs, record=True)
    padded = F.pad(result.state, (window[1] // 2, window[1] // 2, 1, 1), mode)
    assert_close(result.state, (F.conv2d(padded, kernel) + inputs).tanh(), atol=1e-4, rtol=0)
    assert_close(result.trajectory[-1], result.state)


@torch.no_grad()
def test_blocks_do_not_reuse_the_groups_of_a_lattice_with_the_channels_first():
    shared, inputs = hop.Blocks(max_steps=1), torch.randn(2, 3, 4, 5)
    layer = hop.AttractorConv2d(3, dynamics=hop.Blocks(max_steps=1))
    kernel = layer.couplings.kernel.fill_(1)
    local = hop.Local(kernel, (3, 4, 5), boundary="open", self_coupling=False)
    hop.HopfieldNetwork(local, hop.Graded(), shared)(inputs.flatten(1))
    expected, layer.dynamics = layer(inputs), shared
    assert_close(layer(inputs), expected)


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_the_output_has_the_memory_format_of_the_input(layout):
    layer, inputs = hop.AttractorConv2d(3), torch.randn(2, 3, 4, 5)
    output = layer(inputs.contiguous(memory_format=layout))
    assert output.is_contiguous(memory_format=layout)
    assert_close(output, layer(inputs))
    assert_close(layer.to(memory_format=layout)(inputs), output)


@pytest.mark.parametrize("boundary", ["open", "periodic"])
@pytest.mark.parametrize("sign", [-1, 1])
def test_it_settles_whatever_training_does(boundary, sign):
    layer = hop.AttractorConv2d(4, boundary=boundary)
    layer.couplings.kernel.data.fill_(100 * sign)
    result = layer.run(torch.randn(2, 4, 12, 12) / 10, record=True)
    assert result.converged.all() and result.trajectory.shape[1:] == (2, 4, 12, 12)


@pytest.mark.cpu
@pytest.mark.slow
@needs_torch("2.7", "a run in one graph")
def test_one_compiled_graph_serves_all_resolutions():
    torch.compiler.reset()
    layer, counter = hop.AttractorConv2d(2), CompileCounter()
    compiled = torch.compile(layer, fullgraph=True, backend=counter)
    for side in range(3, 14):
        inputs = torch.randn(2, 2, side, side + 2)
        assert_close(compiled(inputs), layer(inputs))
    assert counter.frame_count == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hop.AttractorConv2d(3)(torch.ones(2, 5, 5, 3)), "channels before"),
        (lambda: hop.AttractorConv2d(3, 2), "odd"),
        (lambda: hop.AttractorConv2d(4, neurons=hop.Potts(2)), "one by one"),
        (lambda: hop.AttractorLayer(4, couplings="hebb"), "must be one of"),
        (lambda: hop.OrbitLookup((3, 3), 2, group=hop.Warp((3, 3))), "steps must say"),
        (lambda: hop.OrbitLookup((3, 3), 2, steps=4), "leave it out"),
        (lambda: hop.OrbitLookup((4, 3), 2, group=hop.Warp((3, 3)), steps=2), "same shape"),
        (lambda: grey_memory(rule="hebb"), "rule='sharp'"),
        (lambda: grey_memory(strength=0.5), "strength of 1"),
        (lambda: grey_memory(neurons=hop.Graded()), "identity"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_transformation_as_a_group_equals_the_group_that_it_generates():
    ring = hop.OrbitLookup(6, 3, group=hop.Transformation.shift(6, 1), steps=6, beta=2)
    named, inputs = hop.OrbitLookup(6, 3, group="shifts", beta=2), torch.randn(4, 6)
    named.patterns = ring.patterns
    assert_close(ring(inputs), named(inputs))


def test_a_lookup_shares_and_trains_its_transformation():
    angle = nn.Parameter(torch.tensor(10.0))
    layer = hop.OrbitLookup((2, 5, 5), 3, group=hop.Warp((2, 5, 5), angle=angle), steps=4)
    layer(torch.randn(4, 2, 5, 5)).sum().backward()
    assert angle.grad != 0 and any(own is angle for own in layer.parameters())


def grey_memory(angle=10.0, **options):
    options = {"rule": "sharp", "neurons": hop.Graded("identity")} | options
    return hop.InvariantMemory((28, 28), hop.Warp((28, 28), angle=angle), **options)


@pytest.mark.hardware
@pytest.mark.slow
def test_grey_digits_are_recognised_at_any_angle_and_most_others_are_not():
    rng, digits = np.random.default_rng(0), reference._mnist().reshape(10, 500, 28, 28) / 255
    angles, rates = rng.uniform(0, 360, 100), []

    def noisy_and_turned(pictures):
        pairs = zip(pictures.reshape(100, 28, 28), angles, strict=True)
        return rng.normal([ndimage.rotate(x, -angle, reshape=False) for x, angle in pairs], 0.1)

    # The rates depend much on which ten digits are stored.
    for chosen in range(0, 88, 11):
        memory = grey_memory().store(digits[:, chosen])
        found = memory.recognize(noisy_and_turned(np.tile(digits[:, chosen], (10, 1, 1))))
        others = memory.recognize(noisy_and_turned(digits[:, chosen + 1 : chosen + 11]))
        right = found.index == torch.arange(100) % 10
        rates.append([int(right.sum()), int((others.index >= 0).sum())])
        assert_close(found.state[right], memory.patterns[found.index[right]], atol=1e-3, rtol=0)
        # Half a turn leaves 0, 1 and 8 much as they were.
        misses = (10 * reference.array(found.steps) - angles + 90) % 180 - 90
        assert np.abs(misses[reference.array(right) > 0]).max() <= 10
    right, accepted = np.mean(rates, 0)
    assert right >= 95 and accepted <= 8
    assert memory.recognize(torch.zeros(28, 28)).index == -1


@pytest.mark.cpu
def test_a_memory_gives_a_user_s_angle_its_gradient():
    angle = nn.Parameter(torch.tensor(10.0, dtype=torch.float64))
    memory = grey_memory(angle, max_steps=3).double().store(torch.rand(2, 28, 28))
    cue, probe = torch.rand(2, 28, 28, dtype=torch.float64)
    (memory(cue) * probe).sum().backward()
    ends = []
    for change in (1e-6, -1e-6):
        angle.data.fill_(10 + change)
        ends.append((memory(cue) * probe).sum())
    assert_close(angle.grad, (ends[0] - ends[1]) / 2e-6, atol=1e-4, rtol=1e-4)

"""Device placement, checked without a GPU on fake `cuda` tensors, which mix with no others."""

from contextlib import contextmanager

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import torch_hopfield as hop
from tests.modules import LAYERS, MEMORIES, MODULES, empty, example, filled

pytestmark = pytest.mark.cpu
CUDA, STAND_IN = torch.device("cuda", 0), torch.device("meta")


def relabel(tree, old, new):
    for leaf in tree_leaves(tree):
        if isinstance(leaf, FakeTensor) and leaf.fake_device == old:
            leaf.fake_device = new


class WithoutDeviceGuard(TorchFunctionMode):
    """Indexing and a few methods ask for CUDA's device guard, which a CPU build of torch lacks."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        try:
            return function(*args, **(kwargs or {}))
        except RuntimeError as error:
            if "not linked with support for cuda" not in str(error):
                raise
        relabel(args, CUDA, STAND_IN)
        result = function(*args, **(kwargs or {}))
        relabel((args, result), STAND_IN, CUDA)
        return result


@contextmanager
def on_fake_gpu(module):
    with FakeTensorMode(allow_non_fake_inputs=True), WithoutDeviceGuard(), torch.no_grad():
        for part in module.modules():
            for tensors in (part._parameters, part._buffers):
                tensors.update({k: moved(v) for k, v in tensors.items() if v is not None})
        yield


def moved(tensor):
    return torch.empty(tensor.shape, dtype=tensor.dtype, device=CUDA)


def devices(result):
    return {leaf.device for leaf in tree_leaves(result) if leaf is not None}


def test_the_check_catches_a_tensor_left_on_the_cpu():
    with on_fake_gpu(torch.nn.Identity()), pytest.raises(RuntimeError, match="two devices"):
        moved(torch.ones(2, 2))[0] + torch.ones(2)


@pytest.mark.parametrize("name", MODULES)
def test_modules_stay_on_their_device(name):
    module, inputs = filled(name), example(name)
    if name == "excitatory_inhibitory":
        module.network.dynamics.max_steps = 2
    elif name == "dense":
        module.network.dynamics.max_steps = 1
    with on_fake_gpu(module):
        assert devices(module(moved(inputs))) == {CUDA}
        if name in MEMORIES:
            assert devices(module.recognize(moved(inputs))) == {CUDA}
            assert devices(module.overlaps(moved(inputs))) == {CUDA}
            assert devices(module.store(moved(inputs)).patterns) == {CUDA}
            assert devices(module(moved(inputs))) == {CUDA}


@pytest.mark.parametrize("name", LAYERS)
def test_layers_can_be_built_on_the_meta_device(name):
    with torch.device("meta"):
        assert empty(name)(example(name)).is_meta


@pytest.mark.parametrize(
    ("neurons", "dynamics"),
    [
        (hop.Binary(tie="random"), hop.Asynchronous(temperature=[1, 0], backend="torch")),
        (hop.Quantized([-1, 0, 1]), hop.Synchronous(temperature=[1, 0])),
        (hop.Graded(), hop.Continuous(temperature=[1, 0], method="rk4")),
    ],
)
def test_runs_with_every_option_stay_on_their_device(neurons, dynamics):
    couplings = hop.Dense(torch.eye(4)) + hop.Hebbian(torch.ones(2, 4))
    network, cues = hop.HopfieldNetwork(couplings, neurons, dynamics, bias=0.5), torch.ones(3, 4)
    with on_fake_gpu(network):
        cues = moved(cues)
        result = network.run(cues, external=cues, clamp=cues > 0, record=True)
        assert devices((result, network.energy(cues), network.is_fixed_point(cues))) == {CUDA}

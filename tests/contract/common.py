import pytest
import torch

from tests.modules import CATALOGUE, CONTROL, LAYERS, NETWORKS

every_module = pytest.mark.parametrize("name", CATALOGUE)
every_layer = pytest.mark.parametrize("name", LAYERS | CONTROL)
TRAINED = [name for name in LAYERS | NETWORKS | CONTROL if name != "mixed_network"]
every_trained = pytest.mark.parametrize("name", TRAINED)
FAMILIES = {"associative", "vector", "binary_network", "recurrent", "delta_attention", "pooling"}


def each_traced(names):
    """Tracing takes seconds, so all but one module of each family count as slow."""
    cases = [
        pytest.param(name, marks=[pytest.mark.slow] * (name not in FAMILIES)) for name in names
    ]
    return pytest.mark.parametrize("name", cases)


def needs_torch(version, what):
    return pytest.mark.skipif(torch.__version__ < version, reason=f"{what} needs torch {version}")


def output_and_gradients(call, module, inputs):
    inputs = inputs.clone().requires_grad_()
    output = call(inputs)
    probe = torch.linspace(-1, 2, output.numel()).view_as(output).to(output)
    return output, *torch.autograd.grad(output, [inputs, *module.parameters()], probe)

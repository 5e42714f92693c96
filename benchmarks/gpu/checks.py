"""Each kernel and each layer on the device, against the same on the CPU."""

import copy
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torch_hopfield as hop

from .items import Item, Setting, Skipped, difference


def _outputs_and_gradients(output: Tensor, sources: list[Tensor]) -> list[Tensor]:
    if not output.requires_grad:
        return [output]
    weights = torch.linspace(-1, 2, output.numel()).view(output.shape).to(output.device)
    gradients = torch.autograd.grad((output * weights).sum(), sources, allow_unused=True)
    return [output, *(each for each in gradients if each is not None)]


def _trained_sum(size: int) -> hop.Couplings:
    dense = hop.Dense(torch.randn(size, size) / size**0.5 / 4, trainable=True)
    low_rank = hop.LowRank(*torch.randn(2, 40, size) / 2, trainable=True)
    patterns = hop.Hebbian(torch.randn(3, size) / 2, trainable=True)
    return dense + low_rank + patterns + 0.3 * hop.Transformation(torch.randint(size, (size,)))


def _spins(size: int) -> hop.Couplings:
    return hop.Hebbian(hop.patterns.random(6, size)) + 0.5 * hop.Transformation.shift(size, 1)


def _symmetric(size: int) -> hop.Couplings:
    upper = (torch.randn(size, size) * (torch.rand(size, size) < 0.1)).triu(1)
    return hop.Dense(upper + upper.T) + hop.Sparse(upper + upper.T)


def _kernel(
    couplings: Callable[[int], hop.Couplings],
    neurons: hop.Neurons,
    dynamics: Callable[..., hop.Dynamics],
    setting: Setting,
    driven: bool = False,
    samples: int = 5,
) -> str:
    setting.require_triton()
    size, samples, steps = setting.size(300, 20), setting.size(samples, 2), setting.size(12, 3)
    parts, cue = couplings(size), torch.randint(-1, 2, (samples, size)) / 2
    call: dict[str, Any] = {"clamp": torch.rand(size) < 0.1}
    if driven:
        lengths = torch.randint(1, steps + 1, (samples,))
        call |= {"inputs": torch.randn(steps, samples, size), "lengths": lengths}
    found = []
    for device, backend in ((setting.device, "triton"), (torch.device("cpu"), "torch")):
        moves = dynamics(backend=backend, **{} if driven else {"max_steps": steps})
        network = hop.HopfieldNetwork(copy.deepcopy(parts), neurons, moves).to(device)
        given = {name: value.to(device) for name, value in call.items()}
        result = network.run(cue.to(device), generator=torch.Generator().manual_seed(1), **given)
        if backend == "triton" and result.engine.name != "triton":
            raise AssertionError(f"the kernel did not run: {result.engine}")
        exact = [result.steps, result.period] if neurons.discrete else []
        found.append([*_outputs_and_gradients(result.state, [*network.parameters()]), *exact])
    return difference(*found, 1e-3)


_heated = partial(hop.Synchronous, temperature=0.7)
_rate_form = partial(hop.Continuous, form="rate", dt=0.5)
KERNELS = {
    "sweeps: ties": partial(_kernel, _spins, hop.Binary(), hop.Asynchronous),
    "sweeps: real weights": partial(_kernel, _symmetric, hop.Binary(), hop.Asynchronous),
    "sweeps: noise": partial(
        _kernel, _spins, hop.Binary(), partial(hop.Asynchronous, temperature=0.5)
    ),
    "sweeps: graded": partial(_kernel, _spins, hop.Graded(), hop.Asynchronous),
    "steps: ties and stopping": partial(_kernel, _spins, hop.Binary(), hop.Synchronous),
    "steps: graded": partial(_kernel, _trained_sum, hop.Graded(), hop.Synchronous, driven=True),
    "steps: a large batch": partial(
        _kernel, _trained_sum, hop.Graded(), hop.Synchronous, driven=True, samples=999
    ),
    "steps: binary": partial(_kernel, _trained_sum, hop.Binary(), hop.Synchronous, driven=True),
    "steps: noise": partial(_kernel, _trained_sum, hop.Binary(), _heated, driven=True),
    "steps: potentials": partial(_kernel, _trained_sum, hop.Graded(), hop.Continuous, driven=True),
    "steps: rates": partial(_kernel, _trained_sum, hop.Graded("sigmoid"), _rate_form),
}


def _three(layer: nn.Module, x: Tensor) -> Tensor:
    return layer(x, x, x)


# For each layer, its constructor for a width of 16, and its call on `(2, length, 16)`.
_once, _images = nn.Module.__call__, lambda layer, x: layer(x.view(2, -1, 4, 4)[:, :4])
LAYERS: dict[str, tuple[Callable[[], nn.Module], Callable[..., Any]]] = {
    **{
        f"HopfieldRNN, {name}": (
            partial(hop.HopfieldRNN, 16, 48, couplings=name, batch_first=True),
            _once,
        )
        for name in ("transformation", "hebbian", "nonsymmetric")
    },
    "AttractorLayer": (partial(hop.AttractorLayer, 16), _once),
    "AttractorConv2d": (partial(hop.AttractorConv2d, 4), _images),
    "HopfieldAttention": (partial(hop.HopfieldAttention, 16, 2, batch_first=True), _three),
    "HopfieldPooling": (partial(hop.HopfieldPooling, 16, 2), _once),
    "HopfieldLookup": (partial(hop.HopfieldLookup, 16, 8), _once),
    "OrbitLookup": (partial(hop.OrbitLookup, (4, 4), 3), _images),
    "EnergyTransformer": (partial(hop.EnergyTransformer, 16, 2, 8), _once),
    **{
        f"HebbianAttention, {rule}": (partial(hop.HebbianAttention, 16, 2, rule=rule), _once)
        for rule in ("hebb", "delta", "projection")
    },
    "LinearAttention": (partial(hop.LinearAttention, 16, 2, batch_first=True), _three),
}


def _through(name: str, layer: nn.Module, x: Tensor, half: bool = False) -> list[Tensor]:
    x = x.clone().requires_grad_()
    with torch.autocast(x.device.type, torch.bfloat16, enabled=half):
        output = LAYERS[name][1](layer, x)
    output = output[0] if isinstance(output, tuple) else output
    return _outputs_and_gradients(output.float(), [x, *layer.parameters()])


def _layer(name: str, half: bool, setting: Setting) -> str:
    layer, x = LAYERS[name][0](), torch.randn(2, setting.size(70, 4), 16) / 2
    expected = _through(name, layer, x)
    found = _through(name, layer.to(setting.device), x.to(setting.device), half)
    if not half:
        # cuDNN convolves in TF32 by default.
        return difference(found, expected, 1e-2)
    if not all(each.isfinite().all() for each in found):
        raise AssertionError("a gradient is not finite")
    return difference(found[:1], expected[:1], 0.1)


def _flash(rule: str, setting: Setting) -> str:
    setting.require_cuda()
    if not find_spec("fla"):
        raise Skipped("it needs the extra 'fla'")
    rows, found = F.normalize(torch.randn(3, 2, 4, 300, 64), dim=-1), []
    for device, backend in ((setting.device, "fla"), (torch.device("cpu"), "torch")):
        x = rows.to(device).requires_grad_()
        output, _ = hop.hebbian_attention(*x, rule=rule, rate=0.5, log_decay=-0.02, backend=backend)
        found.append(_outputs_and_gradients(output, [x]))
    return difference(*found, 2e-2)


def _cuda_graph(binary: bool, setting: Setting) -> str:
    setting.require_cuda()
    neurons = hop.Binary() if binary else hop.Graded()
    layer = hop.HopfieldRNN(16, 256, neurons=neurons, device=setting.device)
    x = torch.randn(50, 32, 16, device=setting.device)

    def step() -> list[Tensor]:
        output = layer(x)[0]
        return [output, *torch.autograd.grad(output.square().mean(), [*layer.parameters()])]

    with torch.cuda.device(setting.device):
        stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            step()
        torch.cuda.current_stream().wait_stream(stream)
        with torch.cuda.graph(graph):
            captured = step()
        x.normal_()
        graph.replay()
    return difference(captured, step(), 1e-4)


ITEMS = [
    *(Item("Kernels against the CPU", name, run) for name, run in KERNELS.items()),
    *(Item("Layers against the CPU", name, partial(_layer, name, False)) for name in LAYERS),
    *(Item("Layers under bf16 autocast", name, partial(_layer, name, True)) for name in LAYERS),
    Item("A CUDA graph of a training step", "HopfieldRNN", partial(_cuda_graph, False)),
    Item("A CUDA graph of a training step", "with binary neurons", partial(_cuda_graph, True)),
]
# Its kernels tune themselves for minutes, so these come last.
LAST_ITEMS = [
    Item("flash-linear-attention", rule, partial(_flash, rule)) for rule in ("hebb", "delta")
]

"""Each kernel and layer, beside the portable engine and what a user would write instead."""

import statistics
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import torch_hopfield as hop

from .checks import LAYERS
from .items import Item, Setting

Work = Callable[[], Any]


def _side_by_side(setting: Setting, contenders: dict[str, Work]) -> str:
    """Median times after one warm-up, each with its ratio to the first."""
    wait, times = torch.get_device_module(setting.device).synchronize, {}
    for _ in range(1 + setting.size(5, 1)):
        for name, work in contenders.items():
            wait()
            start = time.perf_counter()
            work()
            wait()
            times.setdefault(name, []).append(time.perf_counter() - start)
    medians = {name: statistics.median(own[1:]) for name, own in times.items()}
    first = next(iter(medians.values()))
    return "; ".join(f"{name} {1e3 * t:.3g} ms ({t / first:.2g}×)" for name, t in medians.items())


def _backends(setting: Setting) -> dict[str, str]:
    has_kernels = setting.device.type in ("cuda", "standin")
    return ({"kernel": "triton"} if has_kernels else {}) | {"portable": "torch", "auto": "auto"}


def _training(forward: Callable[[], Any]) -> Work:
    def step() -> None:
        output = forward()
        (output[0] if isinstance(output, tuple) else output).sum().backward()

    return step


def _gru(width: int, x: Tensor) -> Work:
    x = x.cpu() if x.device.type == "standin" else x  # it lacks the fused cell
    return partial(nn.GRU(16, width, device=x.device), x)


def _recurrent(name: str, size: int, samples: int, binary: bool, setting: Setting) -> str:
    size, samples, device = setting.size(size, 16), setting.size(samples, 2), setting.device
    x, contenders = torch.randn(setting.size(200, 4), samples, 16, device=device), {}
    for label, backend in _backends(setting).items():
        moves = hop.Synchronous(temperature=0.5 * binary, backend=backend)
        parts = {"couplings": name, "neurons": hop.Binary() if binary else None, "dynamics": moves}
        layer = hop.HopfieldRNN(16, size, **parts, device=device)
        contenders[label] = _training(partial(layer, x))
    project = nn.Linear(16, size, device=device)
    weight = nn.Parameter(torch.randn(size, size, device=device) / size**0.5)

    def loop() -> Tensor:
        states = [x.new_zeros(samples, size)]
        for drive in project(x).unbind():
            states.append(torch.addmm(drive, states[-1], weight).tanh())
        return torch.stack(states)

    count = sum(each.numel() for each in layer.parameters())
    widths = size, max(1, round(((18**2 + 4 * count / 3) ** 0.5 - 18) / 2))
    contenders["plain loop"] = _training(loop)
    for label, width in zip(("as wide", "of as many parameters"), widths, strict=True):
        contenders[f"GRU {label}"] = _training(_gru(width, x))
    return _side_by_side(setting, contenders)


def _recall(dynamics: type[hop.Dynamics], samples: int, setting: Setting) -> str:
    size, samples = setting.size(1024, 16), setting.size(samples, 2)
    patterns = hop.patterns.random(setting.size(50, 1), size, device=setting.device)
    cues = hop.patterns.corrupt(patterns[torch.arange(samples) % len(patterns)], 0.1)
    couplings, weight = hop.Hebbian(patterns), (patterns.T @ patterns).fill_diagonal_(0)
    contenders = {
        label: partial(hop.HopfieldNetwork(couplings, None, dynamics(backend=backend)), cues)
        for label, backend in _backends(setting).items()
    }

    def loop() -> None:
        state, before = cues.clone(), None
        parts = range(size) if dynamics is hop.Asynchronous else [slice(None)]
        for _ in range(100):
            if before is not None and torch.equal(state, before):
                break
            before = state.clone()
            for part in parts:
                state[:, part] = (state @ weight[:, part] + 0.5 * state[:, part]).sign()

    return _side_by_side(setting, contenders | {"plain loop": loop})


def _attention(setting: Setting) -> str:
    x = torch.randn(4, setting.size(4096, 8), 256, device=setting.device, requires_grad=True)
    heads = x.unflatten(-1, (4, 64)).transpose(1, 2).detach().requires_grad_()
    linear = hop.LinearAttention(256, 4, batch_first=True, device=x.device)
    softmax = nn.MultiheadAttention(256, 4, batch_first=True, device=x.device)
    contenders = {
        "HebbianAttention": partial(hop.HebbianAttention(256, 4, device=x.device), x),
        "LinearAttention": partial(linear, x, x, x),
        "MultiheadAttention": partial(softmax, x, x, x, need_weights=False),
        "causal softmax alone": partial(
            F.scaled_dot_product_attention, *[heads] * 3, is_causal=True
        ),
    }
    return _side_by_side(setting, {name: _training(each) for name, each in contenders.items()})


def _layer(name: str, setting: Setting) -> str:
    (build, call), length = LAYERS[name], setting.size(256, 4)
    layer = build().to(setting.device)
    x = torch.randn(2, length, 16, device=setting.device, requires_grad=True)
    contenders = {
        "layer": partial(call, layer, x),
        "GRU": _gru(16, x.detach().transpose(0, 1).contiguous()),
    }
    return _side_by_side(setting, {label: _training(each) for label, each in contenders.items()})


_RECURRENT = [
    ("transformation", 256, 32, False),
    ("transformation", 256, 32, True),
    ("transformation", 256, 1024, False),
    ("transformation", 2048, 32, False),
    ("nonsymmetric", 128, 32, False),
    ("nonsymmetric", 512, 32, False),
]
ITEMS = [
    *(
        Item(
            "Training HopfieldRNN on 200 steps",
            f"{name}, {size} {'binary' if binary else 'graded'} neurons, {samples} samples",
            partial(_recurrent, name, size, samples, binary),
        )
        for name, size, samples, binary in _RECURRENT
    ),
    *(
        Item(
            "Recall among 50 patterns of 1,024",
            f"{kind.__name__}, {samples} cues",
            partial(_recall, kind, samples),
        )
        for kind in (hop.Asynchronous, hop.Synchronous)
        for samples in (64, 1024)
    ),
    Item("Training attention", "4 sequences of 4,096 tokens", _attention),
    *(Item("Training each layer at a width of 16", name, partial(_layer, name)) for name in LAYERS),
]

"""The fixed cost of a call, and the sizes at which a run changes its engine or its method."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import nn

import torch_hopfield as hop
from tests.calls import count_calls

from .harness import Setting, at_most, heading, in_new_process, note, side_by_side

STEPS = 20
Work = Callable[[], Any]


def _repeated(work: Work, count: int) -> Work:
    return lambda: [work() for _ in range(count)][-1]


def _one_cue(device: torch.device) -> None:
    heading("One cue, N=100")
    patterns = hop.patterns.random(5, 100, device=device)
    memory = hop.AssociativeMemory(100, device=device).store(patterns)
    cue = hop.patterns.corrupt(patterns, 0.15)[0]
    at_most("function calls", count_calls(lambda: memory(cue)), 200, "")


@torch.no_grad()
def _one_step(device: torch.device) -> None:
    heading("One driven step with no gradient, N=64, 8 samples")
    couplings = hop.Dense(torch.randn(64, 64, device=device) / 16, trainable=True)
    gru = nn.GRU(64, 64, device=device)
    inputs, state = torch.randn(1, 8, 64, device=device), torch.zeros(8, 64, device=device)
    for dynamics in (hop.Synchronous(), hop.Continuous()):
        network = hop.HopfieldNetwork(couplings, hop.Graded(), dynamics, bias=True)
        name = type(dynamics).__name__

        for label, method in ((name, network), (f"{name}, by run()", network.run)):
            step = partial(method, state, inputs=inputs)
            at_most(f"{label}: function calls", count_calls(step), 250, "")
            ours, theirs = side_by_side(
                15, ours=_repeated(step, 200), gru=_repeated(partial(gru, inputs, state[None]), 200)
            ).values()
            note("a step; nn.GRU's", f"{ours.seconds * 5e3:.0f} µs; {theirs.seconds * 5e3:.0f} µs")
            at_most("time over nn.GRU's", ours.seconds / theirs.seconds, 2.5)


STRUCTURED: dict[str, Callable[[int], hop.Couplings]] = {
    "Hebbian": lambda size: hop.Hebbian(torch.randn(16, size) / 2, trainable=True),
    "Local": lambda size: hop.Local(torch.randn(5) / 4, size, trainable=True),
    "Hebbian plus a shift": lambda size: (
        STRUCTURED["Hebbian"](size) + 0.5 * hop.Transformation.shift(size, 1)
    ),
    "Sparse": lambda size: hop.Sparse(
        torch.randn(size, size) * (torch.rand(size, size) < 8 / size) / 4, trainable=True
    ),
}


def _training(couplings: hop.Couplings, samples: int, device: torch.device) -> Work:
    network = hop.HopfieldNetwork(couplings, hop.Graded(), hop.Synchronous(), device=device)
    inputs = torch.randn(STEPS, samples, couplings.size, device=device)
    start, leaves = torch.zeros_like(inputs[0]), list(network.parameters())
    return lambda: torch.autograd.grad(network(start, inputs=inputs).square().sum(), leaves)


def _ratio(first: Work, second: Work) -> float:
    """The longer time over the shorter."""
    times = side_by_side(9, first=_repeated(first, 5), second=_repeated(second, 5)).values()
    return max(t.seconds for t in times) / min(t.seconds for t in times)


def _last_dense_size(build: Callable[[int], hop.Couplings], samples: int, device: Any) -> int:
    """The size after which training no longer multiplies by a dense copy, by bisection."""
    from torch_hopfield.engines.portable.linear_maps import prefers_matrix

    low, high = 8, 4096
    while high - low > 1:
        size = (low + high) // 2
        terms, like = build(size).terms(torch.float32), torch.empty(samples, size, device=device)
        low, high = (size, high) if prefers_matrix(terms, like, STEPS) else (low, size)
    return low


def _cliffs(device: torch.device) -> None:
    heading(f"Training {STEPS} steps: the time at one size over that at the next")
    for name, build in STRUCTURED.items():
        pair = (_training(build(size), 32, device) for size in (128, 129))
        at_most(f"{name}, N=128 and 129", _ratio(*pair), 1.3)
        pair = (_training(build(128), samples, device) for samples in (31, 32))
        at_most(f"{name}, 31 and 32 samples", _ratio(*pair), 1.3)
        for samples in (4, 32, 256):
            size = _last_dense_size(build, samples, device)
            pair = (_training(build(size + more), samples, device) for more in (0, 1))
            at_most(f"{name}, {samples} samples, past N={size}", _ratio(*pair), 1.3)


def _stepwise(device: torch.device) -> None:
    heading("Training 256 binary neurons on nonsymmetric weights, 100 sweeps of 32 samples")
    couplings = hop.Dense(torch.randn(256, 256, device=device) / 16, trainable=True)
    cues = hop.patterns.random(32, 256, device=device)

    def training(gradient: Any) -> Work:
        network = hop.HopfieldNetwork(couplings, gradient=gradient)
        return lambda: torch.autograd.grad((network(cues) * cues).sum(), couplings.weight)

    times = side_by_side(5, stepwise=training("auto"), through=training("straight-through"))
    stepwise, through = (timing.seconds for timing in times.values())
    note("stepwise; straight-through", f"{stepwise * 1e3:.0f} ms; {through * 1e3:.0f} ms")
    at_most("time over straight-through", stepwise / through, 15)


def first_engines() -> list[tuple[str, float]]:
    patterns = hop.patterns.random(1000 * 10, 200).view(1000, 10, 200)
    network, calls = hop.HopfieldNetwork(hop.Hebbian(patterns)), []
    cues = hop.patterns.corrupt(patterns[:, 0], 0.1)
    for _ in range(3):
        start = time.perf_counter()
        calls.append((network.run(cues).engine.name, time.perf_counter() - start))
    return calls


def _batch_of_networks() -> None:
    heading("1,000 Hebbian networks of 200 neurons as a batch, in a new process")
    for number, (engine, seconds) in enumerate(in_new_process(first_engines), 1):
        note(f"call {number}", f"{engine}, {seconds * 1e3:.0f} ms")


def run(setting: Setting) -> None:
    _one_cue(setting.device)
    _one_step(setting.device)
    _cliffs(setting.device)
    _stepwise(setting.device)
    _batch_of_networks()

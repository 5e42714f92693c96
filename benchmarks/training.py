"""A forward and a backward pass through a run, beside the plain loop of as many steps."""

import time
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

import torch_hopfield as hop

from .harness import Setting, at_most, heading, in_new_process, note, side_by_side

SIZE, SAMPLES, STEPS, VISIBLE = 128, 64, 20, 784
# One pass takes a millisecond or two, which is too short to time alone.
REPEATS = 20

Pass = Callable[[], Any]
Pair = tuple[Pass, Pass]


def _gradient(state: Tensor, *leaves: Tensor) -> Tensor:
    return torch.autograd.grad(state.square().sum(), leaves)[0]


def _weights(device: Any) -> hop.Dense:
    return hop.Dense(torch.randn(SIZE, SIZE, device=device) / 16, trainable=True)


def _synchronous(device: Any) -> Pair:
    couplings, steps = _weights(device), hop.Synchronous(max_steps=STEPS, stop_early=False)
    network, weight = hop.HopfieldNetwork(couplings, hop.Graded(), steps), couplings.weight
    external = torch.randn(SAMPLES, SIZE, device=device, requires_grad=True)
    start = torch.zeros_like(external)

    def loop() -> Tensor:
        state = start
        for _ in range(STEPS):
            state = torch.addmm(external, state, weight.T).tanh()
        return _gradient(state, weight, external)

    return lambda: _gradient(network(start, external=external), weight, external), loop


def _driven(device: Any, form: Any = "potential") -> Pair:
    couplings, steps = _weights(device), hop.Continuous(dt=0.3, form=form)
    network, weight = hop.HopfieldNetwork(couplings, hop.Graded(), steps), couplings.weight
    inputs = torch.randn(STEPS, SAMPLES, SIZE, device=device, requires_grad=True)
    start = torch.zeros(SAMPLES, SIZE, device=device)

    def loop() -> Tensor:
        state = potential = start
        for row in inputs.unbind():
            field = torch.addmm(row, state, weight.T)
            if form == "rate":
                state = state.lerp(field.tanh(), 0.3)
            else:
                potential = potential.lerp(field, 0.3)
                state = potential.tanh()
        return _gradient(state, weight, inputs)

    return lambda: _gradient(network(start, inputs=inputs), weight, inputs), loop


def _layer(device: Any) -> Pair:
    """The loop does without the layer's symmetry and its cap on the norm, and never checks."""
    layer = hop.AttractorLayer(SIZE, device=device)
    external = torch.randn(SAMPLES, SIZE, device=device, requires_grad=True)
    steps, leaves = int(layer.run(external).steps.max()), [*layer.parameters(), external]
    weight = layer.network.couplings.dense().detach().requires_grad_()
    bias = torch.zeros(SIZE, device=device, requires_grad=True)

    def loop() -> Tensor:
        state, drive = torch.zeros_like(external), external + bias
        for _ in range(steps):
            state = torch.addmm(drive, state, weight.T).tanh()
        return _gradient(state, external, weight, bias)

    return lambda: _gradient(layer(external), *leaves[::-1]), loop


def _contrastive(device: Any) -> Pair:
    layers, gibbs = (
        hop.Layered([VISIBLE, SIZE], device=device),
        hop.Blocks(temperature=1.0, max_steps=1),
    )
    machine = hop.HopfieldNetwork(layers, hop.Binary((0, 1)), gibbs, bias=True)
    images = torch.rand(SAMPLES, VISIBLE, device=device).round()
    data, hidden = layers.join(images, None), torch.arange(layers.size, device=device) >= VISIBLE
    bias, weight = machine.parameters()
    lower, upper = (x.detach().requires_grad_() for x in bias.split([VISIBLE, SIZE]))

    def energy(visible: Tensor, features: Tensor) -> Tensor:
        return -((F.linear(visible, weight, upper) * features).sum(1) + visible @ lower).mean()

    def loop() -> Any:
        with torch.no_grad():
            features = F.linear(images, weight, upper).sigmoid().bernoulli()
            dreamt = torch.addmm(lower, features, weight).sigmoid().bernoulli()
            again = F.linear(dreamt, weight, upper).sigmoid().bernoulli()
        loss = energy(images, features) - energy(dreamt, again)
        return torch.autograd.grad(loss, [weight, lower, upper])

    def ours() -> Any:
        loss = hop.contrastive_divergence(machine, data, hidden=hidden)
        return torch.autograd.grad(loss, [weight, bias])

    return ours, loop


# For each: what builds the two passes, and the targets for the ratios of time and of launches.
WORK: dict[str, tuple[Callable[[Any], Pair], float, float]] = {
    f"Synchronous, {STEPS} fixed steps": (_synchronous, 1.2, 1),
    "Driven Continuous": (_driven, 1.1, 1),
    "Driven Continuous in rate form": (lambda device: _driven(device, "rate"), 1.1, 1),
    "The default AttractorLayer": (_layer, 2, 1.5),
    f"One step of contrastive divergence, {VISIBLE} × {SIZE}": (_contrastive, 1.5, 1.5),
}


def _repeated(work: Pass) -> Pass:
    return lambda: [work() for _ in range(REPEATS)][-1]


def _compiled(device: torch.device) -> None:
    heading("The default AttractorLayer under torch.compile")
    layer = hop.AttractorLayer(SIZE, device=device)
    external = torch.randn(SAMPLES, SIZE, device=device, requires_grad=True)
    graph, leaves = torch.compile(layer, fullgraph=True), [external, *layer.parameters()]
    start = time.perf_counter()
    _gradient(graph(external), *leaves)
    note("the first call", f"{time.perf_counter() - start:.1f} s")
    times = side_by_side(
        21,
        compiled=_repeated(lambda: _gradient(graph(external), *leaves)),
        eager=_repeated(lambda: _gradient(layer(external), *leaves)),
    )
    note("time over eager", f"{times['compiled'].seconds / times['eager'].seconds:.2f}x")


def launch_counts() -> list[tuple[int, int, int]]:
    from tests import standin

    standin.register()
    pairs = (map(standin.launches_and_waits, build(standin.NAME)) for build, _, _ in WORK.values())
    return [(*ours, theirs[0]) for ours, theirs in pairs]


def run(setting: Setting) -> None:
    for name, (build, most_time, _) in WORK.items():
        heading(f"{name}: forward and backward, {SAMPLES} samples of {SIZE}")
        ours, loop = build(setting.device)
        own, plain = side_by_side(21, ours=_repeated(ours), loop=_repeated(loop)).values()
        note(
            "ours; the loop",
            f"{own.seconds / REPEATS * 1e3:.2f} ms; {plain.seconds / REPEATS * 1e3:.2f} ms",
        )
        if isinstance(own.result, Tensor):
            at_most("largest difference", float((own.result - plain.result).abs().max()), 1e-3, "")
        at_most("time over the loop's", own.seconds / plain.seconds, most_time)
    _compiled(setting.device)
    # Once the stand-in device is in use, it slows the CPU's threads down.
    counts = in_new_process(launch_counts)
    for (name, (_, _, most)), (ours, waits, theirs) in zip(WORK.items(), counts, strict=True):
        heading(f"{name}, on a stand-in device")
        note("launches; the loop's; waits", f"{ours}; {theirs}; {waits}")
        at_most("launches over the loop's", ours / theirs, most)

"""What a GPU would launch and wait for, counted on the stand-in device. A kernel counts as one."""

import os
import timeit
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import torch_hopfield as hop
from torch_hopfield.run.loop import Span
from torch_hopfield.run.plan import plan_for
from torch_hopfield.run.update_orders import Sweep

from .harness import Setting, at_most, heading, in_new_process

STEPS, SIZE, SAMPLES = 200, 64, 8


def _training(neurons: hop.Neurons, steps: int, samples: int, heat: Any, backend: str) -> Callable:
    couplings = hop.Dense(torch.randn(SIZE, SIZE) / SIZE**0.5, trainable=True)
    network = hop.HopfieldNetwork(couplings, neurons, hop.Synchronous(backend=backend))
    start, inputs = torch.zeros(samples, SIZE), torch.randn(steps, samples, SIZE)
    return lambda: network.run(start, inputs=inputs, temperature=heat).state.sum().backward()


def _invariant() -> Callable:
    patterns, moves = hop.patterns.random(4, 1024), hop.Synchronous(backend="triton")
    memory = hop.InvariantMemory(1024, hop.Transformation.shift(1024, 1), dynamics=moves)
    cues = torch.stack([patterns[k % 4].roll(-16 * k) for k in range(64)])
    memory.store(patterns)
    return lambda: memory.recognize(cues)


def _blocks() -> Callable:
    lattice = hop.Local([[0, 1, 0], [1, 0, 1], [0, 1, 0]], (512, 512))
    network = hop.HopfieldNetwork(lattice, None, hop.Blocks(temperature=2.0, max_steps=2))
    start = torch.ones(512 * 512)
    return lambda: network(start)


def counts() -> dict[str, tuple[int, int]]:
    os.environ["TRITON_INTERPRET"] = "1"
    warnings.simplefilter("ignore", RuntimeWarning)
    from tests import standin

    standin.register()
    with torch.device(standin.NAME):
        spins: Tensor = hop.patterns.random(8, 100)
        work = {
            "graded": _training(hop.Graded(), STEPS, SAMPLES, None, "triton"),
            "binary": _training(hop.Binary(), STEPS, SAMPLES, None, "triton"),
            "thermal": _training(hop.Binary(), STEPS, SAMPLES, 1.0, "triton"),
            "portable binary": _training(hop.Binary(), STEPS, SAMPLES, None, "torch"),
            "portable thermal": _training(hop.Binary(), STEPS, SAMPLES, 1.0, "torch"),
            "one": _training(hop.Binary(), 20, 64, 1.0, "torch"),
            "many": _training(hop.Binary(), 20, 64, torch.linspace(0.1, 2, 64), "torch"),
            "invariant": _invariant(),
            "blocks": _blocks(),
            "corrupt": lambda: hop.patterns.corrupt(spins, 0.1),
        }
        return {name: standin.launches_and_waits(each) for name, each in work.items()}


def _host_milliseconds() -> float:
    """The time to draw the orders and keys of the sweep kernel's first launch."""
    from torch_hopfield.engines.cuda.engine import TritonEngine

    terms = hop.Hebbian(hop.patterns.random(50, 1024)).terms(torch.float32)
    plan = plan_for(terms, hop.Binary(), update_order=Sweep("random"))
    engine = TritonEngine(plan, torch.ones(64, 1024), build=False)
    span = Span(0, (0.0,) * engine.stride(0), None, 0, 0)
    return 1e3 * min(timeit.repeat(lambda: engine.timing(span), number=1, repeat=50))


def run(setting: Setting) -> None:
    found = in_new_process(counts)
    heading(f"Training {STEPS} driven steps of {SIZE} neurons")
    for name in ("graded", "binary", "thermal"):
        at_most(f"{name}, with the kernel", found[name][0], 60, " launches")
    for name in ("portable binary", "portable thermal"):
        at_most(f"{name}, a step", found[name][0] / STEPS, 10, " launches")
    heading("A stepwise gradient of 20 steps, with 64 temperatures on the device")
    at_most("launches over those of one temperature", found["many"][0] / found["one"][0], 1.3)
    at_most("waits", found["many"][1], 0, "")
    heading("Other work")
    at_most("InvariantMemory, N=1024, 64 cues: launches", found["invariant"][0], 1424, "")
    at_most("and waits", found["invariant"][1], 13, "")
    at_most("a later run under Blocks at 512²: waits", found["blocks"][1], 1, "")
    at_most("patterns.corrupt: waits", found["corrupt"][1], 0, "")
    at_most("the host's orders for recall at N=1024", _host_milliseconds(), 0.3, " ms")

"""Each engine on the work that it is for, beside the same run with that engine switched off."""

from collections.abc import Callable
from unittest import mock

import torch
from torch import Tensor

import torch_hopfield as hop
from torch_hopfield.engines import table

from .harness import Setting, at_least, heading, side_by_side
from .recall import noisy_cues


def _without(names: set[str], work: Callable[[], hop.Result]) -> hop.Result:
    with mock.patch.object(table, "ENGINES", [e for e in table.ENGINES if e.name not in names]):
        return work()


def _gain(label: str, network: hop.HopfieldNetwork, cues: Tensor) -> None:
    def work() -> hop.Result:
        return network.run(cues)

    name = work().engine.variant
    compiled = {engine.name for engine in table.ENGINES if engine.backend != "torch"}
    times = side_by_side(
        3, on=work, next=lambda: _without({name}, work), portable=lambda: _without(compiled, work)
    )
    other = min(times["next"], times["portable"], key=lambda timing: timing.seconds)
    gain = other.seconds / times["on"].seconds
    at_least(f"{label}: {name} over {other.result.engine.name}", gain, 1.5)


def run(setting: Setting) -> None:
    heading("What each engine gains over the best other that accepts the run")
    patterns, _, cues = noisy_cues(1024, 100, setting.device)
    hebbian, graded = hop.Hebbian(patterns), hop.Graded(gain=4)
    lattice = hop.Local([[0, 1, 0], [1, 0, 1], [0, 1, 0]], (256, 256), device=setting.device)
    spins = torch.ones(1, 256**2, device=setting.device)
    euler, heated = hop.Continuous(tol=0, max_steps=100), hop.Blocks(temperature=3.0)
    _gain("one cue", hop.HopfieldNetwork(hebbian), cues[:1])
    _gain("256 cues", hop.HopfieldNetwork(hebbian), cues)
    _gain("Synchronous", hop.HopfieldNetwork(hebbian, None, hop.Synchronous()), cues)
    _gain("a lattice", hop.HopfieldNetwork(lattice, None, heated), spins)
    _gain("Euler steps", hop.HopfieldNetwork(hebbian, graded, euler), cues / 2)

"""How much noise the memories bear, as the load grows."""

import warnings

import torch

import torch_hopfield as hop

from .harness import Setting, heading, note

SIZE, CUES = 1024, 60


def _rules(device: torch.device) -> None:
    loads = 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7
    heading(f"Cues with 10% noise that come back exactly, N={SIZE}, at loads of {loads}")
    for rule in ("hebb", "storkey", "projection"):
        counts = []
        for load in loads:
            patterns = hop.patterns.random(round(load * SIZE), SIZE).to(device)
            with warnings.catch_warnings(action="ignore"):
                memory = hop.AssociativeMemory(SIZE, rule, device=device).store(patterns)
            recalled = memory(hop.patterns.corrupt(patterns[:CUES], 0.1))
            counts.append(int((recalled == patterns[:CUES]).all(1).sum()))
        note(rule, f"{counts} of {CUES}")


def _invariant(device: torch.device) -> None:
    noises = 0.05, 0.1, 0.15, 0.2, 0.25
    heading(f"Shifted cues that are recognised, N={SIZE}, ten patterns, at a noise of {noises}")
    patterns, which = hop.patterns.random(10, SIZE).to(device), torch.arange(CUES) % 10
    moved = torch.stack([patterns[k].roll(int(torch.randint(SIZE, ()))) for k in which])
    for rule in ("hebb", "sharp"):
        memory = hop.InvariantMemory(SIZE, hop.Transformation.shift(SIZE, 1), rule=rule)
        memory.to(device).store(patterns)
        found = (memory.recognize(hop.patterns.corrupt(moved, x)).index.cpu() for x in noises)
        note(rule, f"{[int((index == which).sum()) for index in found]} of {CUES}")


def run(setting: Setting) -> None:
    _rules(setting.device)
    _invariant(setting.device)

"""Save the current format's examples: python -m tests.formats. Files that exist are left alone."""

from pathlib import Path

import torch

from tests.modules import MODULES, example, filled
from torch_hopfield._support.checkpoint import FORMAT_VERSION

folder = Path(__file__).parent / f"version_{FORMAT_VERSION}"
folder.mkdir(exist_ok=True)
for name in MODULES:
    if not (folder / f"{name}.pt").exists():
        module, inputs = filled(name), example(name)
        if name == "poses":
            # A search has no right answer for noise, so its cues are turned patterns.
            inputs = module.patterns.rot90(1, (1, 2))
        saved = {
            "state_dict": module.state_dict(),
            "input": inputs,
            "output": module(inputs).detach(),
        }
        torch.save(saved, folder / f"{name}.pt")

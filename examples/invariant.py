"""Recognise noisy digits under any shift, quarter turn and reflection."""

import common
import torch

import torch_hopfield as hop

options = common.parse(common.parser(__doc__))
digits = common.binary_digits(100)
memory = hop.OrbitMemory((28, 28), group="shifts+dihedral").store(digits)

poses = torch.randint(memory.group.order, (100,))
cues = hop.patterns.corrupt(memory.transform(digits, poses), 0.1)
found = memory.recognize(cues)

print(f"{common.exact(found.state, digits)} recognised, each among {memory.group.order} poses")
rows = {"cue": cues, "recognised": found.state, "in the cue's pose": found.posed}
common.save_rows(options.output / "invariant.png", rows)

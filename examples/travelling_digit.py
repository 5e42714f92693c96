"""A shifted digit travels along its orbit until the stored one catches it."""

import common
import torch

import torch_hopfield as hop

options = common.parse(common.parser(__doc__))
digits = common.binary_digits(100)
right, down = (hop.Transformation.shift((28, 28), by) for by in ((0, 1), (1, 0)))
memory = hop.InvariantMemory((28, 28), [right, down], rule="sharp").store(digits)

cues = common.rolled(digits, -torch.randint(28, (100, 2)))
print(f"{common.exact(memory(cues), digits)} recognised")

shown = common.rolled(digits[2:5], -torch.tensor([[5, 12], [9, 20], [3, 7]]))
found, path = memory.recognize(shown), memory.run(shown, record=True).trajectory
rows = {}
for sample, steps in enumerate(found.steps.tolist()):
    moments = torch.linspace(0, steps, 9).round().long().tolist()
    rows[f"locks on after\n{steps} steps"] = path[[*moments, -1], sample]
common.save_rows(options.output / "travelling_digit.png", rows)

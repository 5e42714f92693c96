"""Look up one of 250 records from a fifth of its entries, one of which is wrong."""

from pathlib import Path

import torch

import torch_hopfield as hop

torch.manual_seed(0)
records = hop.patterns.records(250, categories=50, values=20)
memory = hop.ExcitatoryInhibitoryMemory(50, 20).store(records)

clues = hop.patterns.occlude(records[:8], 0.8)
clues[:, :20] = clues[:, :20].roll(7, 1)
recalled = memory(clues)

print(f"{(recalled == records[:8]).all(1).sum()} of 8 recalled exactly")
tables = torch.cat([records[:3], clues[:3], recalled[:3]]).view(9, 50, 20).mT
ax = hop.plot.patterns(tables, columns=3, row_labels=["record", "clue", "recalled"])
Path("outputs").mkdir(exist_ok=True)
ax.figure.savefig("outputs/records.png", bbox_inches="tight")
print("Saved outputs/records.png")

"""A clue in one place spreads into the whole pattern, through short-range couplings alone."""

from pathlib import Path

import torch

import torch_hopfield as hop

torch.manual_seed(0)
patterns = hop.patterns.random(3, (64, 64))
couplings = hop.Local(hop.theory.box_kernel(11, dims=2), (64, 64), patterns)
network = hop.HopfieldNetwork(couplings, hop.Graded(gain=2.0), hop.Continuous(form="rate"))

clue = torch.zeros(64, 64)
clue[24:40, 24:40] = patterns[0, 24:40, 24:40]
states = network.run(clue.flatten(), record=True).trajectory.unflatten(-1, (64, 64))

print(f"{(states[-1].sign() == patterns[0]).float().mean():.1%} of the pattern recalled")
shown, labels = states[[0, 15, 30, 45, 60, 80, 110, -1]], ["state over time", "state × pattern"]
ax = hop.plot.patterns(torch.cat([shown, shown * patterns[0]]), columns=8, row_labels=labels)
Path("outputs").mkdir(exist_ok=True)
ax.figure.savefig("outputs/local_clue.png", bbox_inches="tight")
print("Saved outputs/local_clue.png")

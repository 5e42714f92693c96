"""A bidirectional memory is two layers with a Hebbian link: either layer recalls the other."""

from pathlib import Path

import torch

import torch_hopfield as hop

torch.manual_seed(0)
left, right = hop.patterns.random(10, (16, 16)), hop.patterns.random(10, (12, 12))
layers = hop.Layered([(16, 16), (12, 12)]).requires_grad_(False)
layers.links[0].weight.copy_(right.flatten(1).T @ left.flatten(1))
memory = hop.HopfieldNetwork(layers, dynamics=hop.Blocks())

noisy = hop.patterns.corrupt(left, 0.15)
cleaned, partners = layers.split(memory(layers.join(noisy, None)))
print(f"From a noisy left half, the right half: {(partners == right).all((1, 2)).sum()} of 10")
back = layers.split(memory(layers.join(None, hop.patterns.corrupt(right, 0.15))))[0]
print(f"From a noisy right half, the left half: {(back == left).all((1, 2)).sum()} of 10")

labels = ["stored", "cue", "cleaned", "from the right"]
ax = hop.plot.patterns(torch.cat([left, noisy, cleaned, back]), row_labels=labels)
Path("outputs").mkdir(exist_ok=True)
ax.figure.savefig("outputs/bidirectional.png", bbox_inches="tight")
print("Saved outputs/bidirectional.png")
